package vldb

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// VolumeState is where a volume stands in its life. Members are created and
// destroyed only on the word of a state, never because a record is missing.
type VolumeState string

// The states. Clients see only online volumes.
const (
	Creating VolumeState = "creating"
	Online   VolumeState = "online"
	Deleting VolumeState = "deleting"
)

// Volume is a striped volume set.
type Volume struct {
	ID      cf.VolumeID `json:"id"`
	Name    string      `json:"name"`
	State   VolumeState `json:"state"`
	Size    uint64      `json:"size"` // bytes, over all members
	Created cf.Time     `json:"created"`
	Root    RootDir     `json:"root"`

	Members    []Member       `json:"members"` // the first holds the root directory
	Rules      []StripingRule `json:"rules"`   // indexed by striping epoch
	Allotments []Allotment    `json:"allotments"`
	Exports    []ExportRule   `json:"exports"`
	Labels     bool           `json:"labels,omitzero"` // mandatory labels are enforced
	Limits     []Limit        `json:"limits"`

	Snapshots  []*Snapshot `json:"snapshots"`  // in order of id
	Autodelete *Autodelete `json:"autodelete"` // nil if it is off
	Restored   Restore     `json:"restored"`
	Origin     *Origin     `json:"origin"` // nil unless it is a clone

	Quotas Quotas `json:"quotas,omitzero"`

	FromFile  bool      `json:"from_file"` // a configuration file made it
	Commanded []Setting `json:"commanded"` // what administrators have set

	// SnapshotsChanged grows whenever a snapshot is added, deleted or renamed.
	SnapshotsChanged cf.Time `json:"snapshots_changed"`

	HandleKey [16]byte `json:"handle_key"` // keys the tag of file handles
	NameKey   [16]byte `json:"name_key"`   // keys the hash that orders directories

	byName *nameIndex
}

// RootDir is how a volume's root directory starts out. Clients change it from there.
type RootDir struct {
	Mode cf.Mode `json:"mode"`
	UID  uint32  `json:"uid"`
	GID  uint32  `json:"gid"`
}

// Member is one member of a volume and the nodes that hold its copies.
type Member struct {
	ID     cf.MemberID `json:"id"`
	Copies []cf.NodeID `json:"copies"` // the first leads while it can
	Move   *Move       `json:"move"`   // nil unless a copy is on its way to another node
}

// Move replaces one copy. From stays in Copies until the member's Raft group has dropped it.
type Move struct {
	From cf.NodeID `json:"from"`
	To   cf.NodeID `json:"to"`
}

// Wanted returns the nodes that hold the copies once any move has ended.
func (m *Member) Wanted() []cf.NodeID {
	if m.Move == nil {
		return m.Copies
	}
	wanted := slices.Clone(m.Copies)
	wanted[slices.Index(wanted, m.Move.From)] = m.Move.To
	return wanted
}

// Holders returns the nodes that should have a copy now.
func (m *Member) Holders() []cf.NodeID {
	if m.Move == nil {
		return m.Copies
	}
	return append(slices.Clip(m.Copies), m.Move.To)
}

// Member returns the member with the given id, or nil.
func (m *Map) Member(id cf.MemberID) *Member {
	if v := m.Volume(id.Volume()); v != nil {
		for i := range v.Members {
			if v.Members[i].ID == id {
				return &v.Members[i]
			}
		}
	}
	return nil
}

// Epoch returns the striping epoch that new files get.
func (v *Volume) Epoch() uint32 { return uint32(len(v.Rules) - 1) }
