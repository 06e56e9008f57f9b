package wafl

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
)

// A record of the volume table.
const (
	volumeVersion = 1
	volumeSize    = 256

	atVolumeID       = 8
	atVolumeSnapshot = 16
	atVolumeIndex    = 24
	atVolumeTerm     = 32
	atVolumeBlocks   = 40
	atVolumeInodes   = 64
	atVolumePrivate  = 96
	atVolumeForeign  = 128
	atVolumeRestored = 160
)

// VolumeKey names a volume, or one of its snapshots.
type VolumeKey struct{ ID, Snapshot uint64 }

func (k VolumeKey) compare(other VolumeKey) int {
	return cmp.Or(cmp.Compare(k.ID, other.ID), cmp.Compare(k.Snapshot, other.Snapshot))
}

// Volume is a set of inodes. A snapshot is a volume that nobody changes.
type Volume struct {
	agg  *Aggregate
	key  VolumeKey
	slot uint64 // in the volume table
	lock *sync.RWMutex

	// These are changed under both Aggregate.mu and lock. The volume table gets
	// the root only at a consistency point.
	root volumeRoot
	gone bool

	pinned   uint64    // the snapshot that it is a pin of, if any
	dirty    bool      // in Aggregate.dirtyVolumes
	transfer *transfer // nil unless it is a draft
}

type volumeRoot struct {
	inodes   pointer
	foreign  pointer // see Foreign
	private  pointer // see Private
	blocks   uint64  // leaves below the inodes that are not private
	applied  Position
	restored Restored
}

// inodeFiles is how many a volume has.
const inodeFiles = 3

// firstInodes is the number of the first inode in each of files.
var firstInodes = [inodeFiles]uint64{0, Foreign, Private}

func (r *volumeRoot) files() [inodeFiles]*pointer {
	return [inodeFiles]*pointer{&r.inodes, &r.foreign, &r.private}
}

func (a *Aggregate) newVolume(key VolumeKey, slot uint64, root volumeRoot) *Volume {
	lock := &a.locks[(key.ID*0x9e3779b97f4a7c15>>32+key.Snapshot)%volumeLocks]
	return &Volume{agg: a, key: key, slot: slot, lock: lock, root: root}
}

// Key returns the volume's name.
func (v *Volume) Key() VolumeKey { return v.key }

func (v *Volume) usable() error {
	switch {
	case v.agg.closed:
		return ErrClosed
	case v.gone:
		return ErrNoVolume
	default:
		return nil
	}
}

func (v *Volume) markDirty() {
	if !v.dirty {
		v.dirty = true
		v.agg.dirtyVolumes = append(v.agg.dirtyVolumes, v)
	}
}

func (v *Volume) forget(locked bool) {
	if !locked {
		v.lock.Lock()
		defer v.lock.Unlock()
	}
	v.gone, v.root = true, volumeRoot{}
	v.agg.listing.Lock()
	defer v.agg.listing.Unlock()
	if v.agg.volumes[v.key] != v {
		return // another has taken its place
	}
	delete(v.agg.volumes, v.key)
	family := v.agg.snapshots[v.key.ID]
	if delete(family, v.key.Snapshot); len(family) == 0 {
		delete(v.agg.snapshots, v.key.ID)
	}
}

func (v *Volume) enlist() {
	v.markDirty()
	v.agg.listing.Lock()
	defer v.agg.listing.Unlock()
	v.agg.list(v)
}

func (a *Aggregate) list(v *Volume) {
	if a.volumes[v.key] = v; v.key.Snapshot == 0 || v.key.Snapshot >= Temporary {
		return
	}
	if a.snapshots[v.key.ID] == nil {
		a.snapshots[v.key.ID] = map[uint64]*Volume{}
	}
	a.snapshots[v.key.ID][v.key.Snapshot] = v
}

// Applied returns the position of the last record applied.
func (r *Reader) Applied() Position { return r.root.applied }

// Applied is Reader.Applied at this moment.
func (v *Volume) Applied() Position {
	v.lock.RLock()
	defer v.lock.RUnlock()
	return v.root.applied
}

// Restored is Reader.Restored at this moment.
func (v *Volume) Restored() Restored {
	v.lock.RLock()
	defer v.lock.RUnlock()
	return v.root.restored
}

// Usage returns the inodes in use, and the bytes that they and their trees take.
// It is the same on every copy: it leaves out indirect blocks and private inodes,
// and counts a shared block in full. Foreign inodes count only in the bytes.
func (r *Reader) Usage() (inodes, bytes uint64) {
	return r.root.inodes.count, (r.root.inodes.count+r.root.foreign.count)*inodeSize + r.root.blocks*BlockSize
}

// Volume returns a volume, or nil.
func (a *Aggregate) Volume(key VolumeKey) *Volume {
	a.listing.RLock()
	defer a.listing.RUnlock()
	return a.volumes[key]
}

// Volume returns another volume, or nil.
func (tx *Tx) Volume(key VolumeKey) *Volume { return tx.agg.volumes[key] }

// Volumes returns all volumes, in order of their keys.
func (a *Aggregate) Volumes() []*Volume {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.SortedFunc(maps.Values(a.volumes), func(v, w *Volume) int { return v.key.compare(w.key) })
}

// Snapshots returns the snapshots with one id, in order of their numbers.
func (a *Aggregate) Snapshots(id uint64) []*Volume {
	a.listing.RLock()
	found := slices.Collect(maps.Values(a.snapshots[id]))
	a.listing.RUnlock()
	slices.SortFunc(found, func(v, w *Volume) int { return v.key.compare(w.key) })
	return found
}

