package wafl

import (
	"errors"
	"slices"
	"testing"
)

func (r *rig) apply(change func(*Tx) error) {
	r.t.Helper()
	must(r.t, r.Volume(testKey).Apply(r.append(nil), change))
}

func TestFirstFreeInodeAmongOwnedNumbers(t *testing.T) {
	for _, share := range []struct{ run, members, me uint64 }{{1, 1, 0}, {1, 3, 1}, {5, 4, 0}, {64, 3, 2}, {3000, 50, 49}} {
		owns := func(n uint64) bool { return n <= testFile || n/share.run%share.members == share.me }
		owned := func(below uint64) uint64 {
			round := share.run * share.members
			n := below/round*share.run + min(share.run, below%round-min(below%round, share.me*share.run))
			for always := range min(below, testFile+1) {
				if always/share.run%share.members != share.me {
					n++
				}
			}
			return n
		}
		r, used := newRig(t, 1, 64*mib), map[uint64]bool{testFile: true}
		var made []uint64
		var want uint64 // nothing below it is free
		for range 1500 {
			if len(made) > 0 && r.rng.IntN(5) == 0 {
				i := r.rng.IntN(len(made))
				r.apply(func(tx *Tx) error {
					in, err := tx.Edit(made[i])
					if err != nil {
						return err
					}
					return tx.FreeInode(in)
				})
				used[made[i]], want = false, min(want, made[i])
				made = slices.Delete(made, i, i+1)
				continue
			}
			for used[want] || !owns(want) {
				want++
			}
			r.apply(func(tx *Tx) error {
				got, err := tx.FirstFreeInodeAmong(owned)
				if err == nil && got != want {
					t.Errorf("%+v: got inode %d, want %d", share, got, want)
				}
				_, refused := tx.NewInode(want)
				return errors.Join(err, refused)
			})
			used[want], made = true, append(made, want)
		}
	}
	if _, err := firstOwned(func(below uint64) uint64 { return min(below, 9) }, 9); !errors.Is(err, errNoInodes) {
		t.Errorf("with no number left the error is %v", err)
	}
}

func TestTheThreeInodeFiles(t *testing.T) {
	r, attributes := newRig(t, 1, 64*mib), Attributes{Verifier: 1<<64 - 1, Generation: 1<<32 - 2, Cut: 1<<64 - 3, Remote: 1<<64 - 4}
	for _, number := range []uint64{Private + 7, Foreign + 7} {
		r.apply(func(tx *Tx) error {
			in, err := tx.NewInode(number)
			if err != nil {
				return err
			}
			in.Attributes = attributes
			return tx.Write(in, 0, noise(1, BlockSize))
		})
	}
	snapshot := VolumeKey{testKey.ID, 1}
	r.apply(func(tx *Tx) error { return tx.Snapshot(snapshot) })
	r.cold()
	for key, want := range map[VolumeKey][]uint64{testKey: {testFile, Foreign + 7, Private + 7}, snapshot: {testFile, Foreign + 7}} {
		var got []uint64
		must(t, r.Volume(key).View(true, func(reader *Reader) error {
			got = nil
			if inodes, bytes := reader.Usage(); inodes != 1 || bytes != 2*InodeBytes+BlockSize {
				t.Errorf("volume %v uses %d inodes and %d bytes", key, inodes, bytes)
			}
			return reader.EachInode(func(in *Inode) error {
				if got = append(got, in.Number); in.Number != testFile && in.Attributes != attributes {
					t.Errorf("inode %#x has attributes %+v", in.Number, in.Attributes)
				}
				return nil
			})
		}))
		if !slices.Equal(got, want) {
			t.Errorf("volume %v has inodes %#x, want %#x", key, got, want)
		}
	}
	r.verify()
}
