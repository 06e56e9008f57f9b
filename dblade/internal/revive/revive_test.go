package revive

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

const (
	testMember  = 1<<32 + 1
	imagesInode = wafl.Private + 6
)

var (
	seeds  = flag.Int("seeds", 6, "how many seeds to run")
	images = flag.Int("images", maxListed+100, "how many images a copy misses")
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// node is an aggregate with a copy of the member.
type node struct {
	*Service
	t      *testing.T
	disk   *faulty.Disk
	volume *wafl.Volume
}

// link leads straight to the source.
type link struct {
	cf.Network
	source *node
	before func() error
	calls  int
}

func (l *link) Call(ctx context.Context, _ cf.NodeID, _ cf.Service, x *cf.Exchange) error {
	if l.calls++; l.before != nil {
		if err := l.before(); err != nil {
			return err
		}
	}
	in := cf.Request{From: 2, Head: x.Head}
	l.source.serve(ctx, &in)
	if x.Reply = in.Reply; in.ReplyData != nil {
		x.Into = x.Into[:copy(x.Into, in.ReplyData.Data)]
		in.ReplyData.Release()
	}
	return nil
}

func newNode(t *testing.T) *node {
	n := &node{t: t, disk: faulty.New(0, 1<<18)}
	must(t, wafl.Format(n.disk, [16]byte{}, 1, 512))
	n.open()
	t.Cleanup(func() { n.Aggregate.Abandon() })
	_, err := member.Create(n.Aggregate, member.Spec{ID: testMember, Copies: []cf.NodeID{1, 2}})
	must(t, errors.Join(err, n.Aggregate.Checkpoint()))
	n.volume = n.Aggregate.Volume(wafl.VolumeKey{ID: testMember})
	return n
}

func (n *node) open() {
	agg, records, err := wafl.Open(n.disk, wafl.Options{CacheBytes: 32 << 20, Log: slog.New(slog.DiscardHandler)})
	must(n.t, err)
	for _, r := range records {
		agg.Retire(r)
	}
	n.volume, n.Service = agg.Volume(wafl.VolumeKey{ID: testMember}), Start(Config{
		Aggregate: agg, Scheduler: sched.System{}, Leads: func(cf.MemberID) bool { return true },
		CanSpare: func(cf.MemberID, cf.NodeID) bool { return false }, Damaged: func(_ cf.MemberID, err error) { n.t.Error(err) },
	})
}

func (n *node) apply(change func(*wafl.Tx) error) {
	record := &wafl.Record{Position: wafl.Position{Index: n.volume.Applied().Index + 1, Term: 1}}
	must(n.t, n.Aggregate.Append([]*wafl.Record{record}))
	must(n.t, n.volume.Apply(record, change))
}

func (n *node) used() int {
	for more := true; more; {
		var err error
		more, err = n.Aggregate.Reap()
		must(n.t, err)
	}
	must(n.t, n.Aggregate.Checkpoint())
	return int(n.Aggregate.Stats().Used)
}

func (n *node) catchUp(l *link, whole bool) error {
	n.Network = l
	draft, err := n.Fetch(n.t.Context(), Order{Volume: n.volume, Leader: 1, Whole: whole})
	if err != nil {
		return err
	}
	return n.volume.Install(draft, nil)
}

func (n *node) reconcile() {
	if missing, err := member.Reconcile(n.Aggregate, n.volume); missing || err != nil {
		n.t.Fatalf("an image is missing, or %v", err)
	}
}

// contents is all of a volume but its addresses.
func (n *node) contents(v *wafl.Volume) (all []byte) {
	pin, err := v.Pin()
	must(n.t, err)
	defer n.destroy(&pin)
	buf := make([]byte, wafl.MaxChunk)
	for at, done, size := (wafl.Cursor{}), false, 0; !done; all = append(all, buf[:size]...) {
		size, at, done, err = pin.Difference(wafl.Since{}, at, buf)
		must(n.t, err)
	}
	return all
}

func (n *node) wantSame(source *node) {
	have, want := append(n.Aggregate.Snapshots(testMember), n.volume), append(source.Aggregate.Snapshots(testMember), source.volume)
	if len(have) != len(want) {
		n.t.Fatalf("the copy has %d images, and its source %d", len(have)-1, len(want)-1)
	}
	for i := range have {
		if have[i].Key() != want[i].Key() || !bytes.Equal(n.contents(have[i]), source.contents(want[i])) {
			n.t.Fatalf("%v differs from the source's %v", have[i].Key(), want[i].Key())
		}
	}
	image, err := n.Aggregate.Image()
	must(n.t, err)
	defer image.Release()
	_, err = image.Verify(n.t.Context(), testMember, func(f wafl.Fault) { n.t.Errorf("%+v", f) })
	must(n.t, err)
}

// history is the member's log, which it applies to the source as it grows.
type history struct {
	rng     *rand.Rand
	source  *node
	entries []func(*node) // the first has index 2
	images  []uint64
	last    uint64
}

func (h *history) log(entry func(*node)) {
	h.entries = append(h.entries, entry)
	entry(h.source)
}

func imageKey(id uint64) wafl.VolumeKey { return wafl.VolumeKey{ID: testMember, Snapshot: id} }

func (h *history) onFile(inode uint64, change func(*wafl.Tx, *wafl.Inode) error) {
	h.log(func(n *node) { n.onFile(inode, change) })
}

func (n *node) onFile(inode uint64, change func(*wafl.Tx, *wafl.Inode) error) {
	n.apply(func(tx *wafl.Tx) error {
		var old wafl.Inode
		open := tx.NewInode
		if err := tx.Inode(inode, &old); err != nil {
			return err
		} else if old.InUse {
			open = tx.Edit
		}
		in, err := open(inode)
		if err != nil {
			return err
		}
		return change(tx, in)
	})
}

func (h *history) write(inode, offset uint64, length int) {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte(binary.LittleEndian.AppendUint64(make([]byte, 24), h.rng.Uint64()))).Read(data)
	h.onFile(inode, func(tx *wafl.Tx, in *wafl.Inode) error { return tx.Write(in, offset, data) })
}

