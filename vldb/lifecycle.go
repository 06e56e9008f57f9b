package vldb

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// AddVolume records a new volume as Creating, under the next id.
type AddVolume struct {
	Author
	Name        string        `json:"name"`
	Size        uint64        `json:"size"`
	Root        RootDir       `json:"root"`
	StripeWidth uint64        `json:"stripe_width"`
	Placement   [][]cf.NodeID `json:"placement"` // for each member, the nodes of its copies
	Exports     []ExportRule  `json:"exports"`
	Labels      bool          `json:"labels,omitzero"`
	Created     cf.Time       `json:"created"`
	HandleKey   [16]byte      `json:"handle_key"`
	NameKey     [16]byte      `json:"name_key"`
	By          cf.NodeID     `json:"by"` // the node that goes on to make it
}

func (c *AddVolume) apply(m *Map) error {
	if err := firstOf(m.checkNewName(c.Name), CheckSize(c.Size), checkRoot(c.Root),
		CheckStripeWidth(c.StripeWidth), m.checkPlacement(c.Placement), CheckExports(c.Exports), m.checkRoomForVolume()); err != nil {
		return err
	}
	m.Cluster.LastVolume++
	v := &Volume{
		ID: m.Cluster.LastVolume, Name: c.Name, State: Creating, Size: c.Size, Created: c.Created,
		Root: c.Root, Exports: c.Exports, Labels: c.Labels, HandleKey: c.HandleKey, NameKey: c.NameKey,
	}
	all := make([]int, len(c.Placement))
	for i, copies := range c.Placement {
		all[i] = i
		v.Members = append(v.Members, Member{ID: cf.MemberOf(v.ID, uint32(i)), Copies: copies})
	}
	v.Rules = []StripingRule{{Width: c.StripeWidth, Algorithm: RoundRobin, Members: all}}
	v.Allotments = []Allotment{{Members: all}}
	m.Volumes = append(slices.Clip(m.Volumes), v)
	m.track(&Job{Kind: VolumeCreate, Subject: v.Name, Step: "making the copies", Target: v.ID}, c.By, c.Created)
	return c.create(m, v)
}

func (m *Map) checkRoomForVolume() error {
	if len(m.Volumes) >= MaxVolumes {
		return Refuse(ErrConflict, "the cluster has %d volumes, which is the limit: delete one first", MaxVolumes)
	}
	if m.Cluster.LastVolume == math.MaxUint32 {
		return Refuse(ErrConflict, "the cluster has used up its volume ids")
	}
	return nil
}

func (m *Map) checkNewName(name string) error {
	switch v := m.VolumeNamed(name); {
	case v == nil:
		if j := newest(m.Jobs, func(j *Job) bool { return j.Kind == VolumeClone && j.Name == name }); j != nil {
			return Refuse(ErrConflict, "job %d is making a clone named %q: choose another name", j.ID, name)
		}
		return CheckName("volume", name)
	case v.State == Online:
		return Refuse(ErrConflict, "a volume named %q exists: choose another name", name)
	default:
		return Refuse(ErrConflict, "a volume named %q exists and is still %s: delete it, or choose another name", name, v.State)
	}
}

func (m *Map) checkPlacement(placement [][]cf.NodeID) error {
	dblades := m.DBlades()
	if err := CheckStripes(len(placement), len(dblades)); err != nil {
		return err
	}
	for _, copies := range placement {
		if err := CheckCopies(len(copies), len(dblades)); err != nil {
			return err
		}
		for i, node := range copies {
			if !slices.Contains(dblades, node) {
				return Refuse(ErrConflict, "node %d has no disk to hold a copy", node)
			}
			if slices.Contains(copies[:i], node) {
				return Refuse(ErrInvalid, "node %d cannot hold two copies of one member", node)
			}
		}
	}
	return nil
}

// SetState moves a volume on from Creating to Online, or from anywhere to
// Deleting. There is no way back, so no half-destroyed volume is ever served.
type SetState struct {
	Volume cf.VolumeID `json:"volume"`
	State  VolumeState `json:"state"`
	// UnlessOnline spares a volume that clients may have, whatever the caller's map said of it.
	UnlessOnline bool      `json:"unless_online"`
	Reason       string    `json:"reason"` // why a volume that is Creating is given up
	By           cf.NodeID `json:"by"`
	Now          cf.Time   `json:"now"`
}

