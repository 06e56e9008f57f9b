package vod

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	scheduleEvery = 500 * time.Millisecond
	// maxRuns leaves room for other jobs when many schedules are due in the same minute.
	maxRuns = 8
	// A failed run is repeated after a minute, and then after twice as long each time, up to 16 minutes.
	firstRetry   = time.Minute
	maxDoublings = 4
)

// Scheduler runs the schedules, and deletes snapshots for space.
//
// All that it must remember of a schedule is in the map. One command adds a run's job
// and records its time, and only if that time is still the one that was seen, so no
// change of leader repeats a run. The next run is the first after that time: many
// that were missed make one, and a clock that steps back makes none. Retention counts
// the snapshots that exist, so only a new one ever pushes out an old one.
type Scheduler struct {
	// Expended, if set before Run, is told of each snapshot that is deleted because a node runs low.
	Expended func(volume, snapshot, node string)

	config  Config
	space   func(context.Context, cf.NodeID) (Space, error)
	due     map[*vldb.Schedule]time.Time
	judgeAt sched.Instant // when space is next looked at; zero in a new leader

	runs, deleted *prometheus.CounterVec
}

// NewScheduler returns a scheduler that asks space about aggregates.
func NewScheduler(d *Daemon, space func(context.Context, cf.NodeID) (Space, error)) *Scheduler {
	counter := func(name, help, label string, values ...string) *prometheus.CounterVec {
		c := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "sheaf_schedule_" + name, Help: help}, []string{label})
		for _, value := range values {
			c.WithLabelValues(value) // so that the first is an increase
		}
		if d.config.Metrics != nil {
			d.config.Metrics.MustRegister(c)
		}
		return c
	}
	return &Scheduler{
		config: d.config, space: space,
		runs:    counter("runs_total", "The runs of schedules that ended while this node led.", "outcome", "ok", "failed"),
		deleted: counter("deleted_snapshots_total", "The snapshots that this node deleted by itself.", "reason", "retention", "space"),
	}
}

// SetSchedule adds a schedule, or with replace puts it in the place of those of its name.
func (d *Daemon) SetSchedule(plan vldb.Plan, replace bool) error {
	if _, err := NewCalendar(plan.Cron, plan.Zone); err != nil {
		return err
	}
	_, err := d.config.DB.Commit(&vldb.SetSchedule{Plan: plan, Now: d.config.Now(), Replace: replace})
	return err
}

// Now reads the daemon's clock.
func (d *Daemon) Now() cf.Time { return d.config.Now() }

// Due returns when the run after the given one begins.
func (c *Calendar) Due(run vldb.Run) time.Time {
	last := time.Unix(0, int64(run.At)).In(c.zone)
	next := c.Next(last)
	if run.Failures > 0 && run.Job == 0 {
		if retry := last.Add(firstRetry << min(run.Failures-1, maxDoublings)); retry.Before(next) {
			return retry
		}
	}
	return next
}

// Run works whenever this node leads the VLDB, until ctx ends.
func (s *Scheduler) Run(ctx context.Context) {
	stopped := s.config.Sched.NewSignal()
	defer context.AfterFunc(ctx, stopped.Notify)()
	var quietUntil sched.Instant
	for ; ctx.Err() == nil; stopped.WaitFor(scheduleEvery) {
		if !s.config.Replica.Leads() {
			s.judgeAt = 0
		} else if err := s.pass(ctx); err != nil && ctx.Err() == nil && s.config.Sched.Now() >= quietUntil {
			quietUntil = s.config.Sched.Now() + complainEvery
			s.config.Log.Warn("scheduled work failed, and is tried again", "error", err)
		}
	}
}

// pass goes on after a refusal, which concerns one schedule, but not without a quorum.
func (s *Scheduler) pass(ctx context.Context) (first error) {
	goesOn := func(err error) bool {
		first = cmp.Or(first, err)
		return err == nil || vldb.IsRefusal(err)
	}
	m, room := s.config.DB.Map(), maxRuns
	for _, schedule := range m.Schedules {
		switch id := schedule.Run.Job; {
		case id == 0:
		case m.Job(id) != nil && !m.Job(id).Finished():
			room--
		case !goesOn(s.advance(schedule, &vldb.EndRun{Volume: schedule.Volumes[0], Name: schedule.Name})):
			return first
		}
		if !goesOn(s.expire(schedule)) {
			return first
		}
	}
	due, err := s.dueSchedules(s.config.DB.Map())
	for _, schedule := range due[:min(len(due), max(0, room))] {
		if !goesOn(s.start(schedule)) {
			return first
		}
	}
	return cmp.Or(s.relieve(ctx), first, err)
}

