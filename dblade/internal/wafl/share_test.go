package wafl

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
)

// contents is the model of a volume. Its byte slices are never changed, so a clone of the map is a snapshot.
type contents map[uint64][]byte

// sharing makes random changes to volumes that share blocks in every way.
type sharing struct {
	*rig
	model   map[VolumeKey]contents
	changes map[uint64]func(*Record) // by log index, for replay
	nextKey uint64
}

var errChangedMind = errors.New("changed my mind")

func (s *sharing) pick(writable bool) VolumeKey {
	keys := slices.SortedFunc(maps.Keys(s.model), VolumeKey.compare)
	if writable {
		keys = slices.DeleteFunc(keys, func(k VolumeKey) bool { return k.Snapshot != 0 })
	}
	return keys[s.rng.IntN(len(keys))]
}

// anyInode spreads a few files over several blocks and levels of the inode file.
func (s *sharing) anyInode() uint64 {
	return []uint64{1, 2, 3, 9, 10, 2000, 300000, Foreign + 2, Foreign + 5000}[s.rng.IntN(9)]
}

// log appends a change and applies it. One in ten is first made and undone.
func (s *sharing) log(key VolumeKey, data *Staged, change func(*Tx, *Record) error) {
	undone := s.rng.IntN(10) == 0
	record := s.append(data)
	s.changes[record.Index] = func(record *Record) {
		if undone {
			err := s.Volume(key).Apply(record, func(tx *Tx) error { return errors.Join(change(tx, record), errChangedMind) })
			if !errors.Is(err, errChangedMind) {
				s.t.Fatalf("an undone change gave %v", err)
			}
		}
		must(s.t, s.Volume(key).Apply(record, func(tx *Tx) error { return change(tx, record) }))
	}
	s.changes[record.Index](record)
}

func (s *sharing) logFile(key VolumeKey, inode uint64, data *Staged, change func(*Tx, *Inode, *Record) error) {
	_, exists := s.model[key][inode]
	s.log(key, data, func(tx *Tx, record *Record) error {
		in, err := tx.openInode(inode, !exists)
		if err != nil {
			return err
		}
		return change(tx, in, record)
	})
}

func resized(data []byte, size int) []byte {
	fresh := make([]byte, size)
	copy(fresh, data)
	return fresh
}

func (s *sharing) changeFile() {
	key, inode, other := s.pick(true), s.anyInode(), s.anyInode()
	files, offset := s.model[key], s.rng.IntN([]int{100, 20000, mib}[s.rng.IntN(3)])
	_, otherExists := files[other]
	switch n := s.rng.IntN(10); {
	case n == 0:
		s.logFile(key, inode, nil, func(tx *Tx, in *Inode, _ *Record) error { return tx.FreeInode(in) })
		delete(files, inode)
	case n == 1:
		offset *= s.rng.IntN(2)
		s.logFile(key, inode, nil, func(tx *Tx, in *Inode, _ *Record) error { return tx.Truncate(in, uint64(offset)) })
		files[inode] = resized(files[inode], offset)
	case n == 2 && otherExists && other != inode:
		s.logFile(key, inode, nil, func(tx *Tx, in *Inode, _ *Record) error {
			var from Inode
			if err := tx.Inode(other, &from); err != nil {
				return err
			}
			return tx.CloneData(in, &from)
		})
		files[inode] = files[other]
	default:
		data := noise(s.index, 1+s.rng.IntN([]int{50, 9000, 200000}[s.rng.IntN(3)]))
		staged, err := s.Stage(uint64(offset), data)
		must(s.t, err)
		s.logFile(key, inode, staged, func(tx *Tx, in *Inode, r *Record) error { return tx.WriteStaged(in, uint64(offset), r.Data) })
		files[inode] = resized(files[inode], max(len(files[inode]), offset+len(data)))
		copy(files[inode][offset:], data)
	}
}

func (s *sharing) changeVolumes() {
	key, other := s.pick(true), s.pick(false)
	s.nextKey++
	switch n := s.rng.IntN(6); {
	case len(s.model) > 6 && other != key && other != testKey:
		s.log(key, nil, func(tx *Tx, _ *Record) error { return tx.Destroy(tx.agg.volumes[other]) })
		delete(s.model, other)
	case n == 0:
		clone, from := VolumeKey{ID: 1 + s.nextKey}, s.Volume(other)
		_, err := s.CreateVolume(clone, Position{Index: s.index}, func(tx *Tx) error { return tx.Restore(from, 0, 0) })
		must(s.t, errors.Join(err, s.Checkpoint()))
		s.model[clone] = maps.Clone(s.model[other])
	case n == 1:
		s.log(key, nil, func(tx *Tx, _ *Record) error { return tx.Restore(tx.agg.volumes[other], 0, 0) })
		s.model[key] = maps.Clone(s.model[other])
	default:
		snapshot := VolumeKey{key.ID, s.nextKey}
		s.log(key, nil, func(tx *Tx, _ *Record) error { return tx.Snapshot(snapshot) })
		s.model[snapshot] = maps.Clone(s.model[key])
	}
}