// CreateVolume adds a volume that starts at a position with what fill puts in
// it. It is durable after the next consistency point.
func (a *Aggregate) CreateVolume(key VolumeKey, at Position, fill func(*Tx) error) (*Volume, error) {
	v := a.newVolume(key, 0, volumeRoot{applied: at})
	err := a.transact(v, nil, func(tx *Tx) (err error) {
		tx.birth = at.Index
		if v.slot, err = tx.reserveSlot(key); err != nil {
			return err
		}
		if err := fill(tx); err != nil {
			return err
		}
		tx.created = append(tx.created, v)
		return nil
	})
	return v, err
}

func (tx *Tx) reserveSlot(key VolumeKey) (uint64, error) {
	if old := tx.agg.volumes[key]; old != nil && !slices.Contains(tx.destroyed, old) {
		return 0, fmt.Errorf("volume %#x, snapshot %d exists", key.ID, key.Snapshot)
	}
	slot, err := tx.firstFreeRecord(&tx.agg.trees.volumes, volumeSize)
	if err != nil {
		return 0, err
	}
	b, at, err := tx.ownRecord(&tx.agg.trees.volumes, kindVolumes, volumeSize, slot, +1)
	if err == nil {
		tx.overwrite(b, at, 1)[0] = volumeVersion
	}
	return slot, err
}

// DestroyVolume removes a volume outside of any log. It is durable after the
// next consistency point, and its blocks are freed in the background.
func (a *Aggregate) DestroyVolume(v *Volume) error {
	return a.transact(nil, nil, func(tx *Tx) error { return tx.Destroy(v) })
}

// Destroy removes another volume, such as a snapshot.
func (tx *Tx) Destroy(v *Volume) error {
	if err := v.usable(); err != nil {
		return err
	}
	if err := tx.discardFiles(&v.root); err != nil {
		return err
	}
	return tx.unlist(v)
}

// vacate destroys the snapshot that has a key, if there is one.
func (tx *Tx) vacate(key VolumeKey) error {
	if old := tx.agg.volumes[key]; old != nil && key.Snapshot != 0 {
		return tx.Destroy(old)
	}
	return nil
}

func (tx *Tx) discardFiles(root *volumeRoot) error {
	for _, file := range root.files() {
		if err := tx.discard(*file); err != nil {
			return err
		}
	}
	return nil
}

// unlist ends a volume whose inode files have been discarded or given away.
func (tx *Tx) unlist(v *Volume) error {
	tx.destroyed = append(tx.destroyed, v)
	return tx.freeRecord(&tx.agg.trees.volumes, kindVolumes, volumeSize, v.slot)
}

// storeVolumes writes the changed roots, which are sealed, into the volume table.
func (tx *Tx) storeVolumes() error {
	for _, v := range tx.agg.dirtyVolumes {
		if v.gone {
			continue
		}
		b, at, err := tx.ownRecord(&tx.agg.trees.volumes, kindVolumes, volumeSize, v.slot, 0)
		if err != nil {
			return err
		}
		record := tx.overwrite(b, at, volumeSize)
		le.PutUint64(record[atVolumeID:], v.key.ID)
		le.PutUint64(record[atVolumeSnapshot:], v.key.Snapshot)
		le.PutUint64(record[atVolumeIndex:], v.root.applied.Index)
		le.PutUint64(record[atVolumeTerm:], v.root.applied.Term)
		le.PutUint64(record[atVolumeBlocks:], v.root.blocks)
		v.root.restored.store(record[atVolumeRestored:])
		v.root.inodes.store(record[atVolumeInodes:])
		v.root.foreign.store(record[atVolumeForeign:])
		v.root.private.store(record[atVolumePrivate:])
	}
	return nil
}

// eachVolume visits the records of a volume table.
func (r *Reader) eachVolume(table *pointer, visit func(VolumeKey, uint64, volumeRoot)) error {
	return r.eachBlock(table, 0, func(index uint64, data *block) error {
		for at := 0; at < BlockSize; at += volumeSize {
			record := data[at:]
			if record[0] == 0 {
				continue
			}
			if record[0] != volumeVersion {
				return versionError("a volume", uint64(record[0]), volumeVersion)
			}
			key := VolumeKey{le.Uint64(record[atVolumeID:]), le.Uint64(record[atVolumeSnapshot:])}
			visit(key, (index*BlockSize+uint64(at))/volumeSize, volumeRoot{
				inodes:   loadPointer(record[atVolumeInodes:]),
				foreign:  loadPointer(record[atVolumeForeign:]),
				private:  loadPointer(record[atVolumePrivate:]),
				restored: loadRestored(record[atVolumeRestored:]),
				blocks:   le.Uint64(record[atVolumeBlocks:]),
				applied:  Position{le.Uint64(record[atVolumeIndex:]), le.Uint64(record[atVolumeTerm:])},
			})
		}
		return nil
	})
}

func (a *Aggregate) loadVolumes() error {
	r := Reader{agg: a, onMiss: fetchMiss}
	err := r.eachVolume(&a.trees.volumes, func(key VolumeKey, slot uint64, root volumeRoot) {
		a.list(a.newVolume(key, slot, root))
	})
	if err != nil {
		return fmt.Errorf("reading the volume table: %w", err)
	}
	return nil
}
