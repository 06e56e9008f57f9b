package vldb

import "github.com/sheafnas/sheaf/cf"

// Source gives the newest map that this node knows, without I/O or locks.
type Source interface{ Map() *Map }

// Map is one version of the database. Neither it nor anything that it points
// to ever changes, so it can be read without locks.
type Map struct {
	Cluster   Cluster
	Nodes     []*Node     // in order of id
	Volumes   []*Volume   // in order of id
	Retired   []*Retired  // in order of name
	Addresses []*Address  // in order of address
	Clients   []*Client   // in order of id
	Schedules []*Schedule // in order of first volume, then name
	Jobs      []*Job      // the unfinished ones, in order of id
	History   []*Job      // the last to have ended, in that order

	Credentials []*Credential // in order of kind, then name
	Hosts       []*Host       // the narrowest networks first, then in order of address
	Principals  []*Principal  // in order of name
}

// Map makes a fixed map its own Source.
func (m *Map) Map() *Map { return m }

// Volume returns the volume with the given id, or nil.
func (m *Map) Volume(id cf.VolumeID) *Volume {
	i, found := m.volumeIndex(id)
	if !found {
		return nil
	}
	return m.Volumes[i]
}

// OnlineVolume returns a volume that clients can have, or the reason why there is none.
func (m *Map) OnlineVolume(id cf.VolumeID) (*Volume, error) {
	v := m.Volume(id)
	if v == nil {
		return nil, Refuse(ErrNotFound, "volume %d no longer exists: `sheaf volume list` shows those that do", id)
	}
	return v, v.CheckOnline()
}

func (m *Map) volumeIndex(id cf.VolumeID) (int, bool) {
	low, high := 0, len(m.Volumes) // slices.BinarySearchFunc calls through a pointer, and every call of a client comes here twice
	for low < high {
		if middle := (low + high) / 2; m.Volumes[middle].ID < id {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low, low < len(m.Volumes) && m.Volumes[low].ID == id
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