func (c *SetState) apply(m *Map) error {
	v, err := m.editVolume(c.Volume)
	if err != nil {
		return err
	}
	if forward := c.State == Deleting || c.State == Online && v.State != Deleting; !forward || c.UnlessOnline && v.State == Online {
		return Refuse(ErrConflict, "volume %q cannot go from %s to %s", v.Name, v.State, c.State)
	}
	if v.State == c.State {
		return nil
	}
	if v.State == Online {
		m.retire(v)
	}
	if v.State = c.State; v.State == Online {
		m.endTracked(func(j *Job) bool { return j.Target == v.ID }, c.By, c.Now)
		m.tendTrees(v, c.Now)
		return nil
	}
	m.unschedule(v.ID)
	m.track(deletionOf(v), c.By, c.Now)
	for _, j := range m.Jobs {
		switch {
		case j.Kind == VolumeDelete || j.Target != v.ID && !j.worksOn(v.ID):
		case j.Kind == SnapshotDelete || j.Kind == QuotaTrees:
			m.endJob(j, Done, "", c.Now) // images and marks go with the volume
		default:
			m.abandon(j, Failed, cmp.Or(c.Reason, fmt.Sprintf("volume %q was deleted", v.Name)), c.Now)
		}
	}
	return v.CheckUnlocked(c.Now)
}

func deletionOf(v *Volume) *Job {
	return &Job{Kind: VolumeDelete, Subject: v.Name, Step: "destroying the copies", Committed: true, Volumes: []cf.VolumeID{v.ID}}
}

// DropVolume forgets a volume that is Deleting, once its members are destroyed.
type DropVolume struct {
	Volume cf.VolumeID `json:"volume"`
	By     cf.NodeID   `json:"by"`
	Now    cf.Time     `json:"now"`
}

func (c *DropVolume) apply(m *Map) error {
	v, err := m.editVolume(c.Volume)
	if err != nil {
		return err
	}
	if v.State != Deleting {
		return Refuse(ErrConflict, "volume %q is %s, not being deleted", v.Name, v.State)
	}
	m.Volumes = slices.DeleteFunc(m.Volumes, func(other *Volume) bool { return other == v })
	m.endTracked(func(j *Job) bool { return j.worksOn(v.ID) }, c.By, c.Now)
	return nil
}

// ResizeVolume sets the size of an online volume.
type ResizeVolume struct {
	Author
	Volume cf.VolumeID `json:"volume"`
	Size   uint64      `json:"size"`
}

func (c *ResizeVolume) apply(m *Map) error {
	v, err := m.editOnline(c.Volume)
	if err != nil {
		return err
	}
	v.Size = c.Size
	return firstOf(c.set(v, sizeSetting), CheckSize(c.Size))
}

// RenameVolume changes the path of an online volume. Its file handles stay valid.
type RenameVolume struct {
	Volume cf.VolumeID `json:"volume"`
	Name   string      `json:"name"`
}

func (c *RenameVolume) apply(m *Map) error {
	v, err := m.editOnline(c.Volume)
	if err != nil || v.Name == c.Name {
		return err
	}
	if err := m.checkNewName(c.Name); err != nil {
		return err
	}
	m.retire(v)
	v.Name = c.Name
	return Author{}.set(v, everySetting) // a file may mean another volume by either name
}

// SetExports replaces the export rules of an online volume if they still are
// what the caller saw, so that two administrators cannot undo each other unawares.
type SetExports struct {
	Author
	Volume cf.VolumeID  `json:"volume"`
	Seen   []ExportRule `json:"seen"`
	Rules  []ExportRule `json:"rules"`
}

func (c *SetExports) apply(m *Map) error {
	v, err := m.editOnline(c.Volume)
	if err != nil {
		return err
	}
	if !SameExports(v.Exports, c.Seen) {
		return Refuse(ErrConflict, "the export rules of %q changed meanwhile: list them and try again", v.Name)
	}
	v.Exports = c.Rules
	return firstOf(c.set(v, exportsSetting), CheckExports(c.Rules))
}

// editVolume replaces a volume with a shallow copy that the caller may change.
func (m *Map) editVolume(id cf.VolumeID) (*Volume, error) {
	i, found := m.volumeIndex(id)
	if !found {
		return nil, Refuse(ErrNotFound, "volume %d no longer exists: `sheaf volume list` shows those that do", id)
	}
	m.Volumes = slices.Clone(m.Volumes)
	m.Volumes[i] = new(*m.Volumes[i])
	return m.Volumes[i], nil
}

func (m *Map) editOnline(id cf.VolumeID) (*Volume, error) {
	v, err := m.editVolume(id)
	if err != nil {
		return nil, err
	}
	return v, v.CheckOnline()
}

// CheckOnline refuses a volume that is being created or deleted.
func (v *Volume) CheckOnline() error {
	if v.State != Online {
		return Refuse(ErrConflict, "volume %q is %s, not online: `sheaf job list` shows what that waits for", v.Name, v.State)
	}
	return nil
}
