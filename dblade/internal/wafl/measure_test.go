package wafl

import (
	"context"
	"testing"
)

// volumeBytes is the space in use, without the aggregate's own files.
func (r *rig) volumeBytes() uint64 {
	r.t.Helper()
	var own uint64
	var count func(*Reader, pointer) error
	count = func(reader *Reader, p pointer) error {
		if p.isHole() {
			return nil
		}
		if own++; p.level == 0 {
			return nil
		}
		b, err := reader.block(&p)
		if err != nil {
			return err
		}
		defer reader.release(b)
		for i := 0; i < fanout && err == nil; i++ {
			err = count(reader, loadPointer(b.Data[i*pointerSize:]))
		}
		return err
	}
	for _, tree := range r.trees.all() {
		must(r.t, count(&Reader{agg: r.Aggregate, onMiss: fetchMiss}, *tree))
	}
	return r.Stats().Used - own*BlockSize
}

func (r *rig) exclusive(key VolumeKey) uint64 {
	r.t.Helper()
	must(r.t, r.Drain(context.Background()))
	bytes, err := r.Volume(key).Exclusive(context.Background())
	must(r.t, err)
	return bytes
}

func (r *rig) snapshotAs(key VolumeKey) {
	r.t.Helper()
	must(r.t, r.Volume(testKey).Apply(r.append(nil), func(tx *Tx) error { return tx.Snapshot(key) }))
}

func TestExclusiveIsWhatDestroyingReturns(t *testing.T) {
	var total uint64
	for seed := range uint64(4) {
		s := &sharing{rig: newRig(t, seed, 1<<30), model: map[VolumeKey]contents{testKey: {testFile: nil}}, changes: map[uint64]func(*Record){}}
		for range 25 {
			for range 20 {
				if s.changeFile(); s.rng.IntN(6) == 0 {
					s.changeVolumes()
				}
			}
			key := s.pick(false)
			if key.Snapshot == 0 {
				continue
			}
			if s.rng.IntN(3) == 0 {
				s.cold()
			}
			promised := s.exclusive(key)
			before := s.volumeBytes()
			must(t, s.DestroyVolume(s.Volume(key)))
			delete(s.model, key)
			s.reapAll()
			if freed := before - s.volumeBytes(); freed != promised {
				t.Fatalf("seed %d: destroying %v freed %d bytes, and %d were promised", seed, key, freed, promised)
			}
			total += promised
		}
	}
	if total < mib {
		t.Fatalf("the snapshots held only %d bytes alone", total)
	}
}

func TestExclusiveCountsOnceWhatASnapshotHoldsSeveralTimes(t *testing.T) {
	r, key := newRig(t, 1, 1<<30), VolumeKey{testKey.ID, 1}
	r.write(0, noise(1, mib))
	for number := uint64(2); number <= 5; number++ {
		r.edit(nil, func(tx *Tx, from *Inode) error {
			to, err := tx.NewInode(number)
			if err != nil {
				return err
			}
			return tx.CloneData(to, from)
		})
	}
	r.snapshotAs(key)
	for number := uint64(1); number <= 5; number++ {
		must(t, r.Volume(testKey).Apply(r.append(nil), func(tx *Tx) error {
			in, err := tx.Edit(number)
			if err != nil {
				return err
			}
			return tx.FreeInode(in)
		}))
		want := uint64(BlockSize) // of inodes
		if number == 5 {
			want += mib + 3*BlockSize
		}
		if got := r.exclusive(key); got != want {
			t.Errorf("with %d of 5 files deleted it holds %d bytes alone, want %d", number, got, want)
		}
	}
}

func TestExclusiveReadsOnlyWhatTheSnapshotHoldsAlone(t *testing.T) {
	r, key := newRig(t, 1, 1<<30), VolumeKey{testKey.ID, 1}
	r.write(0, noise(1, 32*mib))
	r.snapshotAs(key)
	r.write(5*mib, noise(2, BlockSize))
	r.cold()
	before := r.Stats()
	if got := r.exclusive(key); got != 4*BlockSize {
		t.Errorf("it holds %d bytes alone, want a path of 4 blocks", got)
	}
	if after := r.Stats(); after.Read-before.Read > 20*BlockSize || after.Written != before.Written {
		t.Errorf("measuring read %d bytes and wrote %d", after.Read-before.Read, after.Written-before.Written)
	}
}
