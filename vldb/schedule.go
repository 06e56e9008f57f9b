package vldb

import (
	"cmp"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// The bounds of schedules.
const (
	MaxSchedules    = 4096                              // in a cluster
	maxScheduleName = MaxName - len(".2026-12-21_0010") // its snapshots' names add the time
	MaxCron         = 256                               // bytes
)

// ScheduleRule says when snapshots are taken, and how many stay. The VOD checks Cron
// and Zone beforehand: nodes may know different zones, and must apply a command alike.
type ScheduleRule struct {
	Name string `json:"name"`
	Cron string `json:"cron"`
	Zone string `json:"time_zone"`
	Keep int    `json:"keep"`
}

// Check refuses a bad name or number.
func (r *ScheduleRule) Check() error {
	switch {
	case len(r.Name) > maxScheduleName:
		return Refuse(ErrInvalid, "the schedule name %.20q... has %d bytes, and the limit is %d: choose a shorter one", r.Name, len(r.Name), maxScheduleName)
	case r.Keep < 1 || r.Keep >= MaxSnapshots: // the new one comes before the oldest goes
		return Refuse(ErrInvalid, "a schedule must say how many snapshots stay: give keep, from 1 to %d", MaxSnapshots-1)
	}
	return CheckName("schedule", r.Name)
}

// Plan is a rule for one volume or a consistency group. A volume has one plan of each name.
type Plan struct {
	ScheduleRule
	Volumes []cf.VolumeID `json:"volumes"` // in order
}

// SameSubject reports whether two plans have the same name and volumes.
func (p Plan) SameSubject(q Plan) bool { return p.Name == q.Name && slices.Equal(p.Volumes, q.Volumes) }

// Equal reports whether two plans say the same.
func (p Plan) Equal(q Plan) bool { return p.ScheduleRule == q.ScheduleRule && p.SameSubject(q) }

// Schedule is a plan, and how far it has come.
type Schedule struct {
	Plan
	Run Run `json:"run"`
}

// Schedule returns a volume's schedule of the given name, or nil.
func (m *Map) Schedule(volume cf.VolumeID, name string) *Schedule {
	for _, s := range m.Schedules {
		if s.Name == name && slices.Contains(s.Volumes, volume) {
			return s
		}
	}
	return nil
}

// VolumeNames returns the names of those of the volumes that exist.
func (m *Map) VolumeNames(ids []cf.VolumeID) []string {
	names := make([]string, 0, len(ids))
	for _, id := range ids {
		if v := m.Volume(id); v != nil {
			names = append(names, v.Name)
		}
	}
	return names
}

// SetSchedule adds a schedule, whose first run is the first after Now.
type SetSchedule struct {
	Author
	Plan Plan    `json:"plan"`
	Now  cf.Time `json:"now"`
	// Replace has it take the place of its volumes' schedules of the same name, and go on from their last run.
	Replace bool `json:"replace"`
}

func (c *SetSchedule) apply(m *Map) error {
	s := &Schedule{Plan: c.Plan, Run: Run{At: c.Now}}
	if s.Volumes = slices.Compact(slices.Sorted(slices.Values(s.Volumes))); len(s.Volumes) == 0 || len(s.Volumes) > MaxGroup {
		return Refuse(ErrInvalid, "a schedule covers from 1 to %d volumes, not %d", MaxGroup, len(s.Volumes))
	}
	for _, id := range s.Volumes {
		v, err := m.OnlineVolume(id)
		if err != nil {
			return err
		}
		switch old := m.Schedule(id, s.Name); {
		case old == nil:
		case !c.Replace:
			return Refuse(ErrConflict, "volume %q has a schedule named %q: choose another name, or add --replace", v.Name, s.Name)
		default:
			if old.SameSubject(s.Plan) && old.Cron == s.Cron && old.Zone == s.Zone {
				s.Run = old.Run
			} else {
				s.Run.At = max(s.Run.At, old.Run.At)
			}
			m.replaceSchedule(old, nil)
			if err := c.setSchedule(m, old.Plan); err != nil {
				return err
			}
		}
	}
	if len(m.Schedules) >= MaxSchedules {
		return Refuse(ErrConflict, "the cluster has %d schedules, which is the limit: remove one first", MaxSchedules)
	}
	m.replaceSchedule(nil, s)
	return firstOf(s.Check(), c.setSchedule(m, s.Plan))
}

// RemoveSchedule ends a schedule for all its volumes. Its snapshots stay.
type RemoveSchedule struct {
	Author
	Volume cf.VolumeID `json:"volume"`
	Name   string      `json:"name"`
}

func (c *RemoveSchedule) apply(m *Map) error {
	s, err := m.existingSchedule(c.Volume, c.Name)
	if err != nil {
		return err
	}
	m.replaceSchedule(s, nil)
	return c.setSchedule(m, s.Plan)
}

func (m *Map) existingSchedule(volume cf.VolumeID, name string) (*Schedule, error) {
	if s := m.Schedule(volume, name); s != nil {
		return s, nil
	}
	v, err := m.OnlineVolume(volume)
	if err != nil {
		return nil, err
	}
	return nil, Refuse(ErrNotFound, "volume %q has no schedule %.70q: `sheaf schedule list` shows them all", v.Name, name)
}

// unschedule takes a volume out of its schedules. The rest of a group goes on.
func (m *Map) unschedule(volume cf.VolumeID) {
	for _, old := range m.Schedules {
		switch i := slices.Index(old.Volumes, volume); {
		case i < 0:
		case len(old.Volumes) == 1:
			m.replaceSchedule(old, nil)
		default:
			s := *old
			s.Volumes = slices.Delete(slices.Clone(s.Volumes), i, i+1)
			m.replaceSchedule(old, &s)
		}
	}
}

// replaceSchedule removes one schedule and adds another. Either may be nil.
func (m *Map) replaceSchedule(old, s *Schedule) {
	m.Schedules = slices.DeleteFunc(slices.Clone(m.Schedules), func(other *Schedule) bool { return other == old })
	if s != nil {
		i, _ := slices.BinarySearchFunc(m.Schedules, s, func(a, b *Schedule) int {
			return cmp.Or(cmp.Compare(a.Volumes[0], b.Volumes[0]), cmp.Compare(a.Name, b.Name))
		})
		m.Schedules = slices.Insert(m.Schedules, i, s)
	}
}
