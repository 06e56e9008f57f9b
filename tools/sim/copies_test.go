package sim

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

const mib = 1 << 20

func threeNodes() Shape {
	return Shape{Nodes: 3, Volumes: 1, Stripes: 3, Copies: 3, VolumeBytes: 1 << 30, DiskBytes: []uint64{512 * mib}, LogWindow: 4 * mib}
}

// play runs a story with one client and one file.
func play(t *testing.T, shape Shape, story func(w *Workload, cl *Client)) {
	t.Parallel()
	world := NewWorld(*firstSeed)
	if *trace {
		world.Trace = os.Stdout
	}
	if err := Play(world, shape, func(c *Cluster) { story(NewWorkload(c), c.NewClient(0)) }); err != nil {
		t.Error(err)
	}
}

func (w *Workload) expect(ok bool, format string, args ...any) {
	if !ok {
		w.Must(fmt.Errorf(format, args...))
	}
}

func (w *Workload) write(cl *Client, offset uint64, data []byte) {
	_, err := cl.Write(w.file, offset, data)
	w.Must(err)
}

func (w *Workload) expectData(cl *Client, want []byte) {
	for at := 0; at < len(want); at += mib {
		got, _, err := cl.Read(w.file, uint64(at), mib)
		w.Must(err)
		w.expect(bytes.Equal(got, want[at:min(at+mib, len(want))]), "the MiB at %d is wrong", at)
	}
}

func (w *Workload) metric(n *Node, name string) float64 {
	families, err := n.Metrics.Gather()
	w.Must(err)
	for _, f := range families {
		if f.GetName() == name {
			return f.Metric[0].GetCounter().GetValue() + f.Metric[0].GetGauge().GetValue()
		}
	}
	w.Fail("there is no metric %s", name)
	return 0
}

// whileWriting returns the longest that a client, which writes to all stripes through a node, waits during f.
func (w *Workload) whileWriting(through *Node, f func()) time.Duration {
	cl, done := w.NewClient(int(w.values)%200+1), false
	cl.request.Sequence = uint32(w.values) << 16
	sched.Each(w.Outside, 2, func(i int) {
		if i == 0 {
			f()
			done = true
		}
		for stripe := uint64(0); !done; stripe++ {
			cl.Prefer(through)
			w.write(cl, stripe%3*StripeWidth, w.Pattern(8))
			w.Outside.Sleep(20 * time.Millisecond)
		}
	})
	return cl.LongestWait
}

func TestPausesAreShortAndLeadersReturn(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, _ *Client) {
		for i, n := range w.Nodes {
			for _, fault := range []struct {
				do    func(*Node)
				limit time.Duration
			}{{w.Kill, 2500 * time.Millisecond}, {w.Stop, 500 * time.Millisecond}} {
				pause := w.whileWriting(w.Nodes[(i+1)%3], func() {
					fault.do(n)
					w.Outside.Sleep(3 * time.Second)
					w.Start(n)
					w.AwaitHealth()
				})
				w.expect(pause < fault.limit, "a client waited %v for n%d", pause, n.ID)
				w.expect(w.metric(n, "sheaf_members_led") == 1, "n%d does not lead its share", n.ID)
			}
		}
	})
}

func TestACopyWithoutAQuorumAnswersNothing(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, _ *Client) {
		n, mdv := w.Nodes[0], &cf.Call{Member: w.Volume().Members[0].ID}
		ask := func() (err error) {
			w.On(n, time.Second, func(l *Life) { err = l.Blade.GetAttr(mdv, cf.Root, new(cf.Attr)) })
			return err
		}
		w.Must(ask())
		w.partition(n, false)
		w.Outside.Sleep(1100 * time.Millisecond)
		for range 100 {
			w.expect(errors.Is(ask(), cf.ErrUnavailable), "it answered without a lease")
			w.Outside.Sleep(100 * time.Millisecond)
		}
		w.Network.Heal()
		w.AwaitHealth()
		w.Must(ask())
	})
}

