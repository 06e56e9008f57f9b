package vldb

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf"
)

// CreateSnapshot asks for one instant across some volumes, and reserves its name and its room on each.
type CreateSnapshot struct {
	Submission
	Volumes     []cf.VolumeID `json:"volumes"`
	Name        string        `json:"name"`
	Schedule    string        `json:"schedule"`     // that asks for it; empty for none
	LockedUntil cf.Time       `json:"locked_until"` // zero for no lock
}

func (c *CreateSnapshot) apply(m *Map) error {
	if len(c.Volumes) < 1 || len(c.Volumes) > MaxGroup {
		return Refuse(ErrInvalid, "a snapshot covers between 1 and %d volumes, not %d", MaxGroup, len(c.Volumes))
	}
	if c.Schedule != "" {
		if err := CheckName("schedule", c.Schedule); err != nil {
			return err
		}
	}
	if c.LockedUntil != 0 {
		if err := checkFuture(c.LockedUntil, c.Now); err != nil {
			return err
		}
	}
	var names []string
	for i, id := range c.Volumes {
		v, err := m.OnlineVolume(id)
		if err != nil {
			return err
		}
		if slices.Contains(c.Volumes[:i], id) {
			return Refuse(ErrInvalid, "volume %q is named twice: name each once", v.Name)
		}
		if err := firstOf(m.checkSnapshotName(v, c.Name), m.checkNotRestoring(v, c.Now)); err != nil {
			return err
		}
		if len(v.Snapshots)+m.countJobs(func(j *Job) bool { return j.Kind == SnapshotCreate && j.worksOn(id) }) >= MaxSnapshots {
			return Refuse(ErrConflict, "volume %q has %d snapshots, which is the limit: delete some first", v.Name, MaxSnapshots)
		}
		names = append(names, v.Name)
	}
	if m.countSnapshots()+len(c.Volumes) > MaxClusterSnapshots {
		return Refuse(ErrConflict, "the cluster would have more than %d snapshots, which is the limit: delete some first", MaxClusterSnapshots)
	}
	return m.submit(c.Submission, &Job{
		Kind: SnapshotCreate, Subject: strings.Join(names, ",") + "@" + c.Name,
		Volumes: c.Volumes, Name: c.Name, Schedule: c.Schedule, LockedUntil: c.LockedUntil,
	})
}

// countSnapshots includes those that jobs are yet to take.
func (m *Map) countSnapshots() (n int) {
	for _, v := range m.Volumes {
		n += len(v.Snapshots)
	}
	for _, j := range m.Jobs {
		if j.Kind == SnapshotCreate {
			n += len(j.Volumes)
		}
	}
	return n
}

func (m *Map) checkSnapshotName(v *Volume, name string) error {
	if v.SnapshotNamed(name) != nil {
		return Refuse(ErrConflict, "volume %q already has a snapshot named %q: choose another name", v.Name, name)
	}
	if j := newest(m.Jobs, func(j *Job) bool { return j.Kind == SnapshotCreate && j.Name == name && j.worksOn(v.ID) }); j != nil {
		return Refuse(ErrConflict, "job %d is already taking a snapshot of volume %q named %q: choose another name", j.ID, v.Name, name)
	}
	return CheckName("snapshot", name)
}

// RecordSnapshot makes a job's current attempt a snapshot of all its volumes, and ends the job.
type RecordSnapshot struct {
	Claim
	Attempt cf.SnapshotID `json:"attempt"`
	Time    cf.Time       `json:"time"`
	Bytes   []uint64      `json:"bytes"` // for each of the job's volumes
}

func (c *RecordSnapshot) apply(m *Map) error {
	j, err := m.editClaimedAs(SnapshotCreate, c.Claim)
	switch {
	case err != nil:
		return err
	case j.Attempt != c.Attempt:
		return Refuse(ErrConflict, "job %d has given up attempt %d", j.ID, c.Attempt)
	case len(c.Bytes) != len(j.Volumes):
		return Refuse(ErrInvalid, "job %d covers %d volumes, not %d", j.ID, len(j.Volumes), len(c.Bytes))
	}
	for i, id := range j.Volumes {
		v, err := m.editOnline(id)
		if err != nil {
			return err
		}
		v.addSnapshot(&Snapshot{ID: j.Attempt, Name: j.Name, Time: c.Time, Bytes: c.Bytes[i], Schedule: j.Schedule, LockedUntil: j.LockedUntil})
		v.touchSnapshots(c.Now)
	}
	m.endJob(j, Done, "", c.Now)
	return nil
}

// DeleteSnapshots forgets some snapshots of a volume, all or none. Its job ends when their images are gone.
type DeleteSnapshots struct {
	Submission
	Volume    cf.VolumeID     `json:"volume"`
	Snapshots []cf.SnapshotID `json:"snapshots"`
}

