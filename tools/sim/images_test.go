package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/vldb"
)

const receivedBytes = "sheaf_catch_up_received_bytes_total"

// album is a file that changes, and what each snapshot has of it.
type album struct {
	*Workload
	cl    *Client
	live  []byte
	pages map[cf.SnapshotID][]byte
}

func playAlbum(t *testing.T, shape Shape, size int, story func(*album)) {
	shape.Stripes, shape.LogWindow = 1, 64<<10
	play(t, shape, func(w *Workload, cl *Client) {
		a := &album{Workload: w, cl: cl, live: make([]byte, size), pages: map[cf.SnapshotID][]byte{}}
		a.change(0, size)
		story(a)
	})
}

// change gives each block of a range bytes that no other has.
func (a *album) change(offset, length int) {
	for block := range slices.Chunk(a.live[offset:offset+length], cf.BlockSize) {
		copy(block, a.Pattern(len(block)))
	}
	a.write(a.cl, uint64(offset), a.live[offset:offset+length])
}

func (a *album) take() cf.SnapshotID {
	id := a.Snapshot(fmt.Sprint("at", a.Now()))
	a.pages[id] = slices.Clone(a.live)
	return id
}

func (a *album) drop(ids ...cf.SnapshotID) {
	a.MustDo(&vldb.DeleteSnapshots{Volume: 1, Snapshots: ids})
	for _, id := range ids {
		delete(a.pages, id)
	}
}

func (a *album) restore(id cf.SnapshotID) {
	a.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: id})
	copy(a.live, a.pages[id])
}

// used returns what a node's disk holds once its deletes are done.
func (a *album) used(n *Node) int {
	a.On(n, time.Minute, func(l *Life) { a.Must(errors.Join(l.Blade.Sweep(), l.Blade.Sweep())) })
	return int(n.Blade.Status().Used)
}

func (a *album) expectSameSpace(n, as *Node) {
	got, want := a.used(n), a.used(as)
	a.expect(max(got-want, want-got) <= mib/8, "n%d uses %d KiB, and n%d uses %d", n.ID, got>>10, as.ID, want>>10)
}

func (a *album) expectReceived(n *Node, missed int) {
	got := int(a.metric(n, receivedBytes))
	a.expect(got >= missed && got < missed+mib/4, "n%d missed %d KiB, and received %d", n.ID, missed>>10, got>>10)
}

// settle is AwaitHealth, for which a leader may not have noticed yet that a copy is blank.
func (a *album) settle() {
	a.Await(time.Minute, func() string {
		for _, n := range a.Nodes {
			if !n.Up() || slices.ContainsFunc(slices.Collect(maps.Values(n.Blade.Status().Members)), func(s cf.CopyStatus) bool { return s.CatchingUp }) {
				return fmt.Sprintf("n%d has not caught up", n.ID)
			}
		}
		return a.Ailment()
	})
}

// readThrough makes a node lead every member, and reads all snapshots there.
func (a *album) readThrough(n *Node) {
	for _, v := range a.DB.Map().Volumes {
		a.edit(v.ID, func(v *vldb.Volume) {
			others := slices.DeleteFunc(slices.Clone(v.Members[0].Copies), func(id cf.NodeID) bool { return id == n.ID })
			v.Members[0].Copies = append([]cf.NodeID{n.ID}, others...)
		})
	}
	a.settle()
	a.expectData(a.cl, a.live)
	for _, s := range a.Volume().Snapshots {
		a.expectData(a.cl.In(1, s.ID), a.pages[s.ID])
	}
	a.expect(a.CheckCopies() == 0, "a check had to repair something")
}

// replaceDisk starts a node again with nothing.
func (a *album) replaceDisk(n *Node) {
	a.Kill(n)
	n.Disk = faulty.New(0, n.Disk.Blocks()+n.Disk.Room())
	a.boot(n, true)
}

