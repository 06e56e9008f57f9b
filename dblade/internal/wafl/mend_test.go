package wafl

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"testing"

	"github.com/zeebo/xxh3"
)

const testTable = Foreign + 5

// filled is a rig with a file of 300 blocks and a bit, and a table of several nodes.
func filled(t *testing.T, seed uint64) *rig {
	r := newRig(t, seed, 64*mib)
	r.write(0, noise(1, 300*BlockSize+10))
	r.apply(func(tx *Tx) error {
		in, err := tx.NewInode(testTable)
		for key := uint64(0); key < 20 && err == nil; key++ {
			err = tx.Put(in, key, noise(key, 900))
		}
		return err
	})
	return r
}

// pointerAt returns the pointer at a level above a leaf of an inode.
func (r *rig) pointerAt(inode, index uint64, level uint8) (p pointer) {
	r.t.Helper()
	must(r.t, r.viewFile(r.Volume(testKey), inode, func(reader *Reader, in *Inode) (err error) {
		p, err = reader.find(&in.data, index, level)
		return err
	}))
	return p
}

func (r *rig) rot(p pointer) {
	r.disk.FlipBit(p.addr, r.rng.IntN(BlockSize*8))
	r.cache.Drop(p.addr)
}

func wantDamage(t *testing.T, err error, p pointer, volume VolumeKey, leaf *Leaf) {
	t.Helper()
	e, ok := errors.AsType[*DamageError](err)
	if !ok || e.Block != p.addr || e.Volume != volume || (e.Leaf == nil) != (leaf == nil) || leaf != nil && *e.Leaf != *leaf {
		t.Fatalf("got %#v, want damage to block %d of volume %v, leaf %v", err, p.addr, volume, leaf)
	}
}

// meeting is one way to come upon a damaged block. It returns the volume that it used.
type meeting struct {
	inode, index uint64
	meet         func(r *rig, inode uint64) (*Volume, error)
}

func viewing(read func(*Reader, *Inode) error) func(*rig, uint64) (*Volume, error) {
	return func(r *rig, inode uint64) (*Volume, error) {
		return r.Volume(testKey), r.viewFile(r.Volume(testKey), inode, read)
	}
}

func editing(change func(*Tx, *Inode) error) func(*rig, uint64) (*Volume, error) {
	return func(r *rig, inode uint64) (*Volume, error) {
		v := r.Volume(testKey)
		return v, v.Apply(r.append(nil), onInodeNow(inode, change))
	}
}

func onInodeNow(inode uint64, change func(*Tx, *Inode) error) func(*Tx) error {
	return func(tx *Tx) error {
		return onInode(inode, true, func(tx *Tx, in *Inode, _ *Staged) error { return change(tx, in) })(tx, nil)
	}
}

func sending(r *rig, _ uint64) (*Volume, error) {
	pin, err := r.Volume(testKey).Pin()
	must(r.t, err)
	_, err = chunksOf(pin, 0, MaxChunk)
	return pin, err
}

func verifying(r *rig, _ uint64) (*Volume, error) {
	if faults := r.faults(); len(faults) > 0 {
		return r.Volume(testKey), faults[0].Err
	}
	return r.Volume(testKey), nil
}