func TestIdleVolumesAddNoMessagesAndFailOverEvenly(t *testing.T) {
	shape := threeNodes()
	shape.Volumes = 100
	play(t, shape, func(w *Workload, _ *Client) {
		w.Outside.Sleep(2 * time.Second)
		before := w.Network.Messages
		w.Outside.Sleep(3 * time.Second)
		// Each of six directions has a beat and an echo every 150 ms.
		w.expect(w.Network.Messages-before <= 6*2*22, "300 idle members sent %d messages in 3 s", w.Network.Messages-before)
		for _, n := range w.Nodes {
			w.expect(w.metric(n, "sheaf_members_led") == 100, "n%d does not lead a third", n.ID)
		}
		w.Kill(w.Nodes[0])
		w.Outside.Sleep(2500 * time.Millisecond)
		second, third := w.metric(w.Nodes[1], "sheaf_members_led"), w.metric(w.Nodes[2], "sheaf_members_led")
		w.expect(second+third == 300 && min(second, third) > 130, "the survivors lead %.0f and %.0f", second, third)
	})
}

func TestACopyReceivesAboutWhatItMissed(t *testing.T) {
	shape := threeNodes()
	shape.LogWindow = 64 << 10
	play(t, shape, func(w *Workload, cl *Client) {
		const size, missed = 25 * mib, mib / 4
		want, away := w.Pattern(size), w.Nodes[2]
		w.write(cl, 0, want)
		w.Outside.Sleep(time.Second)
		w.Kill(away)
		for _, block := range w.Rand.Perm(size / cf.BlockSize)[:missed/cf.BlockSize] {
			part := want[block*cf.BlockSize:][:cf.BlockSize]
			copy(part, w.Pattern(len(part)))
			w.write(cl, uint64(block*cf.BlockSize), part)
		}
		w.Start(away)
		w.AwaitHealth()
		got := w.metric(away, "sheaf_catch_up_received_bytes_total")
		w.expect(got >= missed && got < missed*1.3, "it missed %d bytes, and received %.0f", missed, got)
		w.expectData(cl, want)
		w.CheckCopies()
	})
}

func TestACopyCatchesUpWithClientsThatNeverRest(t *testing.T) {
	shape := threeNodes()
	shape.Stripes, shape.LogWindow = 1, 12*mib
	play(t, shape, func(w *Workload, cl *Client) {
		away, data, healthy := w.Nodes[2], w.Pattern(mib), false
		w.Kill(away)
		w.write(cl, 0, w.Pattern(20*mib))
		w.Start(away)
		sched.Each(w.Outside, 3, func(i int) {
			if i == 0 {
				w.Await(3*time.Second, w.Ailment)
				healthy = true
			}
			for writer := w.NewClient(3 * i); !healthy; {
				w.write(writer, w.Rand.Uint64N(20)*mib, data)
			}
		})
		w.CheckCopies()
	})
}

// damage flips a bit in blocks of a node that has written them all, and restarts it.
func (w *Workload) damage(n *Node, count int, match func([]byte) bool) {
	w.Outside.Sleep(time.Second)
	w.On(n, time.Second, func(l *Life) { w.Must(l.Blade.Sweep()) })
	w.Kill(n)
	found := slices.Sorted(slices.Values(n.Disk.Find(match)))
	w.expect(len(found) >= count, "only %d blocks match", len(found))
	for _, at := range found[len(found)-count:] {
		n.Disk.FlipBit(at, 9)
	}
	w.Start(n)
	w.AwaitHealth()
}

// isFullOfPointers matches a block that leads to 128 blocks of data.
func isFullOfPointers(block []byte) bool {
	for pointer := range slices.Chunk(block, 32) {
		if binary.LittleEndian.Uint64(pointer)>>48 != 0x1000 || binary.LittleEndian.Uint64(pointer[24:]) != 1 {
			return false
		}
	}
	return true
}