func TestACopyGetsTheSnapshotsThatItMissed(t *testing.T) {
	playAlbum(t, threeNodes(), 4*mib, func(a *album) {
		away, old := a.Nodes[2], a.take()
		a.change(0, mib)
		a.take()
		a.Outside.Sleep(time.Second)
		a.Kill(away)
		for i := range 4 {
			a.change(i*mib, mib/2)
			a.take()
		}
		a.drop(old)
		a.change(mib, mib/2)
		a.Start(away)
		a.settle()
		a.expectReceived(away, 5*mib/2)
		a.expectSameSpace(away, a.Nodes[0])
		a.readThrough(away)
	})
}

func TestACopyThatMissedARestoreSharesItsBlocks(t *testing.T) {
	for _, gone := range []bool{false, true} {
		t.Run(fmt.Sprint("snapshot gone ", gone), func(t *testing.T) {
			playAlbum(t, threeNodes(), 4*mib, func(a *album) {
				away := a.Nodes[2]
				a.take()
				a.Outside.Sleep(time.Second)
				a.Kill(away)
				a.change(0, mib)
				target := a.take()
				a.change(mib, mib)
				a.take()
				a.change(0, 4*mib)
				a.take()
				a.restore(target)
				a.change(3*mib, mib/2)
				if a.take(); gone {
					a.drop(target)
				}
				a.Start(away)
				if a.settle(); !gone {
					a.expectReceived(away, 13*mib/2)
				}
				a.expectSameSpace(away, a.Nodes[0])
				a.readThrough(away)
			})
		})
	}
}

func TestABlankDiskGetsClonesAsClones(t *testing.T) {
	for _, gone := range []bool{false, true} {
		t.Run(fmt.Sprint("origin gone ", gone), func(t *testing.T) {
			playAlbum(t, threeNodes(), 6*mib, func(a *album) {
				a.take()
				a.change(0, mib)
				origin := a.take()
				clone := a.cl.In(a.MustDo(&vldb.CloneVolume{Volume: 1, Snapshot: origin, Name: "clone"}).Target, 0)
				want := slices.Clone(a.live)
				copy(want[mib:], a.Pattern(mib))
				a.write(clone, mib, want[mib:2*mib])
				if a.change(2*mib, mib); gone {
					a.drop(origin)
				}
				blank := a.Nodes[2]
				a.replaceDisk(blank)
				if a.settle(); !gone {
					a.expectReceived(blank, 9*mib)
				}
				a.expectSameSpace(blank, a.Nodes[0])
				a.readThrough(blank)
				a.expectData(clone, want)
			})
		})
	}
}

func TestAnInterruptedTransferGoesOn(t *testing.T) {
	playAlbum(t, threeNodes(), 2*mib, func(a *album) {
		var ids []cf.SnapshotID
		for range 8 {
			ids = append(ids, a.take())
			a.change(0, 2*mib)
		}
		n := a.Nodes[2]
		a.replaceDisk(n)
		for !n.Up() || a.metric(n, receivedBytes) < 11*mib {
			a.Outside.Sleep(100 * time.Microsecond)
		}
		a.On(n, time.Second, func(l *Life) { a.Must(l.Blade.Sweep()) })
		a.CutPower(n)
		a.drop(ids[1], ids[7]) // one that it has, and one that it lacks
		a.Start(n)
		a.settle()
		got := a.metric(n, receivedBytes)
		a.expect(got > 0 && got < 7*mib, "it went on with %.0f bytes", got)
		a.expectSameSpace(n, a.Nodes[0])
		a.readThrough(n)
	})
}

func TestSnapshotsComeAndGoDuringATransfer(t *testing.T) {
	playAlbum(t, threeNodes(), 3*mib, func(a *album) {
		var ids []cf.SnapshotID
		for range 4 {
			ids = append(ids, a.take())
			a.change(0, 3*mib)
		}
		n := a.Nodes[2]
		a.replaceDisk(n)
		for !n.Up() || a.metric(n, receivedBytes) == 0 {
			a.Outside.Sleep(100 * time.Microsecond)
		}
		resume := n.Process.Pause(false)
		a.drop(ids[0], ids[2]) // the one on its way, and one whose turn is to come
		a.take()
		resume()
		a.settle()
		a.expectSameSpace(n, a.Nodes[0])
		a.readThrough(n)
	})
}

