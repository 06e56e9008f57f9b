package admin

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// group finds the volumes of a list with commas.
func (s *Service) group(list string) (ids []cf.VolumeID, err error) {
	names := strings.Split(list, ",")
	if len(names) > vldb.MaxGroup {
		return nil, vldb.Refuse(vldb.ErrInvalid, "a consistency group has at most %d volumes, not %d: take several snapshots", vldb.MaxGroup, len(names))
	}
	for _, name := range names {
		v, err := s.volume(strings.TrimSpace(name))
		if err != nil {
			return nil, err
		}
		if slices.Contains(ids, v.ID) {
			return nil, vldb.Refuse(vldb.ErrInvalid, "volume %q is named twice: name each once", v.Name)
		}
		ids = append(ids, v.ID)
	}
	return ids, nil
}

func (s *Service) snapshot(volume, name string) (*vldb.Volume, *vldb.Snapshot, error) {
	v, err := s.volume(volume)
	if err != nil {
		return nil, nil, err
	}
	snapshot, err := snapshotOf(v, name)
	return v, snapshot, err
}

// snapshotOf guesses only at a name with the same digits: among those of a schedule, the closest is another day's.
func snapshotOf(v *vldb.Volume, name string) (*vldb.Snapshot, error) {
	if snapshot := v.SnapshotNamed(name); snapshot != nil {
		return snapshot, nil
	}
	var names []string
	for _, snapshot := range v.Snapshots {
		if digitsOf(snapshot.Name) == digitsOf(name) {
			names = append(names, snapshot.Name)
		}
	}
	if meant := plain.Closest(name, names); meant != "" {
		return nil, vldb.Refuse(vldb.ErrNotFound, "volume %q has no snapshot %.80q (did you mean %q?)", v.Name, name, meant)
	}
	return nil, vldb.Refuse(vldb.ErrNotFound, "volume %q has no snapshot %.80q: `sheaf snapshot list %[1]s` shows them all", v.Name, name)
}

type createSnapshotRequest struct {
	Volumes   string          `json:"volume" arg:"VOLUME[,VOLUME...]"`
	Name      string          `json:"name" arg:"NAME"`
	LockUntil *value.Deadline `json:"lock_until,omitempty" value:"DATE|DURATION" help:"nothing can delete it before then: 2027-01-31, or 30d"`
	Waiting
}

type snapshotCreated struct {
	Name    string   `json:"name"`
	Volumes []string `json:"volumes"`
	submitted
	// These are set once it is done.
	ID          cf.SnapshotID `json:"id,omitzero"`
	Time        time.Time     `json:"time,omitzero"`
	LockedUntil time.Time     `json:"locked_until,omitzero"`
}

func (s *Service) createSnapshot(ctx context.Context, r *createSnapshotRequest) (*snapshotCreated, error) {
	ids, err := s.group(r.Volumes)
	if err != nil {
		return nil, err
	}
	until, err := deadline(r.LockUntil)
	if err != nil {
		return nil, err
	}
	result := &snapshotCreated{Name: r.Name, Volumes: s.DB.Map().VolumeNames(ids)}
	result.submitted, err = s.submit(ctx, &vldb.CreateSnapshot{Volumes: ids, Name: r.Name, LockedUntil: until}, r.Waiting)
	return result, err
}

func (c *snapshotCreated) await(ctx context.Context, s *Service) error {
	if err := c.submitted.await(ctx, s); !c.Done {
		return err
	}
	c.ID, c.LockedUntil = c.ended.Attempt, timeOf(c.ended.LockedUntil)
	if _, snapshot, err := s.DB.Map().FindSnapshot(c.ended.Volumes[0], c.ID); err == nil { // or it is deleted already
		c.Time = timeOf(snapshot.Time)
	}
	return nil
}

func (c *snapshotCreated) Print(w io.Writer) {
	if c.printed(w) {
		return
	}
	fmt.Fprintf(w, "Created snapshot %s of %s at %s. Clients find it in .snapshot/%[1]s.\n", c.Name, strings.Join(c.Volumes, ","), formatTime(c.Time))
	if !c.LockedUntil.IsZero() {
		fmt.Fprintf(w, "It is locked until %s.\n", formatTime(c.LockedUntil))
	}
}

type deleteSnapshotsRequest struct {
	Volume string   `json:"volume" arg:"VOLUME"`
	Names  []string `json:"names" arg:"NAME..." complete:"snapshot"`
	Wait   bool     `json:"wait,omitempty" help:"return only when every member has dropped them"`
	Confirmation
}

// Routine lets a script delete one snapshot without --yes.
func (r *deleteSnapshotsRequest) Routine() bool { return len(r.Names) == 1 }

type snapshotsDeleted struct {
	Volume string       `json:"volume"`
	Names  []string     `json:"deleted"`
	Jobs   []vldb.JobID `json:"jobs"`

	wait bool
}