func (c *DeleteSnapshots) apply(m *Map) error {
	ids := slices.Compact(slices.Sorted(slices.Values(c.Snapshots)))
	if len(ids) < 1 || len(ids) > cf.MaxImages {
		return Refuse(ErrInvalid, "one job deletes between 1 and %d snapshots, not %d", cf.MaxImages, len(ids))
	}
	var v *Volume
	doomed := make([]*Snapshot, len(ids))
	for i, id := range ids {
		var err error
		if v, doomed[i], err = m.FindSnapshot(c.Volume, id); err != nil {
			return err
		}
		if err := m.CheckDeletable(v, doomed[i], c.Now); err != nil {
			return err
		}
	}
	subject := v.Name + "@" + doomed[0].Name
	if len(ids) > 1 {
		subject += fmt.Sprintf(" and %d more", len(ids)-1)
	}
	v, _ = m.editVolume(v.ID)
	v.removeSnapshots(doomed...)
	v.touchSnapshots(c.Now)
	return m.submit(c.Submission, &Job{Kind: SnapshotDelete, Subject: subject, Committed: true, Volumes: []cf.VolumeID{v.ID}, Deleted: ids})
}

// CheckDeletable refuses a snapshot that is locked, or that a job needs.
func (m *Map) CheckDeletable(v *Volume, s *Snapshot, now cf.Time) error {
	if s.Locked(now) {
		return Refuse(ErrConflict, "snapshot %q of volume %q is locked until %s", s.Name, v.Name, formatTime(s.LockedUntil))
	}
	if j := newest(m.Jobs, func(j *Job) bool { return j.Source == s.ID && j.worksOn(v.ID) }); j != nil {
		return Refuse(ErrConflict, "job %d (%s) needs snapshot %q of volume %q: try again when it has ended", j.ID, j.Kind, s.Name, v.Name)
	}
	return nil
}

// CheckUnlocked refuses a volume that cannot be deleted, because one of its snapshots cannot.
func (v *Volume) CheckUnlocked(now cf.Time) error {
	if len(v.Snapshots) == 0 {
		return nil
	}
	if s := slices.MaxFunc(v.Snapshots, func(a, b *Snapshot) int { return cmp.Compare(a.LockedUntil, b.LockedUntil) }); s.Locked(now) {
		return Refuse(ErrConflict, "volume %q cannot be deleted: its snapshot %q is locked until %s: delete it after that, and until then `sheaf export remove` keeps clients out", v.Name, s.Name, formatTime(s.LockedUntil))
	}
	return nil
}

// RenameSnapshot changes a snapshot's name on one volume, and takes it out of the hands of its schedule.
type RenameSnapshot struct {
	Volume   cf.VolumeID   `json:"volume"`
	Snapshot cf.SnapshotID `json:"snapshot"`
	Name     string        `json:"name"`
	Now      cf.Time       `json:"now"`
}

func (c *RenameSnapshot) apply(m *Map) error {
	v, s, err := m.FindSnapshot(c.Volume, c.Snapshot)
	if err != nil || s.Name == c.Name {
		return err
	}
	if err := m.checkSnapshotName(v, c.Name); err != nil {
		return err
	}
	m.editSnapshot(v.ID, s, func(s *Snapshot) { s.Name, s.Schedule = c.Name, "" }).touchSnapshots(c.Now)
	return nil
}

// LockSnapshot keeps a snapshot, and so its volume, from deletion until a time. Nothing shortens a lock.
type LockSnapshot struct {
	Volume   cf.VolumeID   `json:"volume"`
	Snapshot cf.SnapshotID `json:"snapshot"`
	Until    cf.Time       `json:"until"`
	Now      cf.Time       `json:"now"`
}

func (c *LockSnapshot) apply(m *Map) error {
	v, s, err := m.FindSnapshot(c.Volume, c.Snapshot)
	if err := firstOf(err, checkFuture(c.Until, c.Now)); err != nil {
		return err
	}
	if c.Until < s.LockedUntil {
		return Refuse(ErrConflict, "snapshot %q of volume %q is locked until %s, and a lock can only be extended: give a later date", s.Name, v.Name, formatTime(s.LockedUntil))
	}
	m.editSnapshot(v.ID, s, func(s *Snapshot) { s.LockedUntil = c.Until })
	return nil
}

func checkFuture(until, now cf.Time) error {
	if until <= now {
		return Refuse(ErrInvalid, "a lock must end in the future, and %s has passed: give a later date", formatTime(until))
	}
	return nil
}

// editSnapshot replaces a snapshot that FindSnapshot returned with a changed copy.
func (m *Map) editSnapshot(volume cf.VolumeID, s *Snapshot, change func(*Snapshot)) *Volume {
	v, _ := m.editVolume(volume)
	v.removeSnapshots(s)
	s = new(*s)
	change(s)
	v.addSnapshot(s)
	return v
}

// touchSnapshots moves the time of the list forward whatever the clocks do, so that clients drop what they cached.
func (v *Volume) touchSnapshots(now cf.Time) {
	v.SnapshotsChanged = max(now, v.SnapshotsChanged+1, v.Created+1)
}
