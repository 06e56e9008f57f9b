package vldb

import (
	"cmp"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// Snapshot is one instant of a volume. It exists once it is in the map, and by then
// every member has its image. Those of a consistency group share their id and time.
type Snapshot struct {
	ID          cf.SnapshotID `json:"id"`
	Name        string        `json:"name"`
	Time        cf.Time       `json:"time"`
	Bytes       uint64        `json:"bytes"`        // that the volume's files took
	Schedule    string        `json:"schedule"`     // that took it, and deletes it; empty for none
	LockedUntil cf.Time       `json:"locked_until"` // it cannot be deleted before then
}

// Restore is the last time that a volume was taken back to a snapshot. Its members follow.
type Restore struct {
	Era      cf.Era        `json:"era"`
	Snapshot cf.SnapshotID `json:"snapshot"`
	Underway bool          `json:"underway"` // some member may still be in the era before
}

// AllHave reports whether every member is known to have reached an era.
func (r Restore) AllHave(era cf.Era) bool { return era < r.Era || era == r.Era && !r.Underway }

// Origin is the snapshot that a clone started from. It may be gone once the clone is online.
type Origin struct {
	Volume   cf.VolumeID   `json:"volume"`
	Snapshot cf.SnapshotID `json:"snapshot"`
}

// Snapshot returns the snapshot with the given id, or nil.
func (v *Volume) Snapshot(id cf.SnapshotID) *Snapshot {
	if rest := v.SnapshotsFrom(id); len(rest) > 0 && rest[0].ID == id {
		return rest[0]
	}
	return nil
}

// SnapshotsFrom returns the snapshots whose ids are at least the given one.
func (v *Volume) SnapshotsFrom(id cf.SnapshotID) []*Snapshot {
	i, _ := slices.BinarySearchFunc(v.Snapshots, id, func(s *Snapshot, id cf.SnapshotID) int { return cmp.Compare(s.ID, id) })
	return v.Snapshots[i:]
}

// SnapshotNamed returns the snapshot with the given name, or nil.
func (v *Volume) SnapshotNamed(name string) *Snapshot {
	if len(v.Snapshots) == 0 {
		return nil
	}
	bucket := *v.nameIndex().bucket(name)
	if i, found := slices.BinarySearchFunc(bucket, name, func(s *Snapshot, name string) int { return cmp.Compare(s.Name, name) }); found {
		return bucket[i]
	}
	return nil
}

// FindSnapshot returns a snapshot of an online volume, or the reason why there is none.
func (m *Map) FindSnapshot(volume cf.VolumeID, id cf.SnapshotID) (*Volume, *Snapshot, error) {
	v, err := m.OnlineVolume(volume)
	if err != nil {
		return nil, nil, err
	}
	s := v.Snapshot(id)
	if s == nil {
		return nil, nil, Refuse(ErrNotFound, "snapshot %d of volume %q no longer exists: `sheaf snapshot list %[2]s` shows those that do", id, v.Name)
	}
	return v, s, nil
}

// Locked reports whether the snapshot is kept from deletion at a time.
func (s *Snapshot) Locked(now cf.Time) bool { return s.LockedUntil > now }

// KeepsImage reports whether a volume's members must keep an image: it is of a
// snapshot, of an attempt that may yet become one, or newer than this map.
func (m *Map) KeepsImage(v *Volume, id cf.SnapshotID) bool {
	return id > m.Cluster.LastSnapshot || v.Snapshot(id) != nil ||
		slices.ContainsFunc(m.Jobs, func(j *Job) bool { return j.Attempt == id && j.worksOn(v.ID) })
}

func formatTime(t cf.Time) string { return time.Unix(0, int64(t)).UTC().Format(time.RFC3339) }
