package wafl

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"
)

// changeRange invents a change for TestCopiesCatchUpByDifference.
func (g *group) changeRange(offset, other uint64, shareable bool) func(*Tx, *Inode, *Staged) error {
	choice, length, at := g.rng.IntN(3), g.rng.Uint64N(g.oneOf(9000, mib, 2*mib)), g.rng.Uint64N(4)*BlockSize
	return func(tx *Tx, in *Inode, _ *Staged) error {
		switch {
		case choice == 0:
			return tx.Allocate(in, offset, length, Comb{Period: 64, Start: 16, Width: 4})
		case choice == 1 && shareable:
			var from Inode
			if err := tx.Inode(other, &from); err != nil {
				return err
			}
			return tx.ShareRange(in, offset/BlockSize*BlockSize, &from, at, min(length, mib))
		default:
			return tx.Punch(in, offset, length)
		}
	}
}

func (r *rig) seekFrom(offset uint64, c Comb, data bool) (found uint64) {
	r.t.Helper()
	must(r.t, r.viewFile(r.Volume(testKey), testFile, func(reader *Reader, in *Inode) (err error) {
		found, err = reader.Seek(in, offset, c, data)
		return err
	}))
	return found
}

func TestRangesAgainstAModel(t *testing.T) {
	const blocks = 700
	for seed, comb := range []Comb{{}, {Period: 48, Start: 16, Width: 16}, {Period: 512, Width: 256}} {
		t.Run(fmt.Sprint(comb), func(t *testing.T) {
			r := newRig(t, uint64(seed), 64*mib)
			want, stored := make([]byte, blocks*BlockSize), make([]bool, blocks)
			holds := func(block int) bool {
				return comb.Period == 0 || uint64(block)%comb.Period >= comb.Start && uint64(block)%comb.Period < comb.Start+comb.Width
			}
			r.edit(nil, func(tx *Tx, in *Inode) error { return tx.Truncate(in, blocks*BlockSize) })
			for step := range 150 {
				offset := inlineSize + r.rng.IntN(len(want)-inlineSize)
				length := 1 + r.rng.IntN(min(len(want)-offset, []int{100, 30000, len(want)}[r.rng.IntN(3)]))
				first, last := offset/BlockSize, (offset+length-1)/BlockSize
				switch choice := r.rng.IntN(5); {
				case choice == 0:
					r.edit(nil, func(tx *Tx, in *Inode) error { return tx.Allocate(in, uint64(offset), uint64(length), comb) })
					for b := first; b <= last; b++ {
						stored[b] = holds(b)
					}
				case choice == 1:
					r.edit(nil, func(tx *Tx, in *Inode) error { return tx.Punch(in, uint64(offset), uint64(length)) })
					clear(want[offset : offset+length])
					clear(stored[(offset+BlockSize-1)/BlockSize : max((offset+length)/BlockSize, (offset+BlockSize-1)/BlockSize)])
				case choice == 2 && comb.Period == 0:
					n := min(last-first+1, 200)
					from := r.rng.IntN(blocks - n + 1)
					r.edit(nil, func(tx *Tx, in *Inode) error {
						return tx.ShareRange(in, uint64(first*BlockSize), new(*in), uint64(from*BlockSize), uint64(n*BlockSize))
					})
					copy(want[first*BlockSize:], want[from*BlockSize:(from+n)*BlockSize])
					copy(stored[first:], stored[from:from+n])
				default:
					for b := first; b <= min(last, first+40); b++ {
						if holds(b) {
							stored[b] = true
							copy(want[b*BlockSize:], noise(r.rng.Uint64(), BlockSize))
							r.write(uint64(b*BlockSize), want[b*BlockSize:][:BlockSize])
						}
					}
				}
				if step%25 == 24 {
					r.cold()
					r.verify()
				}
				if got, err := r.read(r.Volume(testKey), testFile, len(want)); err != nil || !bytes.Equal(got, want) {
					t.Fatalf("step %d: the bytes differ: %v", step, err)
				}
				for _, data := range []bool{false, true} {
					b := first
					for b < blocks && (!holds(b) || stored[b] != data) {
						b++
					}
					if got := min(r.seekFrom(uint64(offset), comb, data), blocks*BlockSize); got != uint64(max(offset, b*BlockSize)) {
						t.Fatalf("step %d: from %d, data=%t is at %d, and should be in block %d", step, offset, data, got, b)
					}
				}
			}
			must(t, r.DestroyVolume(r.Volume(testKey)))
			r.wantEmpty()
		})
	}
}

func TestAllocatingTakesAlmostNoSpaceOrReading(t *testing.T) {
	const size = 64 << 30
	r, comb := newRig(t, 1, 32*mib), Comb{Period: 768, Start: 256, Width: 256}
	before := r.trees.parents.count
	r.edit(nil, func(tx *Tx, in *Inode) error { return tx.Allocate(in, 0, size, comb) })
	r.cold()
	reads := r.disk.Reads()
	hole := r.seekFrom(0, comb, false)
	if took, read := r.trees.parents.count-before, r.disk.Reads()-reads; took > allocateBlocks || read > 16 || hole < size || hole > size+3*mib {
		t.Errorf("it took %d blocks, and %d reads to find a hole at %d", took, read, hole)
	}
	r.write(mib, noise(1, mib))
	if got, err := r.read(r.Volume(testKey), testFile, 5*mib); err != nil || !bytes.Equal(got, slices.Concat(make([]byte, mib), noise(1, mib), make([]byte, 3*mib))) {
		t.Errorf("a write shows elsewhere, or not at all: %v", err)
	}
	r.verify()
}

func TestAllocatingAmongScatteredBlocksIsBounded(t *testing.T) {
	r := newRig(t, 1, 32*mib)
	for i := range uint64(2 * allocateBlocks) {
		r.write(i*mib, noise(i, BlockSize))
	}
	err := r.Volume(testKey).Apply(r.append(nil), func(tx *Tx) error {
		return onInode(testFile, true, func(tx *Tx, in *Inode, _ *Staged) error { return tx.Allocate(in, 0, 1<<30, Comb{}) })(tx, nil)
	})
	if !errors.Is(err, ErrTooMuch) {
		t.Errorf("it gave %v", err)
	}
}

func TestACopyThatCatchesUpSharesClonesAndZeros(t *testing.T) {
	const size = 8 * mib
	from, to := newRig(t, 1, 64*mib), newRig(t, 2, 64*mib)
	from.write(0, noise(1, size))
	transferAll(t, to, from, true)
	clone := func(tx *Tx, in *Inode, _ *Staged) error {
		var original Inode
		return errors.Join(tx.Inode(testFile, &original), tx.CloneData(in, &original))
	}
	from.apply(func(tx *Tx) error { return onInode(20, false, clone)(tx, nil) })
	from.edit(nil, func(tx *Tx, in *Inode) error { return tx.Allocate(in, 0, 2*size, Comb{}) })
	before := to.trees.parents.count
	pin, _ := transferAll(t, to, from, false)
	wantSame(t, to.Volume(testKey), pin)
	to.reapAll()
	if to.verify(); (to.trees.parents.count-before)*BlockSize > size/16 {
		t.Errorf("the copy took %d blocks", to.trees.parents.count-before)
	}
}
