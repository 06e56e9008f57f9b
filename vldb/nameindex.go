package vldb

import (
	"cmp"
	"hash/maphash"
	"slices"
)

// nameIndex finds a volume's snapshots by name. A change copies one bucket, and shares the others.
type nameIndex struct {
	count   int
	buckets [128][]*Snapshot // each in order of name
}

// nameSeed may differ between nodes, since an index is neither stored nor listed.
var nameSeed = maphash.MakeSeed()

func (x *nameIndex) bucket(name string) *[]*Snapshot {
	return &x.buckets[maphash.String(nameSeed, name)%uint64(len(x.buckets))]
}

func indexOf(all []*Snapshot) *nameIndex {
	x := &nameIndex{count: len(all)}
	for _, s := range slices.SortedFunc(slices.Values(all), compareNames) {
		bucket := x.bucket(s.Name)
		*bucket = append(*bucket, s)
	}
	return x
}

// SetSnapshots gives a volume that is in no map yet its snapshots, in order of id, and indexes their names.
func (v *Volume) SetSnapshots(all []*Snapshot) {
	if v.Snapshots, v.byName = all, nil; len(all) > 0 {
		v.byName = indexOf(all)
	}
}

// nameIndex also serves a volume that was put together without SetSnapshots, slowly.
func (v *Volume) nameIndex() *nameIndex {
	if v.byName == nil || v.byName.count != len(v.Snapshots) {
		return indexOf(v.Snapshots)
	}
	return v.byName
}

func compareNames(a, b *Snapshot) int { return cmp.Compare(a.Name, b.Name) }
func compareIDs(a, b *Snapshot) int   { return cmp.Compare(a.ID, b.ID) }

func (v *Volume) addSnapshot(s *Snapshot) {
	v.byName = new(*v.nameIndex())
	bucket := v.byName.bucket(s.Name)
	*bucket, v.Snapshots = with(*bucket, s, compareNames), with(v.Snapshots, s, compareIDs)
	v.byName.count++
}

func (v *Volume) removeSnapshots(doomed ...*Snapshot) {
	v.byName = new(*v.nameIndex())
	for i, s := range doomed {
		bucket := v.byName.bucket(s.Name)
		*bucket = without(*bucket, doomed[i:i+1], compareNames)
	}
	v.Snapshots = without(v.Snapshots, doomed, compareIDs)
	v.byName.count -= len(doomed)
}

// with returns a new sorted list. It copies only pointers, and looks at few of the snapshots.
func with(list []*Snapshot, s *Snapshot, order func(a, b *Snapshot) int) []*Snapshot {
	i, _ := slices.BinarySearchFunc(list, s, order)
	return slices.Concat(list[:i], []*Snapshot{s}, list[i:])
}

// without is the reverse of with.
func without(list, doomed []*Snapshot, order func(a, b *Snapshot) int) []*Snapshot {
	var runs [][]*Snapshot
	for _, s := range slices.SortedFunc(slices.Values(doomed), order) {
		i, _ := slices.BinarySearchFunc(list, s, order)
		runs, list = append(runs, list[:i]), list[i+1:]
	}
	return slices.Concat(append(runs, list)...)
}
