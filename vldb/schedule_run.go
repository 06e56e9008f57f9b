package vldb

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// Run is the last run of a schedule.
type Run struct {
	At       cf.Time `json:"at"`       // when it began, or the schedule was set; it never falls
	Job      JobID   `json:"job"`      // zero once its end is recorded
	Snapshot string  `json:"snapshot"` // the name that it asked for
	Failures int     `json:"failures"` // in a row
	Problem  string  `json:"problem"`  // of the last failure
}

// StartRun records a run and adds its job, unless another run has begun since the one that
// the caller saw. A job that is refused makes a failed run, which is repeated like any other.
type StartRun struct {
	Volume   cf.VolumeID `json:"volume"`
	Name     string      `json:"name"`
	Seen     cf.Time     `json:"seen"`
	Now      cf.Time     `json:"now"`
	Snapshot string      `json:"snapshot"`
}

func (c *StartRun) apply(m *Map) error {
	old, err := m.existingSchedule(c.Volume, c.Name)
	if err != nil {
		return err
	}
	if old.Run.At != c.Seen || old.Run.Job != 0 || c.Now <= c.Seen {
		return Refuse(ErrConflict, "the schedule %q has run meanwhile", c.Name)
	}
	s := *old
	s.Run.At, s.Run.Snapshot = c.Now, c.Snapshot
	create := &CreateSnapshot{Submission: Submission{Now: c.Now}, Volumes: s.Volumes, Name: c.Snapshot, Schedule: s.Name}
	if next, refused := m.After(create); refused != nil {
		s.Run.end(refused.Error())
	} else {
		*m, s.Run.Job = *next, next.Cluster.LastJob
	}
	m.replaceSchedule(old, &s)
	return nil
}

// EndRun records what became of a run's job. One that was cancelled is not repeated.
type EndRun struct {
	Volume cf.VolumeID `json:"volume"`
	Name   string      `json:"name"`
}

func (c *EndRun) apply(m *Map) error {
	old, err := m.existingSchedule(c.Volume, c.Name)
	if err != nil {
		return err
	}
	s := *old
	switch j, v := m.Job(s.Run.Job), m.Volume(c.Volume); {
	case s.Run.Job == 0 || j != nil && !j.Finished():
		return Refuse(ErrConflict, "the schedule %q has no run that has just ended", c.Name)
	case j != nil:
		s.Run.end(j.Error)
	case v.SnapshotNamed(s.Run.Snapshot) != nil:
		s.Run.end("")
	default:
		s.Run.end("its job is forgotten, and left no snapshot")
	}
	m.replaceSchedule(old, &s)
	return nil
}

func (r *Run) end(problem string) {
	if r.Job, r.Problem = 0, JobText(problem); problem == "" {
		r.Failures = 0
	} else {
		r.Failures++
	}
}

// Expired returns the snapshots of a schedule that enough newer ones have followed, and that can be deleted.
func (m *Map) Expired(v *Volume, rule *ScheduleRule, now cf.Time) (expired []*Snapshot) {
	if v.State != Online || len(v.Snapshots) <= rule.Keep {
		return nil
	}
	seen := 0
	for _, s := range slices.Backward(v.Snapshots) {
		if s.Schedule != rule.Name {
			continue
		}
		if seen++; seen > rule.Keep && m.deletable(v, s, now) {
			expired = append(expired, s)
		}
	}
	slices.Reverse(expired)
	return expired
}

func (m *Map) deletable(v *Volume, s *Snapshot, now cf.Time) bool {
	return !s.Locked(now) && m.CheckDeletable(v, s, now) == nil // the first spares a message for each of many
}

// ExpireSnapshots deletes some of a volume's Expired snapshots, if they still are. So one
// that was renamed or locked since the caller looked stays.
type ExpireSnapshots struct {
	DeleteSnapshots
	Schedule string `json:"schedule"`
}

func (c *ExpireSnapshots) apply(m *Map) error {
	s, err := m.existingSchedule(c.Volume, c.Schedule)
	if err != nil {
		return err
	}
	expired := m.Expired(m.Volume(c.Volume), &s.ScheduleRule, c.Now)
	for _, id := range c.Snapshots {
		if !slices.ContainsFunc(expired, func(s *Snapshot) bool { return s.ID == id }) {
			return Refuse(ErrConflict, "snapshot %d has not expired", id)
		}
	}
	return c.DeleteSnapshots.apply(m)
}