var meetings = map[string]meeting{
	"read": {testFile, 200, viewing(func(r *Reader, in *Inode) error {
		_, err := r.Read(in, 190*BlockSize+1, make([]byte, 20*BlockSize))
		return err
	})},
	"prepare a write":    {testFile, 200, viewing(func(r *Reader, in *Inode) error { return r.PrepareWrite(in, 199*BlockSize, 5000) })},
	"prepare a truncate": {testFile, 200, viewing(func(r *Reader, in *Inode) error { return r.PrepareTruncate(in, 200*BlockSize+1) })},
	"verify bytes":       {testFile, 300, viewing((*Reader).VerifyBytes)},
	"verify a table":     {testTable, 2, viewing((*Reader).VerifyTable)},
	"scan": {testTable, 2, viewing(func(r *Reader, in *Inode) error {
		return r.Scan(in, 0, math.MaxUint64, func(uint64, []byte) bool { return true })
	})},
	"write":         {testFile, 200, editing(func(tx *Tx, in *Inode) error { return tx.Write(in, 199*BlockSize, noise(2, 5000)) })},
	"truncate":      {testFile, 200, editing(func(tx *Tx, in *Inode) error { return tx.Truncate(in, 200*BlockSize+1) })},
	"put":           {testTable, 2, editing(func(tx *Tx, in *Inode) error { return tx.Put(in, 0, nil) })},
	"delete":        {testTable, 0, editing(func(tx *Tx, in *Inode) error { return tx.Delete(in, 0) })},
	"send data":     {testFile, 200, sending},
	"send a table":  {testTable, 2, sending},
	"verify data":   {testFile, 200, verifying},
	"verify a node": {testTable, 2, verifying},
}

func TestDamagedLeavesAreNamedAndMended(t *testing.T) {
	healthy, buf := filled(t, 2).Volume(testKey), make([]byte, BlockSize) // its table is still dirty
	for name, m := range meetings {
		t.Run(name, func(t *testing.T) {
			r := filled(t, 1)
			r.cold()
			above, p := r.pointerAt(m.inode, m.index, 1), r.pointerAt(m.inode, m.index, 0)
			leaf := Leaf{m.inode, m.index, p.sum}
			r.rot(p)
			v, err := m.meet(r, m.inode)
			wantDamage(t, err, p, v.key, &leaf)
			_, err = v.ReadLeaf(leaf, buf)
			wantDamage(t, err, p, v.key, &leaf)

			if found, err := healthy.ReadLeaf(leaf, buf); !found || err != nil {
				t.Fatalf("the other copy lacks the leaf (error %v)", err)
			}
			must(t, errors.Join(v.Mend(leaf, buf), v.Mend(leaf, buf)))
			if n := r.Stats().MendedBlocks; n != 1 {
				t.Errorf("%d blocks were mended, want 1", n)
			}
			r.cutPower()
			r.open()
			r.verify()

			r.rot(above)
			v, err = m.meet(r, m.inode)
			wantDamage(t, err, above, v.key, nil)
		})
	}
}

func TestMendWritesOnlyWhatBelongsThere(t *testing.T) {
	r, buf := filled(t, 1), make([]byte, BlockSize)
	r.cold()
	v, p, old := r.Volume(testKey), r.pointerAt(testFile, 0, 0), noise(1, BlockSize)
	leaf := Leaf{testFile, 0, p.sum}
	r.rot(p)
	for _, wrong := range [][]byte{nil, old[:100], noise(2, BlockSize)} {
		wantText(t, v.Mend(leaf, wrong), "wrong checksum")
	}
	r.write(0, noise(3, BlockSize))
	for _, state := range []string{"dirty", "clean"} {
		for _, l := range []Leaf{leaf, {testFile, math.MaxUint64, p.sum}, {math.MaxUint64, 0, p.sum}, {testFile, 5000, 0}} {
			if found, err := v.ReadLeaf(l, buf); found || err != nil {
				t.Errorf("%s: leaf %v was found (error %v)", state, l, err)
			}
		}
		written := r.Stats().Written
		must(t, errors.Join(v.Mend(leaf, old), v.Mend(Leaf{testFile, 0, xxh3.Hash(noise(3, BlockSize))}, noise(3, BlockSize))))
		if r.Stats().Written != written {
			t.Errorf("%s: a leaf that was replaced or sound has been written", state)
		}
		must(t, r.Checkpoint())
	}
	r.verify()
}

