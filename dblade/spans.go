package dblade

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/pcpi"
	"github.com/sheafnas/sheaf/dblade/internal/spans"
	"github.com/sheafnas/sheaf/vldb"
)

func (b *Blade) newLead(r *run) *spans.Lead {
	return spans.New(b.spans, r.member, spans.Local{
		Log: r.keeper.Change, Clear: r.arbiter.Clear, Share: r.arbiter.Change,
		Enter: func() error { return r.gate.Enter(pcpi.Long) }, Leave: func() { r.gate.Leave(pcpi.Long) },
	})
}

// leaveAfter ends a change at the markers. The rest of a span, unless nil, is done first, and keeps no client waiting.
func (r *run) leaveAfter(tasks *sched.Tasks, class pcpi.Class, rest func()) {
	if rest == nil || !tasks.Go(func() { rest(); r.gate.Leave(class) }) {
		r.gate.Leave(class)
	}
}

// Observe implements cf.Spans.
func (b *Blade) Observe(c *cf.Call, file cf.FileID, name []byte, res *cf.Observation) error {
	return b.onMember(c, func(r *run) error { return r.member.Observe(c, file, name, res) })
}

// Share implements cf.Spans. No marker holds it, since the span has passed that of its lead.
func (b *Blade) Share(c *cf.Call, span *cf.Span, res *cf.ShareDone) error {
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	return b.inVolume(c, func(r *run, v *vldb.Volume) error { return r.lead.Share(v, c, *span, res) })
}

// Release implements cf.Spans.
func (b *Blade) Release(c *cf.Call, op *cf.ReleaseSpan) error {
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	return b.onMember(c, func(r *run) error { return r.lead.Release(op) })
}

// FindReply implements cf.Spans.
func (b *Blade) FindReply(c *cf.Call, res *cf.FoundReply) error {
	return b.onMember(c, func(r *run) error { return r.member.FindReply(c, res) })
}

// Inquire implements cf.Spans.
func (b *Blade) Inquire(_ context.Context, id cf.SpanID) (verdict cf.Verdict, err error) {
	err = b.onMember(&cf.Call{Member: id.Lead}, func(r *run) (err error) {
		verdict, err = r.lead.Inquire(id)
		return err
	})
	return verdict, err
}

// Coordinate implements cf.Spans.
func (b *Blade) Coordinate(_ context.Context, id cf.MemberID) error {
	return b.inVolume(&cf.Call{Member: id}, func(r *run, v *vldb.Volume) error { return r.lead.Coordinate(v) })
}

// Step implements cf.Spans.
func (b *Blade) Step(_ context.Context, step cf.EpochStep) (epoch cf.Epoch, err error) {
	err = b.onMember(&cf.Call{Member: step.Member}, func(r *run) (err error) {
		epoch, err = r.lead.Step(step)
		return err
	})
	return epoch, err
}
