package wafl

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
)

// putXattr replaces whatever is in a slot. A nil value leaves it free.
func putXattr(slot uint16, value []byte) func(*Tx, *Inode) error {
	return func(tx *Tx, in *Inode) error {
		all, err := tx.Xattrs(in)
		if i := slices.IndexFunc(all, func(x Xattr) bool { return x.Slot == slot }); err == nil && i >= 0 {
			err = tx.RemoveXattr(in, &all[i])
		}
		if err != nil || value == nil {
			return err
		}
		return tx.AddXattr(in, slot, fmt.Append(nil, "n", slot), value)
	}
}

func (g *group) changeXattr() func(*Tx, *Inode, *Staged) error {
	value := noise(g.rng.Uint64(), g.rng.IntN(int(g.oneOf(20, 200, 3000, 65537))))
	if g.rng.IntN(3) == 0 {
		value = nil
	}
	change := putXattr(uint16(1+g.rng.IntN(3)), value)
	return func(tx *Tx, in *Inode, _ *Staged) error { return change(tx, in) }
}

func (r *rig) wantXattrs(v *Volume, want map[uint16][]byte) (in Inode) {
	r.t.Helper()
	must(r.t, r.viewFile(v, testFile, func(reader *Reader, found *Inode) error {
		in = *found
		all, err := reader.Xattrs(found)
		if err == nil && len(all) != len(want) {
			err = fmt.Errorf("%d attributes, want %d", len(all), len(want))
		}
		for i := 0; i < len(all) && err == nil; i++ {
			var value []byte
			if value, err = reader.AppendXattr(nil, found, &all[i]); err == nil && !bytes.Equal(value, want[all[i].Slot]) {
				err = fmt.Errorf("slot %d has the wrong value", all[i].Slot)
			}
		}
		return errors.Join(err, reader.VerifyXattrs(found), reader.VerifyBytes(found))
	}))
	return in
}

func TestSmallXattrsAndSmallDataShareTheInode(t *testing.T) {
	const overhead = recordHeader + len("n1")
	for _, c := range []struct {
		value                   int
		dataFirst               bool
		dataBlocks, xattrBlocks uint64
	}{
		{spareSize - overhead, true, 0, 0},
		{spareSize - overhead, false, 0, 0},
		{spareSize - overhead + 1, true, 0, 1},
		{spareSize - overhead + 1, false, 1, 0},
		{spareSize + inlineSize - overhead, false, 1, 0},
		{spareSize + inlineSize - overhead + 1, false, 0, 1},
	} {
		r, data, value := newRig(t, 1, 64*mib), noise(1, inlineSize), noise(2, c.value)
		if c.dataFirst {
			r.write(0, data)
		}
		if r.edit(nil, putXattr(1, value)); !c.dataFirst {
			r.write(0, data)
		}
		r.cold()
		in := r.wantXattrs(r.Volume(testKey), map[uint16][]byte{1: value})
		got, err := r.read(r.Volume(testKey), testFile, BlockSize)
		if err != nil || !bytes.Equal(got, data) || in.Blocks() != c.dataBlocks || in.XattrBlocks() != c.xattrBlocks {
			t.Errorf("%+v: %d blocks of data, %d of attributes, error %v", c, in.Blocks(), in.XattrBlocks(), err)
		}
	}
}

func TestClonedInlineDataYieldsToXattrs(t *testing.T) {
	r, value := newRig(t, 1, 64*mib), noise(2, 100)
	r.edit(nil, putXattr(1, value))
	r.edit(nil, func(tx *Tx, in *Inode) error {
		from, err := tx.NewInode(testFile + 1)
		if err != nil {
			return err
		}
		return errors.Join(tx.Write(from, 0, []byte("small")), tx.CloneData(in, from))
	})
	r.wantXattrs(r.Volume(testKey), map[uint16][]byte{1: value})
	if got, err := r.read(r.Volume(testKey), testFile, 10); err != nil || string(got) != "small" {
		t.Errorf("read %q, %v", got, err)
	}
}

