package provision

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

// Schedule is a schedule in the file. Its volumes have entries there.
type Schedule struct {
	vldb.ScheduleRule
	Volumes []string `json:"volumes"`
	Origin  string   `json:"-"` // FILE:LINE, for messages
}

// plan leaves out the volumes that are not online.
func (s *Schedule) plan(m *vldb.Map) vldb.Plan {
	plan := vldb.Plan{ScheduleRule: s.ScheduleRule}
	for _, name := range s.Volumes {
		if v := m.VolumeNamed(name); v != nil && v.State == vldb.Online {
			plan.Volumes = append(plan.Volumes, v.ID)
		}
	}
	slices.Sort(plan.Volumes)
	return plan
}

// schedules ends those of the file's volumes that it does not list, and then sets those that
// it does. Volumes that are not in the file keep their own, as they keep their files.
func (p *pass) schedules() {
	type use struct{ volume, schedule string }
	listed, wanted := map[string]bool{}, map[use]bool{}
	for _, entry := range p.file.Volumes {
		listed[entry.Name] = true
	}
	for _, s := range p.file.Schedules {
		for _, volume := range s.Volumes {
			wanted[use{volume, s.Name}] = true
		}
	}
	m := p.to.Map()
	for _, old := range m.Schedules {
		names := m.VolumeNames(old.Volumes)
		replaced := slices.ContainsFunc(names, func(name string) bool { return wanted[use{name, old.Name}] })
		if !replaced && slices.ContainsFunc(names, func(name string) bool { return listed[name] }) {
			p.step("schedules", func() error { return p.removeSchedule(old.Plan) })
		}
	}
	for i := range p.file.Schedules {
		s := &p.file.Schedules[i]
		p.step(s.Origin, func() error { return p.setSchedule(s) })
	}
}

func scheduleChange(command string, m *vldb.Map, plan vldb.Plan, from, to []string) Change {
	volumes := strings.Join(m.VolumeNames(plan.Volumes), ",")
	return between(command, volumes+" "+plan.Name, fmt.Sprintf("schedule %s of %s", plan.Name, volumes), from, to)
}

func (p *pass) removeSchedule(old vldb.Plan) error {
	m := p.to.Map()
	if s := m.Schedule(old.Volumes[0], old.Name); s == nil || !s.SameSubject(old) {
		return nil // another node was faster
	}
	c := scheduleChange("schedule remove", m, old, describeRule(old.ScheduleRule), nil)
	c.Remark = "its snapshots stay"
	return p.change(c, &vldb.RemoveSchedule{Author: p.author, Volume: old.Volumes[0], Name: old.Name})
}

func (p *pass) setSchedule(s *Schedule) error {
	m, now := p.to.Map(), p.to.daemon().Now()
	plan := s.plan(m)
	if len(plan.Volumes) == 0 {
		return nil
	}
	var from, remarks []string
	var shown []cf.VolumeID
	expired := 0
	for _, id := range plan.Volumes {
		expired += len(m.Expired(m.Volume(id), &plan.ScheduleRule, now))
		switch old := m.Schedule(id, plan.Name); {
		case old == nil || slices.Contains(shown, id):
		case old.Equal(plan):
			return nil
		default:
			line := describeRule(old.ScheduleRule)[0]
			if shown = append(shown, old.Volumes...); !old.SameSubject(plan) {
				line += ", for " + strings.Join(m.VolumeNames(old.Volumes), ",")
			}
			from = append(from, line)
		}
	}
	c := scheduleChange("schedule add", m, plan, from, describeRule(plan.ScheduleRule))
	if c.DeletesSnapshots = expired > 0; c.DeletesSnapshots {
		remarks = append(remarks, "this deletes "+plain.Count(expired, "older snapshot", "older snapshots")+" at once")
	}
	if left := slices.DeleteFunc(shown, func(id cf.VolumeID) bool { return slices.Contains(plan.Volumes, id) }); len(left) > 0 {
		remarks = append(remarks, "it no longer covers "+strings.Join(m.VolumeNames(left), ","))
	}
	c.Origin, c.Remark = s.Origin, strings.Join(remarks, ", and ")
	return p.change(c, &vldb.SetSchedule{Author: p.author, Plan: plan, Now: now, Replace: true})
}
