package vldb

import (
	"cmp"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// Source gives the newest map that this node knows, without I/O or locks.
type Source interface{ Map() *Map }

// Map is one version of the database. Neither it nor anything that it points
// to ever changes, so it can be read without locks.
type Map struct {
	Volumes []*Volume // in order of id
}

// Map makes a fixed map its own Source.
func (m *Map) Map() *Map { return m }

// Volume returns the volume with the given id, or nil.
func (m *Map) Volume(id cf.VolumeID) *Volume {
	i, found := slices.BinarySearchFunc(m.Volumes, id, func(v *Volume, id cf.VolumeID) int {
		return cmp.Compare(v.ID, id)
	})
	if !found {
		return nil
	}
	return m.Volumes[i]
}

// VolumeNamed returns the volume with the given name, or nil.
func (m *Map) VolumeNamed(name string) *Volume {
	for _, v := range m.Volumes {
		if v.Name == name {
			return v
		}
	}
	return nil
}