func TestASnapshotKeepsXattrsAndIsMeasuredWithThem(t *testing.T) {
	r, key := newRig(t, 1, 64*mib), VolumeKey{testKey.ID, 1}
	old := map[uint16][]byte{1: noise(1, 64<<10), 2: {}, 3: noise(3, 5000)}
	for slot, value := range old {
		r.edit(nil, putXattr(slot, value))
	}
	r.apply(func(tx *Tx) error { return tx.Snapshot(key) })
	r.edit(nil, putXattr(1, nil))
	r.edit(nil, putXattr(3, []byte("new")))
	r.cold()
	r.reapAll()
	kept := r.wantXattrs(r.Volume(key), old)
	live := r.wantXattrs(r.Volume(testKey), map[uint16][]byte{2: {}, 3: []byte("new")})
	// Beside the table it has one indirect block, and one of inodes.
	if held, err := r.Volume(key).Exclusive(context.Background()); err != nil || held != (kept.XattrBlocks()+2)*BlockSize || live.XattrBlocks() != 0 {
		t.Errorf("the snapshot alone holds %d bytes for %d blocks, and the file %d blocks (%v)", held, kept.XattrBlocks(), live.XattrBlocks(), err)
	}
	r.apply(func(tx *Tx) error { return tx.Restore(tx.Volume(key), 0, 0) })
	r.wantXattrs(r.Volume(testKey), old)
	r.edit(nil, func(tx *Tx, in *Inode) error { return tx.FreeInode(in) })
	must(t, r.Volume(testKey).View(true, func(reader *Reader) error {
		if _, used := reader.Usage(); used != 0 {
			t.Errorf("%d bytes are used without a file", used)
		}
		return nil
	}))
	must(t, errors.Join(r.DestroyVolume(r.Volume(key)), r.DestroyVolume(r.Volume(testKey))))
	r.wantEmpty()
}

func TestADamagedXattrIsMendedFromAnotherCopy(t *testing.T) {
	value := noise(1, 20000)
	for name, meet := range map[string]func(*rig, uint64) (*Volume, error){
		"read": viewing((*Reader).VerifyXattrs), "change": editing(putXattr(1, nil)), "send": sending, "verify": verifying,
	} {
		t.Run(name, func(t *testing.T) {
			r, other := newRig(t, 1, 64*mib), newRig(t, 2, 64*mib)
			for _, each := range []*rig{r, other} {
				each.write(0, noise(2, 5*BlockSize)) // with leaves at the same indexes
				each.edit(nil, putXattr(1, value))
				each.cold()
			}
			in := r.wantXattrs(r.Volume(testKey), map[uint16][]byte{1: value})
			p, err := (&Reader{agg: r.Aggregate, onMiss: fetchMiss}).find(&in.xattrs, 3, 0)
			must(t, err)
			r.rot(p)
			v, err := meet(r, testFile)
			leaf, buf := Leaf{testFile, xattrLeaves + 3, p.sum}, make([]byte, BlockSize)
			wantDamage(t, err, p, v.key, &leaf)
			if found, err := other.Volume(testKey).ReadLeaf(leaf, buf); err != nil || !found {
				t.Fatalf("the other copy: found %t, %v", found, err)
			}
			must(t, v.Mend(leaf, buf))
			r.wantXattrs(r.Volume(testKey), map[uint16][]byte{1: value})
			r.verify()
		})
	}
}

func TestVerifyXattrsFindsWhatIsWrong(t *testing.T) {
	first, _ := (&Xattr{Slot: 1}).pieces()
	inTable := func(change func(*Tx, *Inode) error) func(*Tx, *Inode) error {
		return func(tx *Tx, in *Inode) error {
			table := in.xattrTable()
			defer func() { in.xattrs = table.data }()
			return change(tx, table)
		}
	}
	for want, spoil := range map[string]func(*Tx, *Inode) error{
		"should have":  inTable(func(tx *Tx, table *Inode) error { return tx.Delete(table, first+1) }),
		"pieces of no": inTable(func(tx *Tx, table *Inode) error { return tx.Put(table, first+maxPieces, nil) }),
		"of another":   func(tx *Tx, in *Inode) error { return tx.AddXattr(in, 2, []byte("n1"), nil) },
		"malformed":    func(_ *Tx, in *Inode) error { in.small.used = 1; return nil },
	} {
		r := newRig(t, 1, 64*mib)
		r.edit(nil, putXattr(1, noise(1, 3000)))
		r.edit(nil, spoil)
		if err := r.viewFile(r.Volume(testKey), testFile, (*Reader).VerifyXattrs); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
