package sim

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
)

// Moment is just before or after a step of a job, on the node that takes it.
type Moment struct {
	Node *Node
	// Step is one of markNames, TakeSnapshot, AwaitMember, CreateMember, Stage, or the type of a vldb.Command.
	Step   string
	After  bool        // it has succeeded, and has not been answered
	Member cf.MemberID // zero for a command
}

var markNames = map[cf.Step]string{
	cf.Prime: "Prime", cf.FirstMarker: "FirstMarker", cf.SecondMarker: "SecondMarker", cf.TakeImage: "TakeImage", cf.Release: "Release",
}

// pass holds the calling task while Cluster.AtMoment runs, outside of the node, which it may kill.
func (c *Cluster) pass(m Moment) {
	if watch := c.AtMoment; watch != nil {
		done := c.Outside.NewSignal()
		c.Outside.Go(func() { watch(m); done.Notify() })
		done.Wait()
	}
}

// watched is a D-blade as the fabric offers it.
type watched struct {
	cf.Blade
	cluster *Cluster
	node    *Node
}

func (w watched) step(name string, member cf.MemberID, do func() error) error {
	w.cluster.pass(Moment{Node: w.node, Step: name, Member: member})
	err := do()
	if w.cluster.Tell("n%d: %s of member %#x: %v", w.node.ID, name, member, err); err == nil {
		w.cluster.pass(Moment{Node: w.node, Step: name, Member: member, After: true})
	}
	return err
}

func (w watched) TakeSnapshot(ctx context.Context, order cf.SnapshotOrder) (taken cf.SnapshotTaken, err error) {
	err = w.step("TakeSnapshot", cf.MemberOf(order.Volumes[0].Volume, 0), func() (err error) {
		taken, err = w.Blade.TakeSnapshot(ctx, order)
		return err
	})
	return taken, err
}

func (w watched) Mark(ctx context.Context, mark cf.Mark) (marked cf.Marked, err error) {
	err = w.step(markNames[mark.Step], mark.Member, func() (err error) {
		if tamper := w.cluster.TamperWithMarks; tamper != nil {
			marked, err = tamper(w.Blade, mark)
		} else {
			marked, err = w.Blade.Mark(ctx, mark)
		}
		return err
	})
	return marked, err
}

func (w watched) AwaitMember(ctx context.Context, goal cf.MemberGoal) error {
	return w.step("AwaitMember", goal.Member, func() error { return w.Blade.AwaitMember(ctx, goal) })
}

func (w watched) CreateMember(ctx context.Context, member cf.MemberID) error {
	return w.step("CreateMember", member, func() error { return w.Blade.CreateMember(ctx, member) })
}

func (w watched) Stage(c *cf.Call, op *cf.Stage) error {
	if c.NoWait { // a moment waits
		return cf.ErrWouldBlock
	}
	return w.step("Stage", c.Member, func() error { return w.Blade.Stage(c, op) })
}