func TestACopyWithDamagedPointersIsRebuiltWithoutALeak(t *testing.T) {
	for name, target := range map[string]func(*rig) pointer{
		"level 1":         func(r *rig) pointer { return r.pointerAt(testFile, 200, 1) },
		"level 2":         func(r *rig) pointer { return r.pointerAt(testFile, 200, 2) },
		"a table's top":   func(r *rig) pointer { return r.pointerAt(testTable, 0, 1) },
		"block of inodes": func(r *rig) pointer { return r.Volume(testKey).root.inodes },
	} {
		t.Run(name, func(t *testing.T) {
			r, ctx := filled(t, 1), context.Background()
			r.cold()
			p := target(r)
			r.rot(p)
			_, err := r.Reclaim(ctx)
			wantDamage(t, err, p, testKey, nil)

			pin, _ := transferAll(t, r, filled(t, 2), true)
			r.reapAll()
			if r.cold(); !r.Leaked() || len(r.faults()) == 0 {
				t.Fatal("the leak is not known after a restart")
			}
			freed, err := r.Reclaim(ctx)
			if must(t, err); freed < p.count {
				t.Errorf("%d blocks were freed, of at least %d", freed, p.count)
			}
			if r.cold(); r.Leaked() {
				t.Error("it is still leaking")
			}
			wantSame(t, r.Volume(testKey), pin)
			must(t, r.DestroyVolume(r.Volume(testKey)))
			r.wantEmpty()
		})
	}
}

// eventful is a context whose checks let something happen in the middle of a call.
type eventful struct {
	context.Context
	check func() error
}

func (e eventful) Err() error { return e.check() }

// The lost parent shares blocks with a snapshot, which goes at each moment of a
// reclaim in turn. Or the reclaim is cut short there, and done again.
func TestReclaimWhileSharedBlocksGo(t *testing.T) {
	snapshot := VolumeKey{testKey.ID, 1}
	for moment, reached := 0, true; reached; moment += 7 {
		for _, interrupt := range []bool{false, true} {
			t.Run(fmt.Sprint(moment, interrupt), func(t *testing.T) {
				r := filled(t, 1)
				r.apply(func(tx *Tx) error { return tx.Snapshot(snapshot) })
				r.write(0, noise(2, 100*BlockSize))
				r.cold()
				r.rot(r.pointerAt(testFile, 0, 2))
				r.edit(nil, func(tx *Tx, in *Inode) error { return tx.FreeInode(in) })
				checks := 0
				_, err := r.reclaim(eventful{context.Background(), func() error {
					if checks++; checks <= moment {
						return nil
					} else if interrupt {
						return context.Canceled
					} else if v := r.Volume(snapshot); v != nil {
						must(t, r.DestroyVolume(v))
						r.reapAll()
					}
					return nil
				}}, 128)
				if reached = checks > moment; reached && interrupt {
					if !errors.Is(err, context.Canceled) || !r.Leaked() {
						t.Fatalf("an interrupted reclaim gave %v, and leaked is %t", err, r.Leaked())
					}
					_, err = r.Reclaim(context.Background())
				}
				must(t, err)
				r.verify()
				if v := r.Volume(snapshot); v != nil {
					if got, err := r.read(v, testFile, 2*mib); err != nil || !bytes.Equal(got, noise(1, 300*BlockSize+10)) {
						t.Errorf("the snapshot has changed (error %v)", err)
					}
				}
				for _, v := range r.Volumes() {
					must(t, r.DestroyVolume(v))
				}
				r.wantEmpty()
			})
		}
	}
}

func TestReclaimRefusesMissingCounts(t *testing.T) {
	r := filled(t, 1)
	r.edit(nil, func(tx *Tx, in *Inode) error {
		twin, err := tx.NewInode(testFile + 1)
		if err == nil {
			twin.data, twin.size = in.data, in.size
		}
		return err
	})
	if _, err := r.Reclaim(context.Background()); !errors.Is(err, errUncounted) {
		t.Errorf("got %v", err)
	}
}
