package sim

import (
	"context"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
)

// SpanMoment is just before or after a member serves a call that belongs to a span or to a coordinator's turn.
type SpanMoment struct {
	Step   string // Change, Observe, Share, Release, Inquire, Coordinate, or one of epochActions
	Member cf.MemberID
	After  bool      // it has succeeded, and has not been answered
	ID     cf.SpanID // of a Share, a Release or an Inquire
	Change cf.Change // of a Change
}

var epochActions = map[cf.EpochAction]string{cf.Advance: "Advance", cf.Poll: "Poll", cf.Purge: "Purge"}

func (m SpanMoment) String() string {
	return fmt.Sprintf("%s-%s-at-%d", map[bool]string{false: "before", true: "after"}[m.After], m.Step, uint32(m.Member))
}

// spanStep holds the call while Cluster.AtSpan runs, outside of the node, which it may kill.
func (w watched) spanStep(m SpanMoment, noWait bool, do func() error) error {
	c := w.cluster
	if c.AtSpan != nil && noWait {
		return cf.ErrWouldBlock
	}
	pass := func() {
		if watch := c.AtSpan; watch != nil {
			done := c.Outside.NewSignal()
			c.Outside.Go(func() { watch(m); done.Notify() })
			done.Wait()
		}
	}
	pass()
	err := do()
	if m.ID.Lead != 0 && !noWait {
		c.Tell("n%d: %s of %v at member %d: %v", w.node.ID, m.Step, m.ID, uint32(m.Member), err)
	}
	if m.After = true; err == nil {
		pass()
	}
	return err
}

func (w watched) Change(c *cf.Call, change cf.Change, res *cf.Outcome) error {
	return w.spanStep(SpanMoment{Step: "Change", Member: c.Member, Change: change}, c.NoWait, func() error { return w.Blade.Change(c, change, res) })
}

func (w watched) Observe(c *cf.Call, file cf.FileID, name []byte, res *cf.Observation) error {
	return w.spanStep(SpanMoment{Step: "Observe", Member: c.Member}, c.NoWait, func() error { return w.Blade.Observe(c, file, name, res) })
}

func (w watched) Share(c *cf.Call, span *cf.Span, res *cf.ShareDone) error {
	return w.spanStep(SpanMoment{Step: "Share", Member: c.Member, ID: span.ID}, c.NoWait, func() error { return w.Blade.Share(c, span, res) })
}

func (w watched) Release(c *cf.Call, op *cf.ReleaseSpan) error {
	return w.spanStep(SpanMoment{Step: "Release", Member: c.Member, ID: op.ID}, c.NoWait, func() error { return w.Blade.Release(c, op) })
}

func (w watched) Inquire(ctx context.Context, id cf.SpanID) (verdict cf.Verdict, err error) {
	err = w.spanStep(SpanMoment{Step: "Inquire", Member: id.Lead, ID: id}, false, func() (err error) {
		verdict, err = w.Blade.Inquire(ctx, id)
		return err
	})
	return verdict, err
}

func (w watched) Coordinate(ctx context.Context, member cf.MemberID) error {
	return w.spanStep(SpanMoment{Step: "Coordinate", Member: member}, false, func() error { return w.Blade.Coordinate(ctx, member) })
}

func (w watched) Step(ctx context.Context, step cf.EpochStep) (epoch cf.Epoch, err error) {
	err = w.spanStep(SpanMoment{Step: epochActions[step.Action], Member: step.Member}, false, func() (err error) {
		epoch, err = w.Blade.Step(ctx, step)
		return err
	})
	return epoch, err
}
