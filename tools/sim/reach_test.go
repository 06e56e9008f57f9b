package sim

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// These tests are about which members hear of an operation.

func eightNodes() Shape {
	shape := oneCopy()
	shape.Nodes, shape.Stripes = 8, 8
	return shape
}

// calls returns how many calls of a service the nodes make while f runs, and soon after.
func (w *Workload) calls(service cf.Service, f func()) uint64 {
	sent := func() (sum uint64) {
		w.Outside.Sleep(2 * time.Second)
		for _, n := range w.Nodes {
			sum += n.Sent(service).Messages
		}
		return sum
	}
	before := sent()
	f()
	return (sent() - before) / 2
}

func (w *Workload) usedByMembers(id cf.VolumeID) (used []uint64) {
	w.On(w.Nodes[0], time.Second, func(l *Life) {
		var parts []cf.Usage
		_, err := l.Router.Usage(w.DB.truth.Volume(id), &parts)
		w.Must(err)
		for _, part := range parts {
			used = append(used, part.Used)
		}
	})
	return used
}

func TestACutReachesOnlyTheMembersWithStripes(t *testing.T) {
	play(t, eightNodes(), func(w *Workload, cl *Client) {
		empty := w.usedByMembers(1)
		w.write(cl, 0, w.Pattern(3*StripeWidth))
		cuts := w.calls(cf.ServiceIntents, func() {
			attr, err := cl.Truncate(w.file, 1)
			w.expect(err == nil && attr.Used <= cf.BlockSize, "once cut, it uses %d bytes (%v)", attr.Used, err)
		})
		drops := w.calls(cf.ServiceIntents, func() { w.Must(cl.Remove("shared")) })
		w.expect(cuts == 2 && drops == 2, "for stripes on two members, a truncation made %d calls and a removal %d", cuts, drops)
		left := w.usedByMembers(1)
		w.expect(fmt.Sprint(left[1:]) == fmt.Sprint(empty[1:]), "the members use %d, and used %d", left, empty)
	})
}

func TestAMemberThatIsDownHoldsUpOnlyTheCutsOfItsFiles(t *testing.T) {
	play(t, eightNodes(), func(w *Workload, cl *Client) {
		wide, err := cl.Create("wide")
		w.Must(err)
		_, err = cl.Write(wide, 0, w.Pattern(8*StripeWidth))
		w.Must(err)
		w.write(cl, 0, w.Pattern(2*StripeWidth))
		cl.Avoid = w.holder(5 * StripeWidth)
		w.Kill(cl.Avoid)
		w.Must(cl.Remove("wide"))
		// This intent outlasts its call, and so is a chore behind the one that cannot end.
		w.Kill(w.holder(StripeWidth))
		_, err = cl.Truncate(w.file, 2)
		w.Must(err)
		w.Start(w.holder(StripeWidth))
		attr, err := cl.Truncate(w.file, 1)
		w.expect(err == nil && attr.Size == 1, "the second truncation left %d bytes (%v)", attr.Size, err)
	})
}

// A read passes the markers, and can leave an empty inode in a member's image that the home's image has no account of.
func TestARemovalFindsTheStripesThatASnapshotLeftUnreported(t *testing.T) {
	for name, revive := range map[string]func(*Workload, cf.SnapshotID) cf.VolumeID{
		"clone": func(w *Workload, id cf.SnapshotID) cf.VolumeID {
			return w.MustDo(&vldb.CloneVolume{Volume: 1, Snapshot: id, Name: "clone"}).Target
		},
		"restore": func(w *Workload, id cf.SnapshotID) cf.VolumeID {
			w.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: id})
			return 1
		},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, oneCopy(), func(w *Workload, cl *Client) {
				empty, late := w.usedByMembers(1), w.holder(2*StripeWidth)
				w.write(cl, 0, w.Pattern(2*StripeWidth))
				_, err := cl.Truncate(w.file, 3*StripeWidth)
				w.Must(err)
				w.AtMoment = func(m Moment) {
					if m.Step == "TakeImage" && !m.After && m.Node == late {
						w.Outside.Sleep(100 * time.Millisecond)
						_, _, err := cl.Read(w.file, 2*StripeWidth, 8)
						w.Must(err)
					}
				}
				volume := revive(w, w.Snapshot("s"))
				w.Outside.Sleep(2 * time.Second)
				w.expect(w.usedByMembers(volume)[late.ID-1] > empty[late.ID-1], "the read has left nothing in the snapshot")
				w.Must(cl.In(volume, 0).Remove("shared"))
				w.Outside.Sleep(2 * time.Second)
				left := w.usedByMembers(volume)
				w.expect(fmt.Sprint(left[1:]) == fmt.Sprint(empty[1:]), "the members use %d, and used %d", left, empty)
			})
		})
	}
}

func TestAVolumeWithRoomSendsNothingAboutSpace(t *testing.T) {
	play(t, eightNodes(), func(w *Workload, cl *Client) {
		calls := w.calls(cf.ServiceStripes, func() {
			for i := range uint64(10) {
				w.write(cl, i*cf.BlockSize, w.Pattern(cf.BlockSize))
				w.Outside.Sleep(time.Second)
			}
		})
		w.expect(calls == 0, "writes at the home made %d calls to other members", calls)
	})
}

// Six members grow by nearly what they need not tell. The seventh takes all that is left, and then the eighth tries.
func TestTheSizeHoldsWhenMembersHaveGrownUntold(t *testing.T) {
	shape := eightNodes()
	shape.VolumeBytes = 256 * mib
	play(t, shape, func(w *Workload, cl *Client) {
		data, rounds := w.Pattern(StripeWidth), make([]uint64, 8)
		grow := func(turn, bytes uint64) {
			cl.Prefer(w.holder(turn * StripeWidth))
			for ; rounds[turn] < bytes/StripeWidth; rounds[turn]++ {
				_, err := cl.Write(w.file, (8*rounds[turn]+turn)*StripeWidth, data)
				if errors.Is(err, cf.ErrNoSpace) {
					return
				}
				w.Must(err)
			}
		}
		w.Outside.Sleep(2 * time.Second)
		grow(1, StripeWidth)
		for turn := uint64(2); turn < 8; turn++ {
			grow(turn, 14*mib)
		}
		grow(0, shape.VolumeBytes)
		grow(1, shape.VolumeBytes)
		usage, err := cl.Usage()
		w.expect(err == nil && usage.Used <= usage.Size && usage.Used > usage.Size-mib, "the volume has %+v (%v)", usage, err)
	})
}

func TestAskingForTheUsageOverAndOverCostsBoundedCalls(t *testing.T) {
	play(t, eightNodes(), func(w *Workload, cl *Client) {
		used := func() (bytes uint64) {
			w.On(w.Nodes[1], time.Second, func(l *Life) {
				usage, err := l.Router.RecentUsage(w.Volume())
				w.Must(err)
				bytes = usage.Used
			})
			return bytes
		}
		calls := w.calls(cf.ServiceStripes, func() {
			for range 1000 {
				used()
			}
		})
		w.expect(calls <= 256, "a thousand questions made %d calls", calls)
		before := used()
		w.write(cl, 0, w.Pattern(StripeWidth))
		w.expect(used() == before+StripeWidth, "the next answer does not show a write")
	})
}
