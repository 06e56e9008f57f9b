package sim

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

func (w *Workload) holds(n *Node) bool {
	_, err := n.Blade.InspectMember(context.Background(), w.Volume().Members[0].ID)
	return err == nil
}

func (w *Workload) moveAndWait(from, to *Node) {
	w.Move(0, from.ID, to.ID)
	w.Await(30*time.Second, func() string {
		if w.holds(from) {
			return "the old copy is still there"
		}
		return ""
	})
}

func TestAMoveFromAFullDiskBringsSpace(t *testing.T) {
	shape := threeNodes()
	shape.Stripes, shape.Copies, shape.DiskBytes = 1, 1, []uint64{32 * mib, 256 * mib}
	play(t, shape, func(w *Workload, cl *Client) {
		file, err := cl.Create("big")
		size, data := uint64(0), w.Pattern(mib/4)
		for ; err == nil; size += mib / 4 {
			_, err = cl.Write(file, size, data)
		}
		w.expect(errors.Is(err, cf.ErrNoSpace), "filling: %v", err)
		w.moveAndWait(w.Nodes[0], w.Nodes[1])
		w.Outside.Sleep(20 * time.Second)
		_, err = cl.Write(file, size, w.Pattern(mib))
		w.expect(err == nil, "with %d MiB free: %v", w.Nodes[1].Blade.Status().Free/mib, err)
	})
}

func TestAFollowerThatWasOverrunGetsItsSpaceBack(t *testing.T) {
	shape := threeNodes()
	shape.Stripes, shape.LogWindow, shape.DiskBytes = 1, 0, []uint64{96 * mib, 96 * mib, 32 * mib}
	play(t, shape, func(w *Workload, cl *Client) {
		file, err := cl.Create("big")
		size, data := uint64(0), w.Pattern(mib)
		sched.Each(w.Outside, 8, func(i int) {
			for writer := w.NewClient(3 * (i + 1)); err == nil; {
				size += mib
				if _, refusal := writer.Write(file, size-mib, data); refusal != nil {
					err = refusal
				}
			}
		})
		w.expect(errors.Is(err, cf.ErrNoSpace) && size > 16*mib && size < 48*mib, "after %d MiB: %v", size/mib, err)
		w.Must(cl.Remove("big"))
		w.Outside.Sleep(time.Minute)
		_, err = cl.Create("small")
		s := w.Nodes[2].Blade.Status()
		w.expect(err == nil, "a minute after %d MiB were removed: %v; n3 has %+v; %s", size/mib, err, s, w.Ailment())
		w.AwaitHealth()
	})
}

func TestACatchUpThatCannotFitHarmsNoOtherVolume(t *testing.T) {
	shape := Shape{Nodes: 2, Volumes: 2, Stripes: 1, Copies: 1, VolumeBytes: 1 << 30, DiskBytes: []uint64{256 * mib, 32 * mib}}
	play(t, shape, func(w *Workload, cl *Client) {
		w.write(cl, 0, w.Pattern(40*mib))
		w.Move(0, 1, 2)
		refused, n := 0, w.Nodes[1]
		var last error
		for i := range 1000 {
			w.On(n, time.Second, func(l *Life) {
				call := &cf.Call{Member: w.DB.truth.Volumes[1].Members[0].ID}
				if err := l.Blade.Change(call, &cf.Create{Dir: cf.Root, Name: fmt.Append(nil, i), Type: cf.Regular}, new(cf.Outcome)); err != nil {
					refused, last = refused+1, err
				}
			})
			w.Outside.Sleep(2 * time.Millisecond)
		}
		w.expect(refused == 0, "the other volume refused %d creates: %v; %+v", refused, last, n.Blade.Status())
	})
}

func TestACopyOnAHalfFullDiskCatchesUp(t *testing.T) {
	shape := threeNodes()
	shape.Stripes, shape.DiskBytes = 1, []uint64{48 * mib}
	play(t, shape, func(w *Workload, cl *Client) {
		fill := func() {
			for at := uint64(0); at < 26*mib; at += mib {
				w.write(cl, at, w.Pattern(mib))
				w.Outside.Sleep(300 * time.Millisecond)
			}
		}
		fill()
		w.Kill(w.Nodes[2])
		fill()
		w.Start(w.Nodes[2])
		w.AwaitHealth()
	})
}
