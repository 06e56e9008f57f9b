package vldb

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// CloneVolume asks for a new volume that starts as a snapshot, and reserves its name.
type CloneVolume struct {
	Submission
	Volume   cf.VolumeID   `json:"volume"`
	Snapshot cf.SnapshotID `json:"snapshot"`
	Name     string        `json:"name"`
	Size     uint64        `json:"size"`    // zero for the parent's
	Exports  []ExportRule  `json:"exports"` // nil for the parent's, and empty for none
}

func (c *CloneVolume) apply(m *Map) error {
	parent, s, err := m.FindSnapshot(c.Volume, c.Snapshot)
	if err != nil {
		return err
	}
	j := &Job{
		Kind: VolumeClone, Subject: fmt.Sprintf("%s from %s@%s", c.Name, parent.Name, s.Name),
		Volumes: []cf.VolumeID{parent.ID}, Source: s.ID, Name: c.Name, Size: cmp.Or(c.Size, parent.Size), Exports: c.Exports,
	}
	if c.Exports == nil {
		j.Exports = parent.Exports
	}
	if err := firstOf(m.checkNewName(c.Name), CheckSize(j.Size), CheckExports(j.Exports), m.checkRoomForVolume(), m.checkAtRest(parent)); err != nil {
		return err
	}
	if j.Size < min(s.Bytes, parent.Size) {
		return Refuse(ErrConflict, "a clone of %s cannot hold the %s of snapshot %q: choose a larger size", FormatSize(j.Size), FormatSize(s.Bytes), s.Name)
	}
	return m.submit(c.Submission, j)
}

// checkAtRest refuses a parent whose copies do not stay where a clone would share their blocks.
func (m *Map) checkAtRest(parent *Volume) error {
	for i, member := range parent.Members {
		if member.Move != nil {
			return Refuse(ErrConflict, "volume %q cannot be cloned while a copy of its member %d moves to %s: try again when that has ended",
				parent.Name, i, m.NodeName(member.Move.To))
		}
		for _, id := range member.Copies {
			if n := m.Node(id); n != nil && n.Departs() {
				return Refuse(ErrConflict, "volume %q cannot be cloned while its copies leave %s: try again when they have moved", parent.Name, m.NodeName(id))
			}
		}
	}
	return nil
}

// AddClone records a job's clone as Creating, on its parent's nodes. The job ends when it is Online.
type AddClone struct {
	Claim
	HandleKey [16]byte `json:"handle_key"`
}

func (c *AddClone) apply(m *Map) error {
	j, err := m.editClaimedAs(VolumeClone, c.Claim)
	if err != nil || j.Target != 0 {
		return err
	}
	parent := m.Volume(j.Volumes[0])
	if err := firstOf(m.checkRoomForVolume(), m.checkAtRest(parent), m.checkRoomForQuotas(len(parent.Quotas.Rules))); err != nil {
		return err
	}
	m.Cluster.LastVolume++
	v := &Volume{
		ID: m.Cluster.LastVolume, Name: j.Name, State: Creating, Size: j.Size, Created: c.Now, Root: parent.Root,
		Rules: parent.Rules, Allotments: parent.Allotments, Exports: j.Exports, Labels: parent.Labels,
		Origin: &Origin{Volume: parent.ID, Snapshot: j.Source}, HandleKey: c.HandleKey, NameKey: parent.NameKey,
	}
	v.Quotas = parent.Quotas.rewound(j.Source, m.Cluster.LastSnapshot)
	for _, member := range parent.Members {
		v.Members = append(v.Members, Member{ID: cf.MemberOf(v.ID, uint32(member.ID)), Copies: member.Copies})
	}
	if v.Limits = parent.Limits; len(v.Limits) > 0 {
		v.Commanded = []Setting{limitsSetting}
	}
	m.Volumes = append(slices.Clip(m.Volumes), v)
	j.Target, j.Step = v.ID, "making the copies"
	return Author{}.create(m, v)
}

// BeingCloned reports whether a clone's copies are being made from a volume's, which must not move meanwhile.
func (m *Map) BeingCloned(id cf.VolumeID) bool {
	return slices.ContainsFunc(m.Jobs, func(j *Job) bool { return j.Kind == VolumeClone && j.Target != 0 && j.worksOn(id) })
}