func (s *sharing) compare() {
	if len(s.Volumes()) != len(s.model) {
		s.t.Fatalf("there are %d volumes, want %d", len(s.Volumes()), len(s.model))
	}
	for key, files := range s.model {
		for inode, want := range files {
			got, err := s.read(s.Volume(key), inode, len(want)+1)
			if err != nil || !bytes.Equal(got, want) {
				s.t.Fatalf("volume %v, inode %d: wrong data (error %v)", key, inode, err)
			}
			must(s.t, s.viewFile(s.Volume(key), inode, (*Reader).VerifyBytes))
		}
		must(s.t, s.Volume(key).View(true, func(r *Reader) error {
			var sum, own uint64
			for inode := range files {
				if inode < Foreign {
					own++
				}
			}
			err := r.EachInode(func(in *Inode) error { sum += InodeBytes + in.Blocks()*BlockSize; return nil })
			if inodes, used := r.Usage(); err == nil && (inodes != own || used != sum) {
				return fmt.Errorf("volume %v counts %d inodes and %d bytes, want %d and %d", key, inodes, used, own, sum)
			}
			return err
		}))
	}
}

func TestSharedRootsUnderCrashes(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			s := &sharing{rig: newRig(t, seed, 1<<30), model: map[VolumeKey]contents{testKey: {testFile: nil}}, changes: map[uint64]func(*Record){}}
			for range 600 {
				switch n := s.rng.IntN(100); {
				case n < 70:
					s.changeFile()
				case n < 85:
					s.changeVolumes()
				case n < 92:
					_, err := s.Reap()
					must(t, err)
				case n < 94:
					s.verify()
				case n < 97:
					s.compare()
				default:
					s.cutPower()
					for _, record := range s.open() {
						s.changes[record.Index](record)
					}
				}
			}
			s.compare()
			for _, v := range s.Volumes() {
				must(t, s.DestroyVolume(v))
			}
			s.wantEmpty()
		})
	}
}

func TestSnapshotCostsNothingUntilAChange(t *testing.T) {
	r := newRig(t, 1, 1<<30)
	r.write(0, noise(1, 16*mib))
	must(t, r.Checkpoint())
	before, taken := r.Stats().Used, r.index+1
	for n := range uint64(300) {
		must(t, r.Volume(testKey).Apply(r.append(nil), func(tx *Tx) error { return tx.Snapshot(VolumeKey{testKey.ID, n + 1}) }))
	}
	r.write(5*mib, noise(2, BlockSize))
	r.cold()
	if grew := r.Stats().Used - before; grew > 300*volumeSize+8*BlockSize {
		t.Errorf("300 snapshots and one changed block took %d bytes", grew)
	}

	budget := 100
	changed, err := r.pinned().Weigh(taken, &budget)
	if err != nil || changed != 2*BlockSize || budget != 97 {
		t.Errorf("a block and its inode weigh %d bytes, and took %d of the budget (error %v)", changed, 100-budget, err)
	}
	r.verify()
}

func TestManySnapshotsSlowNothingDown(t *testing.T) {
	const size, many = 4 * mib, 10_000
	r := newRig(t, 1, 1<<30)
	r.write(0, noise(1, size))
	var taken uint64
	change := func() {
		taken++
		data := noise(taken, BlockSize)
		must(t, r.transact(r.Volume(testKey), nil, func(tx *Tx) error { // the log would only take time
			tx.birth = r.index + taken
			in, err := tx.Edit(testFile)
			if err == nil {
				err = tx.Write(in, taken*BlockSize%size, data)
			}
			if err != nil {
				return err
			}
			return tx.Snapshot(VolumeKey{testKey.ID, taken})
		}))
	}
	// cost is the blocks that a write, a snapshot and a consistency point read and write, from an empty cache.
	cost := func() uint64 {
		r.cold()
		before := r.Stats()
		change()
		must(t, r.Checkpoint())
		return (r.Stats().Read + r.Stats().Written - before.Read - before.Written) / BlockSize
	}
	change()
	few := cost()
	for taken < many {
		change()
	}
	// The volume table has 625 leaves and two more levels, and each block on a path may be in another leaf of the block map.
	if got := cost(); got > 2*few {
		t.Errorf("it took %d blocks beside two snapshots, and %d beside %d", few, got, many)
	}

	image, err := r.Image()
	must(t, err)
	blocks, err := image.Verify(t.Context(), testKey.ID, func(f Fault) { t.Errorf("%+v", f) })
	if image.Release(); err != nil || blocks != r.trees.parents.count {
		t.Errorf("a check read %d blocks of %d (error %v)", blocks, r.trees.parents.count, err)
	}
	all := r.Volumes()
	for _, i := range r.rng.Perm(len(all)) {
		must(t, r.DestroyVolume(all[i]))
	}
	r.wantEmpty()
}