func (s *Service) deleteSnapshots(ctx context.Context, r *deleteSnapshotsRequest) (*snapshotsDeleted, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	result := &snapshotsDeleted{Volume: v.Name, Names: slices.Compact(slices.Sorted(slices.Values(r.Names))), wait: r.Wait}
	if len(result.Names) == 0 {
		return nil, vldb.Refuse(vldb.ErrInvalid, "name at least one snapshot: `sheaf snapshot list` shows them")
	}
	var ids []cf.SnapshotID
	for _, name := range result.Names {
		snapshot, err := snapshotOf(v, name)
		if err != nil {
			return nil, err
		}
		if err := s.DB.Map().CheckDeletable(v, snapshot, now()); err != nil {
			if snapshot.Locked(now()) {
				err = fmt.Errorf("%w: no command ends a lock early, so delete it after that", err)
			}
			return nil, err
		}
		ids = append(ids, snapshot.ID)
	}
	if !r.Yes {
		return nil, Question(fmt.Sprintf("Delete %s? This cannot be undone.", result.subject()))
	}
	for batch := range slices.Chunk(ids, cf.MaxImages) {
		j, err := s.VOD.Submit(ctx, &vldb.DeleteSnapshots{Volume: v.ID, Snapshots: batch})
		if err != nil {
			if len(result.Jobs) > 0 {
				err = fmt.Errorf("the first %d by name were deleted, and then: %w", len(result.Jobs)*cf.MaxImages, err)
			}
			return nil, err
		}
		result.Jobs = append(result.Jobs, j.ID)
	}
	return result, nil
}

func (d *snapshotsDeleted) await(ctx context.Context, s *Service) error {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout-time.Minute)
	defer cancel()
	defer s.showJobs(ctx, d.Jobs...)()
	for i := 0; d.wait && i < len(d.Jobs); i++ {
		if _, err := s.awaitJob(ctx, d.Jobs[i]); err != nil {
			return fmt.Errorf("deleted %s, but: %w", d.subject(), err)
		}
	}
	return nil
}

func (d *snapshotsDeleted) subject() string {
	if len(d.Names) == 1 {
		return fmt.Sprintf("snapshot %s of volume %s", d.Names[0], d.Volume)
	}
	return fmt.Sprintf("%s of volume %s", plain.Count(len(d.Names), "snapshot", "snapshots"), d.Volume)
}

func (d *snapshotsDeleted) Print(w io.Writer) {
	fmt.Fprintf(w, "Deleted %s. The space is freed in the background.\n", d.subject())
}

type renameSnapshotRequest struct {
	Volume  string `json:"volume" arg:"VOLUME"`
	Name    string `json:"name" arg:"NAME" complete:"snapshot"`
	NewName string `json:"new_name" arg:"NEW-NAME"`
}

type snapshotRenamed struct {
	Volume      string `json:"volume"`
	Name        string `json:"name"`
	OldName     string `json:"old_name"`
	OldSchedule string `json:"old_schedule,omitempty"`
}

func (s *Service) renameSnapshot(_ context.Context, r *renameSnapshotRequest) (*snapshotRenamed, error) {
	v, old, err := s.snapshot(r.Volume, r.Name)
	if err != nil {
		return nil, err
	}
	result := &snapshotRenamed{Volume: v.Name, Name: r.NewName, OldName: old.Name}
	if r.NewName != old.Name {
		result.OldSchedule = old.Schedule
	}
	_, err = s.DB.Commit(&vldb.RenameSnapshot{Volume: v.ID, Snapshot: old.ID, Name: r.NewName, Now: now()})
	return result, err
}

func (r *snapshotRenamed) Print(w io.Writer) {
	fmt.Fprintf(w, "Renamed snapshot %s of volume %s to %s.\n", r.OldName, r.Volume, r.Name)
	if r.OldSchedule != "" {
		fmt.Fprintf(w, "The schedule %s no longer counts or deletes it.\n", r.OldSchedule)
	}
}

type lockSnapshotRequest struct {
	Volume string         `json:"volume" arg:"VOLUME"`
	Name   string         `json:"name" arg:"NAME" complete:"snapshot"`
	Until  value.Deadline `json:"until" arg:"DATE|DURATION"`
	Confirmation
}

// Routine lets a script lock without --yes. The question is for a mistyped year.
func (*lockSnapshotRequest) Routine() bool { return true }

type snapshotLocked struct {
	Volume string    `json:"volume"`
	Name   string    `json:"name"`
	Until  time.Time `json:"locked_until"`
}

func (s *Service) lockSnapshot(_ context.Context, r *lockSnapshotRequest) (*snapshotLocked, error) {
	v, snapshot, err := s.snapshot(r.Volume, r.Name)
	if err != nil {
		return nil, err
	}
	until, err := deadline(&r.Until)
	if err != nil {
		return nil, err
	}
	lock := &vldb.LockSnapshot{Volume: v.ID, Snapshot: snapshot.ID, Until: until, Now: now()}
	if _, err := s.DB.Map().After(lock); err != nil {
		return nil, err
	}
	if !r.Yes {
		return nil, Question(fmt.Sprintf("Keep snapshot %s, and volume %s, from deletion until %s? This cannot be undone.", snapshot.Name, v.Name, formatTime(timeOf(until))))
	}
	_, err = s.DB.Commit(lock)
	return &snapshotLocked{Volume: v.Name, Name: snapshot.Name, Until: timeOf(until)}, err
}

func (l *snapshotLocked) Print(w io.Writer) {
	fmt.Fprintf(w, "Locked snapshot %s of volume %s until %s. Until then neither can be deleted.\n", l.Name, l.Volume, formatTime(l.Until))
}
