package sim

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

func oneMember() Shape {
	shape := threeNodes()
	shape.Stripes = 1
	return shape
}

// watchLeases fails the run if, within a time, two copies would answer at once, or
// one that lacks what another has applied.
func (w *Workload) watchLeases(d time.Duration) {
	id, newest := w.Volume().Members[0].ID, uint64(0)
	for end := w.Now() + d; w.Now() < end; w.Outside.Sleep(200 * time.Microsecond) {
		var holder cf.NodeID
		for _, n := range w.Nodes {
			if !n.Up() {
				continue
			}
			s, _ := n.Blade.InspectMember(context.Background(), id)
			err := n.Blade.GetAttr(&cf.Call{Member: id, NoWait: true}, cf.Root, new(cf.Attr))
			if err == nil || errors.Is(err, cf.ErrWouldBlock) {
				w.expect(holder == 0, "n%d and n%d both hold the lease", holder, n.ID)
				w.expect(s.Applied >= newest, "n%d answers at index %d, after %d was applied", n.ID, s.Applied, newest)
				holder, newest = n.ID, s.Applied
			}
		}
	}
}

func (w *Workload) sever(a, b cf.NodeID) {
	w.Network.Cut(a, b)
	w.Network.Cut(b, a)
}

func TestAPromiseIsKeptOverARestart(t *testing.T) {
	play(t, oneMember(), func(w *Workload, _ *Client) {
		for range 4 {
			w.Outside.Sleep(time.Second)
			w.sever(1, 3)
			w.watchLeases(2500 * time.Millisecond)
			w.sever(1, 2)
			w.Kill(w.Nodes[1])
			w.Start(w.Nodes[1])
			w.watchLeases(1500 * time.Millisecond)
			w.Network.Heal()
			w.AwaitHealth()
		}
	})
}

func TestALeaderThatHandsOverHasNoLease(t *testing.T) {
	play(t, oneMember(), func(w *Workload, _ *Client) {
		w.Outside.Sleep(time.Second)
		w.Network.Cut(2, 1)
		w.Network.Cut(3, 1)
		n := w.Nodes[0]
		n.Process.Go(func() { n.Blade.Resign(time.Second) })
		w.watchLeases(time.Second)
		leader, _ := w.Leader(w.Volume().Members[0].ID)
		w.expect(leader != nil && leader != n, "there was no handover")
	})
}

func TestANewLeaderAnswersWithAllThatWasAcknowledged(t *testing.T) {
	play(t, oneMember(), func(w *Workload, cl *Client) {
		for range 4 {
			w.Outside.Go(func() {
				cl.Prefer(w.Nodes[0])
				w.write(cl, 0, w.Pattern(8))
				w.Outside.Sleep(time.Millisecond)
				w.Kill(w.Nodes[0])
			})
			w.watchLeases(2 * time.Second)
			w.Start(w.Nodes[0])
			w.AwaitHealth()
		}
	})
}

func (w *Workload) writeOn(n *Node, data []byte) error {
	err := error(cf.ErrUnavailable)
	w.On(n, 3*time.Second, func(l *Life) {
		err = l.Blade.Change(&cf.Call{Member: w.Volume().Members[0].ID}, &cf.Write{File: w.file, Data: data}, new(cf.Outcome))
	})
	return err
}

func TestAFollowerAnswersOnlyForWhatItHasSaved(t *testing.T) {
	play(t, oneMember(), func(w *Workload, _ *Client) {
		w.Kill(w.Nodes[2])
		w.Must(w.writeOn(w.Nodes[0], w.Pattern(8)))
		w.Outside.Sleep(500 * time.Millisecond)
		w.Nodes[1].Disk.CutPowerAfter(0)
		w.expect(w.writeOn(w.Nodes[0], w.Pattern(8)) != nil, "a write on one disk of three was acknowledged")
	})
}

func TestEntriesThatLoseGiveTheirSpaceBack(t *testing.T) {
	shape := oneMember()
	shape.DiskBytes = []uint64{32 * mib}
	play(t, shape, func(w *Workload, cl *Client) {
		n, data := w.Nodes[0], w.Pattern(mib)
		for range 4 {
			w.partition(n, false)
			sched.Each(w.Outside, 7, func(int) { w.expect(w.writeOn(n, data) != nil, "a write without a quorum was acknowledged") })
			w.Outside.Sleep(time.Second)
			w.Network.Heal()
			w.AwaitHealth()
		}
		w.write(cl, 0, w.Pattern(12*mib))
	})
}