// dueSchedules returns those that should run now, the longest overdue first.
func (s *Scheduler) dueSchedules(m *vldb.Map) (due []*vldb.Schedule, failure error) {
	times, now := make(map[*vldb.Schedule]time.Time, len(m.Schedules)), s.config.Sched.Wall()
	for _, schedule := range m.Schedules {
		at, known := s.due[schedule]
		if !known {
			calendar, err := NewCalendar(schedule.Cron, schedule.Zone)
			if err != nil {
				failure = fmt.Errorf("schedule %s: %w", schedule.Name, err)
				continue
			}
			at = calendar.Due(schedule.Run)
		}
		if times[schedule] = at; schedule.Run.Job == 0 && !at.After(now) {
			due = append(due, schedule)
		} else if last := time.Unix(0, int64(schedule.Run.At)); last.Sub(now) > time.Hour {
			failure = fmt.Errorf("schedule %s waits, because it last ran at %s: check the clocks", schedule.Name, last.UTC().Format(time.RFC3339))
		}
	}
	s.due = times
	slices.SortStableFunc(due, func(a, b *vldb.Schedule) int { return times[a].Compare(times[b]) })
	return due, failure
}

// start names the snapshot after the present minute. One that is made up does not hold what its own time had.
func (s *Scheduler) start(schedule *vldb.Schedule) error {
	calendar, err := NewCalendar(schedule.Cron, schedule.Zone)
	if err != nil {
		return err
	}
	now := s.config.Sched.Wall()
	if now.Before(s.due[schedule]) {
		return nil // the clock has just stepped back
	}
	return s.advance(schedule, &vldb.StartRun{
		Volume: schedule.Volumes[0], Name: schedule.Name, Seen: schedule.Run.At,
		Now: cf.Time(now.UnixNano()), Snapshot: schedule.Name + "." + calendar.Stamp(now),
	})
}

// advance commits a step of a run, and reports the run if that ends it.
func (s *Scheduler) advance(schedule *vldb.Schedule, step vldb.Command) error {
	m, err := s.config.DB.Commit(step)
	if err != nil {
		return err
	}
	switch after := m.Schedule(schedule.Volumes[0], schedule.Name); {
	case after == nil || after.Run.Job != 0:
	case after.Run.Failures == 0:
		s.runs.WithLabelValues("ok").Inc()
	default:
		s.runs.WithLabelValues("failed").Inc()
		s.config.Log.Warn("a scheduled snapshot failed, and is tried again", "schedule", after.Name,
			"volumes", m.VolumeNames(after.Volumes), "failures", after.Run.Failures, "error", after.Run.Problem)
	}
	return nil
}

// expire deletes what a schedule no longer keeps, as much as one job takes of each volume.
func (s *Scheduler) expire(schedule *vldb.Schedule) error {
	for _, id := range schedule.Volumes {
		m, now := s.config.DB.Map(), s.now()
		v := m.Volume(id)
		if v == nil {
			continue
		}
		expired := m.Expired(v, &schedule.ScheduleRule, now)
		if expired = expired[:min(len(expired), cf.MaxImages)]; len(expired) == 0 {
			continue
		}
		command := &vldb.ExpireSnapshots{Schedule: schedule.Name}
		command.Volume, command.Now = id, now
		for _, snapshot := range expired {
			command.Snapshots = append(command.Snapshots, snapshot.ID)
		}
		if _, err := m.After(command); err != nil {
			return err // a full queue would otherwise put a refusal in the log at every pass
		}
		if _, err := s.config.DB.Commit(command); err != nil {
			return err
		}
		s.deleted.WithLabelValues("retention").Add(float64(len(expired)))
		s.config.Log.Info("deleted expired snapshots", "volume", v.Name, "oldest", expired[0].Name, "count", len(expired))
	}
	return nil
}

func (s *Scheduler) now() cf.Time { return cf.Time(s.config.Sched.Wall().UnixNano()) }