func TestDamageIsRepairedFromAnotherCopy(t *testing.T) {
	shape := threeNodes()
	shape.Stripes = 1
	play(t, shape, func(w *Workload, cl *Client) {
		want, leader, follower := w.Pattern(2*mib), w.Nodes[0], w.Nodes[1]
		w.write(cl, 0, want)

		w.damage(leader, 5, isFileData)
		w.expectData(cl, want)
		w.expect(w.metric(leader, "sheaf_blocks_repaired_total") == 5, "a read did not repair the blocks")

		w.damage(follower, 3, isFileData)
		w.expect(w.CheckCopies() == 3, "a check did not repair the blocks")

		w.damage(follower, len(want)/cf.BlockSize, isFileData)
		copy(want[5:], "a change that a follower cannot apply")
		w.write(cl, 5, want[5:50])
		w.Outside.Sleep(time.Second)
		w.AwaitHealth()
		// The others no longer have the old block, so it fetches the new one.
		got := w.metric(follower, "sheaf_catch_up_received_bytes_total")
		w.expect(got > cf.BlockSize && got < mib/16, "the follower fetched %.0f bytes", got)
		w.CheckCopies()

		w.damage(leader, 1, isFullOfPointers)
		w.expectData(cl, want)
		w.AwaitHealth()
		w.expect(w.metric(leader, "sheaf_copies_rebuilt_total") == 1, "a read did not have the copy rebuilt")
		w.damage(follower, 1, isFullOfPointers)
		w.Outside.Sleep(5 * time.Second)
		w.expect(w.CheckCopies() == 1, "a check did not have the copy rebuilt")
		w.expect(w.CheckCopies() == 0, "the damage is still there")
		w.expectData(cl, want)
	})
}

func TestDamageWaitsForACopyThatCanMendIt(t *testing.T) {
	play(t, oneMember(), func(w *Workload, cl *Client) {
		want, leader := w.Pattern(mib), w.Nodes[0]
		w.write(cl, 0, want)
		w.damage(leader, 1, isFileData)
		w.Kill(w.Nodes[1])
		w.Kill(w.Nodes[2]) // the lease outlasts them
		w.Outside.Go(func() { w.Outside.Sleep(2 * time.Second); w.Start(w.Nodes[1]) })
		cl.Prefer(leader)
		w.expectData(cl, want)
	})
}

func TestDamageOnEveryCopyIsAnError(t *testing.T) {
	shape := threeNodes()
	shape.Stripes = 1
	play(t, shape, func(w *Workload, cl *Client) {
		w.write(cl, 0, w.Pattern(mib))
		for _, match := range []func([]byte) bool{isFileData, isFullOfPointers} {
			for _, n := range w.Nodes {
				w.damage(n, len(n.Disk.Find(match)), match)
			}
			_, _, err := cl.Read(w.file, 0, 8)
			w.expect(cf.StatusOf(err) == cf.ErrIO, "the read gave %v", err)
			_, err = cl.Create(fmt.Sprint(w.Now()))
			w.Must(err)
		}
	})
}

// The old copy is destroyed once a move is reported as done, so the rest must be able to do without it at once.
func TestAFinishedMoveSurvivesACrash(t *testing.T) {
	for copies, lost := range map[int]bool{1: false, 3: true} {
		t.Run(fmt.Sprint(copies), func(t *testing.T) {
			shape := threeNodes()
			shape.Nodes, shape.Stripes, shape.Copies = 4, 1, copies
			play(t, shape, func(w *Workload, cl *Client) {
				want, member := w.Pattern(mib), w.Volume().Members[0]
				w.write(cl, 0, want)
				old := w.Node(member.Copies[copies-1])
				w.Move(0, old.ID, 4)
				leader, status := w.Leader(member.ID)
				for ; leader == nil || slices.Contains(status.Voters, old.ID); leader, status = w.Leader(member.ID) {
					w.Outside.Sleep(100 * time.Microsecond)
				}
				w.Kill(old)
				if w.Kill(leader); !lost {
					w.Start(leader)
				}
				w.expectData(cl, want)
			})
		})
	}
}