func TestDamageToASnapshotIsRepaired(t *testing.T) {
	playAlbum(t, threeNodes(), 2*mib, func(a *album) {
		leader, follower, id := a.Nodes[0], a.Nodes[1], a.take()
		a.change(0, cf.BlockSize)
		a.take()
		a.change(0, 2*mib)
		old := func(n int) func([]byte) bool {
			return func(block []byte) bool { return bytes.Equal(block, a.pages[id][n*cf.BlockSize:][:cf.BlockSize]) }
		}
		a.damage(leader, 1, old(3))
		a.expectData(a.cl.In(1, id), a.pages[id])
		a.expect(a.metric(leader, "sheaf_blocks_repaired_total") == 1, "a read did not repair the block")
		a.damage(follower, 1, old(4))
		a.expect(a.CheckCopies() == 1, "a check did not repair the block, once for both snapshots")

		_, err := a.cl.Truncate(a.file, 0) // now only snapshots have blocks of pointers
		a.Must(err)
		a.live = nil
		for _, n := range []*Node{leader, follower} {
			before := a.used(n)
			a.damage(n, len(n.Disk.Find(isFullOfPointers)), isFullOfPointers)
			if n == leader {
				a.expectData(a.cl.In(1, id), a.pages[id])
			}
			a.settle()
			a.Outside.Sleep(5 * time.Second)
			a.CheckCopies()
			a.expect(a.metric(n, "sheaf_copies_rebuilt_total") == 1, "n%d was not rebuilt", n.ID)
			a.expect(a.used(n) < before+mib/8, "n%d went from %d bytes to %d", n.ID, before, a.used(n))
		}
		a.readThrough(follower)
	})
}

func TestACheckNamesTheSnapshotThatIsDamaged(t *testing.T) {
	shape := threeNodes()
	shape.Copies = 1
	playAlbum(t, shape, mib, func(a *album) {
		id, old := a.Snapshot("monday"), slices.Clone(a.live[:cf.BlockSize])
		a.change(0, mib)
		a.damage(a.Nodes[0], 1, func(block []byte) bool { return bytes.Equal(block, old) })
		_, _, err := a.cl.In(1, id).Read(a.file, 0, 8)
		a.expect(cf.StatusOf(err) == cf.ErrIO, "the read gave %v", err)
		report := a.checkOn(a.Nodes[0])
		a.expect(report.Faults == 1 && report.Snapshots == 1 && report.Files == 1 && strings.HasPrefix(report.Problems[0], `snapshot "monday": "/shared"`), "%+v", report)
		a.MustDo(&vldb.DeleteSnapshots{Volume: 1, Snapshots: []cf.SnapshotID{id}})
		a.CheckCopies()
	})
}

func TestACopyThatLacksAnImageFetchesIt(t *testing.T) {
	playAlbum(t, threeNodes(), 2*mib, func(a *album) {
		a.take()
		a.change(0, mib)
		id := a.take()
		a.change(0, mib/2)
		last := a.take()
		diff := func(b cf.Blade, call *cf.Call, res *cf.DiffPage) (err error) {
			*res, err = b.Diff(t.Context(), cf.DiffQuery{Member: call.Member, Image: last, Other: id})
			return err
		}
		lose := func(n *Node) {
			a.Outside.Sleep(time.Second)
			a.On(n, time.Second, func(l *Life) { a.Must(l.Blade.LoseImage(a.Volume().Members[0].ID, id)) })
		}
		leader, follower := a.Nodes[0], a.Nodes[1]
		for _, notice := range []struct {
			n  *Node
			by func()
		}{
			{leader, func() { a.expectData(a.cl.In(1, id), a.pages[id]) }},
			{leader, func() { _, err := sendHome(a.cl, cf.Root, diff); a.Must(err) }},
			{follower, func() { a.expect(a.checkOn(follower).Repaired == 1, "a check did not fetch the image") }},
			{follower, func() { a.used(follower); a.Kill(follower); a.Start(follower) }},
			{follower, func() { a.restore(id) }},
		} {
			lose(notice.n)
			notice.by()
			a.Outside.Sleep(2 * time.Second)
			a.settle()
			a.expect(a.CheckCopies() == 0, "the image was still missing")
			a.expectSameSpace(notice.n, a.Nodes[2])
		}
		a.readThrough(follower)
	})
}