func (h *history) take() uint64 {
	h.last++
	id, index := h.last, h.source.volume.Applied().Index+1
	h.images = append(h.images, id)
	h.onFile(imagesInode, func(tx *wafl.Tx, table *wafl.Inode) error {
		if err := tx.Put(table, id, binary.LittleEndian.AppendUint64(nil, index)); err != nil {
			return err
		}
		return tx.Snapshot(imageKey(id))
	})
	return id
}

func (h *history) drop(id uint64) {
	h.images = slices.DeleteFunc(h.images, func(other uint64) bool { return other == id })
	h.onFile(imagesInode, func(tx *wafl.Tx, table *wafl.Inode) error {
		if err := tx.Delete(table, id); err != nil {
			return err
		}
		return tx.Destroy(tx.Volume(imageKey(id)))
	})
}

func (h *history) restoreFile(id, from, to uint64) {
	h.log(func(n *node) {
		var old wafl.Inode
		must(n.t, n.Aggregate.Checkpoint()) // so that the pointer in old is final
		must(n.t, n.Aggregate.Volume(imageKey(id)).View(true, func(r *wafl.Reader) error { return r.Inode(from, &old) }))
		n.onFile(to, func(tx *wafl.Tx, in *wafl.Inode) error { return tx.CloneData(in, &old) })
	})
}

func (h *history) step() {
	inodes := []uint64{2, 3, 2000, wafl.Foreign + 2, wafl.Private + 9}
	inode, offset, n := inodes[h.rng.IntN(5)], h.rng.Uint64N(1<<20), h.rng.IntN(20)
	var image uint64
	if len(h.images) > 0 {
		image = h.images[h.rng.IntN(len(h.images))]
	}
	switch {
	case n < 4 && len(h.images) < 6:
		h.take()
	case n < 6 && image != 0:
		h.drop(image)
	case n < 7 && image != 0:
		h.log(func(n *node) {
			n.apply(func(tx *wafl.Tx) error { return tx.Restore(tx.Volume(imageKey(image)), 0, 0) })
		})
	case n < 9 && image != 0:
		h.restoreFile(image, inodes[h.rng.IntN(4)], inodes[h.rng.IntN(4)])
	case n < 10:
		h.onFile(inode, (*wafl.Tx).FreeInode)
	case n < 12:
		h.onFile(inode, func(tx *wafl.Tx, in *wafl.Inode) error { return tx.Truncate(in, offset) })
	default:
		h.write(inode, offset, 1+h.rng.IntN(200_000))
	}
}

