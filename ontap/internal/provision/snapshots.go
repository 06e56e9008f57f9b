package provision

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Schedule is a schedule in the file. Its volumes have entries there.
type Schedule struct {
	vldb.ScheduleRule
	Volumes []string `json:"volumes"`
	Origin  string   `json:"-"` // FILE:LINE, for messages
}

// applySnapshots carries out what has changed in the file's schedules and autodelete
// settings. It goes by the ids in the declarations, which outlast a rename or a deletion.
func (c *Cluster) applySnapshots(f *File, informed bool) error {
	m := c.DB.Map()
	var said, says []vldb.Plan
	for _, d := range m.Declared {
		said = append(said, d.Policy.Schedules...)
	}
	policies, listed := map[string]vldb.Policy{}, map[cf.VolumeID]bool{}
	for _, entry := range f.Volumes {
		if d := m.Declaration(entry.Name); d != nil {
			policies[d.Name], listed[d.Volume] = vldb.Policy{Autodelete: entry.Autodelete}, true
		}
	}
	var origins []string
	for _, s := range f.Schedules {
		if plan, known := s.plan(m); known {
			says, origins = append(says, plan), append(origins, s.Origin)
			policy := policies[s.Volumes[0]]
			policy.Schedules = append(policy.Schedules, plan)
			policies[s.Volumes[0]] = policy
		}
	}
	for _, old := range said {
		// A volume that merely left the file keeps its own schedules, as it keeps its files.
		meant := listed[old.Volumes[0]] || informed && len(old.Volumes) > 1
		if meant && !slices.ContainsFunc(says, old.SameSubject) {
			if err := c.removeSchedule(old); err != nil {
				return err
			}
		}
	}
	for i, plan := range says {
		if !slices.ContainsFunc(said, plan.Equal) {
			if err := c.setSchedule(plan, origins[i]); err != nil {
				return fmt.Errorf("%s: %w", origins[i], err)
			}
		}
	}
	for _, entry := range f.Volumes {
		if d := m.Declaration(entry.Name); d != nil && !reflect.DeepEqual(d.Policy, policies[d.Name]) {
			if err := c.declarePolicy(*d, policies[d.Name]); err != nil {
				return fmt.Errorf("%s: %w", entry.Origin, err)
			}
		}
	}
	return nil
}

// plan reports false while one of the volumes waits to be created.
func (s *Schedule) plan(m *vldb.Map) (vldb.Plan, bool) {
	plan := vldb.Plan{ScheduleRule: s.ScheduleRule}
	for _, name := range s.Volumes {
		d := m.Declaration(name)
		if d == nil {
			return plan, false
		}
		plan.Volumes = append(plan.Volumes, d.Volume)
	}
	slices.Sort(plan.Volumes)
	plan.Volumes = slices.Compact(plan.Volumes)
	return plan, true
}

// remaining leaves out the volumes that a command has deleted.
func (c *Cluster) remaining(plan vldb.Plan) vldb.Plan {
	m := c.DB.Map()
	plan.Volumes = slices.DeleteFunc(slices.Clone(plan.Volumes), func(id cf.VolumeID) bool {
		return m.Volume(id) == nil || m.Volume(id).State != vldb.Online
	})
	return plan
}

func (c *Cluster) volumesOf(plan vldb.Plan) string {
	return strings.Join(c.DB.Map().VolumeNames(plan.Volumes), ",")
}

func (c *Cluster) removeSchedule(old vldb.Plan) error {
	if old = c.remaining(old); !slices.ContainsFunc(c.DB.Map().Schedules, func(s *vldb.Schedule) bool { return s.SameSubject(old) }) {
		return nil
	}
	err := c.commit("schedule remove", c.volumesOf(old)+" "+old.Name, &vldb.RemoveSchedule{Volume: old.Volumes[0], Name: old.Name})
	if err == nil {
		c.Log.Info("removed a schedule, and kept its snapshots", "schedule", old.Name, "volumes", c.DB.Map().VolumeNames(old.Volumes))
	}
	return err
}

func (c *Cluster) setSchedule(plan vldb.Plan, origin string) error {
	if plan = c.remaining(plan); len(plan.Volumes) == 0 {
		return nil
	}
	err := c.change("schedule add", c.volumesOf(plan)+" "+jsonOf(plan.ScheduleRule), func() error { return c.VOD.SetSchedule(plan, true) })
	if err == nil {
		c.Log.Info("set a schedule", "schedule", plan.Name, "volumes", c.DB.Map().VolumeNames(plan.Volumes), "at", origin)
	}
	return err
}

func (c *Cluster) declarePolicy(d vldb.Declaration, policy vldb.Policy) error {
	v := c.DB.Map().Volume(d.Volume)
	if v != nil && v.State == vldb.Online && !reflect.DeepEqual(d.Policy.Autodelete, policy.Autodelete) {
		set := &vldb.SetAutodelete{Volume: v.ID, Autodelete: policy.Autodelete}
		if err := c.commit("volume autodelete", v.Name+" "+jsonOf(policy.Autodelete), set); err != nil {
			return err
		}
		c.Log.Info("set a volume's autodelete", "volume", v.Name, "on", policy.Autodelete != nil)
	}
	d.Policy = policy
	_, err := c.DB.Commit(&vldb.Declare{Declaration: d})
	return err
}