func TestSnapshotsThatCannotFitAreNotFetched(t *testing.T) {
	shape := Shape{Nodes: 2, Volumes: 1, Copies: 1, VolumeBytes: 1 << 30, DiskBytes: []uint64{256 * mib, 32 * mib}}
	playAlbum(t, shape, 8*mib, func(a *album) {
		var ids []cf.SnapshotID
		for range 3 {
			ids = append(ids, a.take())
			a.change(0, 8*mib)
		}
		small := a.Nodes[1]
		a.Move(0, 1, small.ID)
		a.Outside.Sleep(3 * time.Second)
		fault := small.Blade.Status().Members[a.Volume().Members[0].ID].Fault
		a.expect(strings.Contains(fault, "32 MiB with its snapshots") && a.used(small) < mib, "it uses %d bytes, and says %q", a.used(small), fault)
		a.drop(ids[:2]...)
		a.settle()
		a.readThrough(small)
	})
}

// Cutting what a snapshot holds takes space, until there is none left even for that.
func TestASnapshotOnAFullDiskCanBeRestoredAndDeleted(t *testing.T) {
	for name, disks := range map[string][]uint64{"alone": {32 * mib}, "equal": {32 * mib, 32 * mib, 32 * mib}, "small followers": {64 * mib, 32 * mib, 32 * mib}} {
		t.Run(name, func(t *testing.T) {
			shape := Shape{Nodes: len(disks), Volumes: 1, Copies: len(disks), VolumeBytes: 1 << 30, DiskBytes: disks}
			playAlbum(t, shape, 8, func(a *album) {
				const far = 1 << 50 // a change there copies seven blocks
				empty, files := a.used(a.Nodes[0]), make([]cf.FileID, 160)
				for i := range files {
					var err error
					if files[i], err = a.cl.Create(fmt.Sprint(i)); err == nil {
						_, err = a.cl.Write(files[i], far, a.Pattern(16))
					}
					a.Must(err)
				}
				var id cf.SnapshotID
				big, err := a.cl.Create("big")
				for at, data := uint64(0), a.Pattern(mib/4); err == nil; at += mib / 4 {
					if _, err = a.cl.Write(big, at, data); at == 12*mib {
						id = a.take()
					}
				}
				a.expect(errors.Is(err, cf.ErrNoSpace), "filling: %v", err)
				done := 0
				for err = nil; err == nil && done < len(files); done++ {
					_, err = a.cl.Truncate(files[done], far+8)
				}
				a.expect(errors.Is(err, cf.ErrNoSpace) && done > 50, "after %d files: %v", done, err)

				a.restore(id)
				attr, err := a.cl.GetAttr(files[0])
				a.expect(err == nil && attr.Size == far+16, "the restore left a size of %d: %v", attr.Size, err)
				a.Outside.Sleep(5 * time.Second)
				for at, data := uint64(0), a.Pattern(mib/4); err == nil; at += mib / 4 {
					_, err = a.cl.Write(big, at, data)
				}
				for done, err = 0, nil; err == nil && done < len(files); done++ {
					_, err = a.cl.Truncate(files[done], far+8)
				}
				a.expect(errors.Is(err, cf.ErrNoSpace), "after %d files: %v", done, err)

				a.drop(id)
				a.settle()
				a.Outside.Sleep(5 * time.Second)
				a.Must(a.cl.Remove("big"))
				for i := range files {
					a.Must(a.cl.Remove(fmt.Sprint(i)))
				}
				a.Outside.Sleep(time.Second)
				for _, n := range a.Nodes {
					a.expect(a.used(n) < empty+mib/4, "n%d uses %d KiB", n.ID, a.used(n)>>10) // the cache of replies has grown
				}
				a.CheckCopies()
			})
		})
	}
}

func (a *album) checkOn(n *Node) (report cf.CheckReport) {
	a.On(n, time.Minute, func(l *Life) {
		var err error
		report, err = l.Blade.CheckMember(context.Background(), cf.CheckOrder{Member: a.Volume().Members[0].ID, Budget: cf.SnapshotBudget})
		a.Must(err)
	})
	return report
}
