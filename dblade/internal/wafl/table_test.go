package wafl

import (
	"bytes"
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

func (r *rig) compareTable(model map[uint64][]byte) (blocks uint64) {
	r.t.Helper()
	keys := slices.Sorted(maps.Keys(model))
	first := r.rng.Uint64() >> r.rng.IntN(64)
	at, _ := slices.BinarySearch(keys, first)
	must(r.t, r.viewFile(r.Volume(testKey), testFile, func(reader *Reader, in *Inode) error {
		var got []uint64
		err := reader.Scan(in, first, math.MaxUint64, func(key uint64, value []byte) bool {
			got = append(got, key)
			return bytes.Equal(value, model[key])
		})
		if err != nil {
			return err
		}
		if !slices.Equal(got, keys[at:]) {
			return fmt.Errorf("a scan from %d gave %d right entries, want %d", first, len(got), len(keys)-at)
		}
		blocks = in.Blocks()
		return reader.VerifyTable(in)
	}))
	return blocks
}

func TestTableGrowsAndShrinks(t *testing.T) {
	for name, c := range map[string]struct {
		entries, maxValue int
		key               func(r *rig, n int) uint64
		deleteInOrder     bool
	}{
		"hashed":       {20000, 60, func(r *rig, _ int) uint64 { return r.rng.Uint64() }, false},
		"ascending":    {20000, 200, func(_ *rig, n int) uint64 { return uint64(n) }, true},
		"descending":   {5000, 200, func(_ *rig, n int) uint64 { return math.MaxUint64 - uint64(n) }, false},
		"three levels": {4000, MaxValue, func(r *rig, _ int) uint64 { return r.rng.Uint64N(6000) }, true},
	} {
		t.Run(name, func(t *testing.T) {
			const batch = 50
			r, model := newRig(t, 1, 1<<30), map[uint64][]byte{}
			for n := 0; n < c.entries; n += batch {
				added := map[uint64][]byte{}
				for i := range batch {
					added[c.key(r, n+i)] = noise(uint64(n+i), r.rng.IntN(c.maxValue+1))
				}
				r.edit(nil, func(tx *Tx, in *Inode) (err error) {
					for _, key := range slices.Sorted(maps.Keys(added)) {
						if err := tx.Put(in, key, added[key]); err != nil {
							return err
						}
					}
					return nil
				})
				maps.Copy(model, added)
			}
			r.cold()
			full, keys := r.compareTable(model), slices.Sorted(maps.Keys(model))
			if !c.deleteInOrder {
				r.rng.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
			}
			for n, some := range slices.Collect(slices.Chunk(keys, batch)) {
				r.edit(nil, func(tx *Tx, in *Inode) error {
					for _, key := range some {
						if err := tx.Delete(in, key); err != nil {
							return err
						}
						delete(model, key)
					}
					return nil
				})
				if n%10 != 0 && len(model) > 0 {
					continue
				}
				if blocks := r.compareTable(model); blocks > 5*full*uint64(len(model)+batch)/uint64(len(keys))+3 || len(model) == 0 && blocks > 0 {
					t.Fatalf("%d of %d entries still take %d of %d blocks", len(model), len(keys), blocks, full)
				}
			}
			r.verify()
		})
	}
}

// With an empty cache a transaction is cut short at each block that it needs, and tried again.
func TestTableChangesSurviveAMissAtEveryRead(t *testing.T) {
	const entries = 1500 // three levels, and more nodes than one indirect block holds
	r, model := newRig(t, 1, 1<<30), map[uint64][]byte{}
	change := func(change func(*Tx, *Inode) error) {
		must(t, r.Checkpoint())
		for addr := range disk.Addr(r.space.blocks) {
			r.cache.Drop(addr)
		}
		r.edit(nil, change)
	}
	for len(model) < entries {
		key, value := r.rng.Uint64(), noise(r.index, MaxValue)
		model[key] = value
		change(func(tx *Tx, in *Inode) error { return tx.Put(in, key, value) })
	}
	r.compareTable(model)
	for n, key := range slices.Sorted(maps.Keys(model)) {
		change(func(tx *Tx, in *Inode) error { return tx.Delete(in, key) })
		if delete(model, key); n%20 == 0 {
			r.compareTable(model)
		}
	}
	r.verify()
}

func TestAnIgnoredErrorCannotCommit(t *testing.T) {
	r, data := newRig(t, 1, 64*mib), noise(1, 3*BlockSize)
	r.write(0, data)
	r.cold()
	r.edit(nil, func(tx *Tx, in *Inode) error {
		_ = tx.Write(in, BlockSize-1, []byte("xy"))
		return nil
	})
	copy(data[BlockSize-1:], "xy")
	if got, err := r.read(r.Volume(testKey), testFile, mib); err != nil || !bytes.Equal(got, data) {
		t.Errorf("the write was cut short (error %v)", err)
	}
}