// replay applies some of the entries that a copy lacks.
func (h *history) replay(n *node, limit int) {
	missed := h.entries[n.volume.Applied().Index-1:]
	for _, entry := range missed[:min(limit, len(missed))] {
		entry(n)
	}
}

func newPair(t *testing.T, seed uint64) (*history, *node) {
	return &history{rng: rand.New(rand.NewPCG(seed, 0)), source: newNode(t)}, newNode(t)
}

func TestACopyEndsWithExactlyTheImagesOfItsSource(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h, n := newPair(t, seed)
			for range 12 {
				for range h.rng.IntN(25) {
					h.step()
				}
				// The source goes on during the transfer, which may break off.
				err := n.catchUp(&link{source: h.source, before: func() error {
					for h.rng.IntN(2) == 0 {
						h.step()
					}
					if h.rng.IntN(10) == 0 {
						return cf.ErrUnavailable
					}
					return nil
				}}, h.rng.IntN(5) == 0)
				if !errors.Is(err, cf.ErrUnavailable) {
					must(t, err)
				}
				if h.rng.IntN(3) == 0 {
					n.disk.CutPowerAfter(h.rng.IntN(20))
					_ = n.Aggregate.Checkpoint() // it may be cut short
					n.disk = n.disk.Reboot(h.rng)
					n.Aggregate.Abandon()
					n.open()
				}
				n.reconcile()
				if h.rng.IntN(2) == 0 {
					h.replay(n, h.rng.IntN(10))
				}
			}
			h.replay(n, len(h.entries))
			n.reconcile()
			n.wantSame(h.source)
		})
	}
}

func TestARestoredFileIsSharedWithItsSnapshot(t *testing.T) {
	for _, gone := range []bool{false, true} {
		h, n := newPair(t, 1)
		for i := range uint64(16) {
			h.write(2, i<<18, 1<<18)
		}
		h.take()
		id := h.take()
		h.onFile(2, (*wafl.Tx).FreeInode)
		h.take()
		h.restoreFile(id, 2, 30)
		if h.write(30, 5000, 10); gone {
			h.drop(id)
		}
		must(t, n.catchUp(&link{source: h.source}, false))
		n.wantSame(h.source)
		if have, want := n.used(), h.source.used(); have > want+16*wafl.BlockSize {
			t.Errorf("the copy takes %d bytes, and its source %d", have, want)
		}
	}
}

func TestManyImagesTakeFewCalls(t *testing.T) {
	h, n := newPair(t, 1)
	empty := n.used()
	for i := range uint64(*images) {
		h.write(2, i%1000*wafl.BlockSize, wafl.BlockSize)
		h.take()
	}
	l, began := &link{source: h.source}, time.Now()
	must(t, n.catchUp(l, false))
	t.Logf("%d images: %d calls, %d bytes, %v", *images, l.calls, n.Received.Load(), time.Since(began))
	n.reconcile()
	if got := len(n.Aggregate.Snapshots(testMember)); got != *images || l.calls > 3+*images/50 {
		t.Errorf("%d images arrived in %d calls", got, l.calls)
	}
	if have, want := n.used(), h.source.used(); have > want*101/100 {
		t.Errorf("the copy takes %d bytes, and its source %d", have, want)
	}

	for len(h.images) > 0 {
		h.drop(h.images[h.rng.IntN(len(h.images))])
	}
	h.onFile(2, (*wafl.Tx).FreeInode)
	must(t, n.catchUp(l, false))
	n.reconcile()
	for _, n := range []*node{n, h.source} {
		// The block map keeps a leaf for each 4 MiB that was ever used.
		if left := n.used() - empty; left > int(n.disk.Blocks())/1024*wafl.BlockSize {
			t.Errorf("%d bytes did not come back", left)
		}
		n.wantSame(h.source)
	}
}
