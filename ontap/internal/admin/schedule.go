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
	"github.com/sheafnas/sheaf/vod"
)

type scheduleView struct {
	vldb.ScheduleRule
	Volumes []string  `json:"volumes"`
	Next    time.Time `json:"next_run,omitzero"` // in the past while it is due
	Problem string    `json:"problem,omitempty"`
}

func viewOfSchedule(m *vldb.Map, s *vldb.Schedule) scheduleView {
	view := scheduleView{ScheduleRule: s.ScheduleRule, Volumes: m.VolumeNames(s.Volumes)}
	if s.Run.Failures > 0 {
		view.Problem = fmt.Sprintf("%s failed: %s", plain.Count(s.Run.Failures, "run", "runs"), s.Run.Problem)
	}
	if time.Until(timeOf(s.Run.At)) > time.Hour {
		view.Problem = "it last ran at a time that is yet to come: set the clocks right, or remove it and add it again"
	}
	if calendar, err := vod.NewCalendar(s.Cron, s.Zone); err != nil {
		view.Problem = err.Error()
	} else {
		view.Next = calendar.Due(s.Run)
	}
	return view
}

func (v *scheduleView) subject() string { return v.Name + " of " + strings.Join(v.Volumes, ",") }

type addScheduleRequest struct {
	Volumes string `json:"volume" arg:"VOLUME[,VOLUME...]"`
	Name    string `json:"name" arg:"NAME" complete:"hourly|daily|weekly"`
	value.ScheduleOptions
	Replace bool `json:"replace,omitempty" help:"take the place of a schedule of that name"`
	Confirmation
}

type scheduled struct{ scheduleView }

func (s *Service) addSchedule(_ context.Context, r *addScheduleRequest) (*scheduled, error) {
	ids, err := s.group(r.Volumes)
	if err != nil {
		return nil, err
	}
	plan := vldb.Plan{Volumes: ids}
	if plan.ScheduleRule, err = r.Rule(r.Name); err != nil {
		return nil, err
	}
	before := s.DB.Map()
	m, err := before.After(&vldb.SetSchedule{Plan: plan, Replace: r.Replace})
	if err != nil {
		return nil, err
	}
	if losses := lossesOf(plan, before, m); len(losses) > 0 && !r.Yes {
		return nil, Question(strings.Join(losses, " ") + " Go on?")
	}
	if err := s.VOD.SetSchedule(plan, r.Replace); err != nil {
		return nil, err
	}
	m = s.DB.Map()
	added := m.Schedule(ids[0], r.Name)
	if added == nil {
		return nil, vldb.Refuse(vldb.ErrConflict, "the schedule was removed as soon as it was added: `sheaf audit list` shows by whom")
	}
	return &scheduled{viewOfSchedule(m, added)}, nil
}

// lossesOf says what setting a plan takes away: old snapshots, and the schedule of the rest of a group.
func lossesOf(plan vldb.Plan, before, after *vldb.Map) (losses []string) {
	var dropped []string
	for _, v := range before.Volumes {
		if before.Schedule(v.ID, plan.Name) != nil && after.Schedule(v.ID, plan.Name) == nil {
			dropped = append(dropped, v.Name)
		}
	}
	if len(dropped) > 0 {
		losses = append(losses, fmt.Sprintf("The schedule %s also covers %s, and ends there.", plan.Name, strings.Join(dropped, ",")))
	}
	expired := 0
	for _, id := range plan.Volumes {
		expired += len(after.Expired(after.Volume(id), &plan.ScheduleRule, now()))
	}
	if expired > 0 {
		losses = append(losses, fmt.Sprintf("Keeping %d deletes %s at once.", plan.Keep, plain.Count(expired, "older snapshot", "older snapshots")))
	}
	return losses
}

func (a *scheduled) Print(w io.Writer) {
	fmt.Fprintf(w, "Set schedule %s, which keeps %d. Its next run is at %s (%s).\n", a.subject(), a.Keep, formatTime(a.Next), a.Zone)
}

type scheduleList []scheduleView

func (s *Service) listSchedules(_ context.Context, r *optionalVolumeRequest) (*scheduleList, error) {
	if r.Volume == "" {
		return new(schedulesOf(s.DB.Map(), 0)), nil
	}
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	return new(schedulesOf(s.DB.Map(), v.ID)), nil
}

// schedulesOf returns those of a volume, or all for zero.
func schedulesOf(m *vldb.Map, volume cf.VolumeID) scheduleList {
	list := scheduleList{}
	for _, s := range m.Schedules {
		if volume == 0 || slices.Contains(s.Volumes, volume) {
			list = append(list, viewOfSchedule(m, s))
		}
	}
	return list
}

func (l *scheduleList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "There are no schedules. To make one: sheaf schedule add VOLUME daily --keep 7")
		return
	}
	rows := [][]any{{"VOLUMES", "NAME", "CRON", "ZONE", "KEEP", "NEXT RUN"}}
	for _, s := range *l {
		rows = append(rows, []any{strings.Join(s.Volumes, ","), s.Name, s.Cron, s.Zone, s.Keep, formatTime(s.Next)})
	}
	printTable(w, rows)
	for _, s := range *l {
		if s.Problem != "" {
			fmt.Fprintf(w, "Problem: %s: %s\n", s.subject(), plain.Line(s.Problem))
		}
	}
}

type removeScheduleRequest struct {
	Volumes string `json:"volume" arg:"VOLUME[,VOLUME...]"`
	Name    string `json:"name" arg:"NAME" complete:"schedule"`
}

type unscheduled struct {
	Name    string   `json:"removed"`
	Volumes []string `json:"volumes"`
}

func (s *Service) removeSchedule(_ context.Context, r *removeScheduleRequest) (*unscheduled, error) {
	ids, err := s.group(r.Volumes)
	if err != nil {
		return nil, err
	}
	m := s.DB.Map()
	result := &unscheduled{Name: r.Name}
	if old := m.Schedule(ids[0], r.Name); old != nil {
		// Naming one volume must not end the snapshots of others unawares.
		if result.Volumes = m.VolumeNames(old.Volumes); !slices.Equal(slices.Sorted(slices.Values(ids)), old.Volumes) {
			return nil, vldb.Refuse(vldb.ErrConflict, "the schedule %q covers %s: name exactly those to remove it, or change it with `sheaf schedule add --replace`",
				r.Name, strings.Join(result.Volumes, ","))
		}
	}
	_, err = s.DB.Commit(&vldb.RemoveSchedule{Volume: ids[0], Name: r.Name})
	return result, err
}

func (u *unscheduled) Print(w io.Writer) {
	fmt.Fprintf(w, "Removed schedule %s of %s. Its snapshots stay until they are deleted.\n", u.Name, strings.Join(u.Volumes, ","))
}
