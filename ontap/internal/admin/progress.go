package admin

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

// progressEvery is how often a command that waits tells its Progress. A quicker one tells none.
const progressEvery = 250 * time.Millisecond

// Progress is how far some work has come.
type Progress struct {
	Job   vldb.JobID `json:"job,omitempty"` // zero if the work is no job
	Step  string     `json:"step"`
	Done  int        `json:"done"`
	Total int        `json:"total"`
	Unit  string     `json:"unit"`
}

// Progressing is a part of a stream that follows some work.
type Progressing interface {
	// Progress reports false once the work has ended.
	Progress() (Progress, bool)
}

type watcherKey struct{}

// WithWatcher returns a context whose commands tell their Progress while they
// wait for long work. The calls come one at a time, and end before the result.
func WithWatcher(ctx context.Context, watcher func(Progress)) context.Context {
	return context.WithValue(ctx, watcherKey{}, watcher)
}

// Watcher returns what WithWatcher was given, or nil.
func Watcher(ctx context.Context) func(Progress) {
	watcher, _ := ctx.Value(watcherKey{}).(func(Progress))
	return watcher
}

// showProgress measures and tells until stop is called, if somebody watches.
func showProgress(ctx context.Context, measure func(context.Context) Progress) (stop func()) {
	watcher := Watcher(ctx)
	if watcher == nil {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var telling sync.WaitGroup
	telling.Go(func() {
		for pause(ctx, progressEvery) {
			if p := measure(ctx); ctx.Err() == nil {
				watcher(p)
			}
		}
	})
	return func() { cancel(); telling.Wait() }
}

// pause reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// showJobs is showProgress for jobs of one kind that end in order.
func (s *Service) showJobs(ctx context.Context, ids ...vldb.JobID) (stop func()) {
	return showProgress(ctx, func(ctx context.Context) (all Progress) {
		m := s.DB.Map()
		for _, id := range ids {
			if j := m.Job(id); j != nil {
				view := s.liveViewOfJob(ctx, m, j)
				p, unfinished := view.progress()
				if all.Done, all.Total, all.Unit = all.Done+p.Done, all.Total+p.Total, p.Unit; unfinished {
					all.Job, all.Step = cmp.Or(all.Job, p.Job), cmp.Or(all.Step, p.Step)
				}
			}
		}
		return all
	})
}

// showJobOn is showJobs for the creation or deletion of a volume, whose job is made along the way.
func (s *Service) showJobOn(ctx context.Context, kind vldb.JobKind, volume string) (stop func()) {
	last := Progress{Step: fmt.Sprintf("%s %s", kind, volume), Total: 1, Unit: kind.Unit()}
	return showProgress(ctx, func(ctx context.Context) Progress {
		m := s.DB.Map()
		if i := slices.IndexFunc(m.Jobs, func(j *vldb.Job) bool { return j.Kind == kind && j.Subject == volume }); i >= 0 {
			last, _ = new(s.liveViewOfJob(ctx, m, m.Jobs[i])).progress()
		}
		return last
	})
}
