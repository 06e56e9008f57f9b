package spans

import (
	"errors"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// maxInquiries bounds the spans that a member asks about at once.
const maxInquiries = 64

// ErrStillHeld means that a span is under way, or that its lead cannot be reached.
var ErrStillHeld = errors.New("an operation on several members has not ended")

type recovery struct {
	busy atomic.Bool // and owns the rest
	// clean is the term and the count of spans at which there were no records and no holds.
	clean    [2]uint64
	epoch    cf.Epoch
	nextTurn sched.Instant

	coordinating atomic.Bool
}

// Tend ends the holds that the member was left with, and has its records purged. It is called regularly.
func (l *Lead) Tend(v *vldb.Volume) {
	r := &l.recovery
	term, err := l.member.Lease()
	if len(v.Members) == 1 || err != nil || r.busy.Swap(true) {
		return
	}
	now := [2]uint64{term, l.member.SpansApplied()}
	if now == r.clean {
		r.busy.Store(false)
		return
	}
	l.Tasks.Go(func() {
		defer r.busy.Store(false)
		if held := l.Recover(v); l.callForTurn(v) && held == nil {
			r.clean = now
		}
	})
}

// Recover asks the leads of all the spans that hold something here, and follows their verdicts.
func (l *Lead) Recover(v *vldb.Volume) error {
	var waiting cf.MemberSet // the leads that have nothing more to tell now
	for !l.Tasks.Closed() {
		ids, err := l.member.HeldFor(waiting, maxInquiries)
		if err != nil || len(ids) == 0 && waiting == 0 {
			return err
		} else if len(ids) == 0 {
			break
		}
		ended := make([]bool, len(ids))
		sched.Each(l.Scheduler, len(ids), func(i int) { ended[i] = l.recoverSpan(v, ids[i]) })
		for i, id := range ids {
			if !ended[i] {
				waiting = waiting.With(id.Lead)
			}
		}
	}
	return ErrStillHeld
}

func (l *Lead) recoverSpan(v *vldb.Volume, id cf.SpanID) (ended bool) {
	var verdict cf.Verdict
	err := l.ask(v, id.Lead, func(b cf.Blade) (err error) {
		verdict, err = b.Inquire(l.Context, id)
		return err
	})
	if err != nil || verdict == cf.UnderWay {
		return false
	}
	if holds, err := l.member.Holds(id); err != nil || !holds {
		return err == nil
	}
	l.Recovered.Add(1)
	return l.Release(&cf.ReleaseSpan{ID: id, Committed: verdict == cf.Committed}) == nil
}

// Inquire implements cf.Spans.
func (l *Lead) Inquire(id cf.SpanID) (cf.Verdict, error) {
	term, err := l.member.Lease()
	l.mu.Lock()
	working := l.underWay[id.Ticket] && id.Ticket.Term == term
	l.mu.Unlock()
	if err != nil || working {
		return cf.UnderWay, err
	}
	return l.decide(id)
}

// decide returns a final verdict. Closing the epoch also sends the other spans that are under way back to their start.
func (l *Lead) decide(id cf.SpanID) (cf.Verdict, error) {
	if verdict, err := l.member.Verdict(id); err != nil || verdict != cf.UnderWay {
		return verdict, err
	}
	if err := l.tell(&cf.EpochStep{Action: cf.Advance, Epoch: id.Epoch + 2}); err != nil {
		return cf.UnderWay, err
	}
	return l.member.Verdict(id)
}
