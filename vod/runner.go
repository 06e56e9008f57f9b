package vod

import (
	"cmp"
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// restFor is the pause before a job that could not go on is taken up again.
const restFor = 250 * time.Millisecond

// runner hands the unfinished jobs to workers while this node leads the VLDB.
type runner struct {
	*Daemon
	ctx   context.Context
	id    vldb.Runner
	tasks *sched.Tasks
	wake  sched.Signal

	mu    sync.Mutex
	slots map[vldb.JobID]*slot
	busy  map[bool]int // workers, by whether their jobs take turns
}

// slot is what the runner remembers of an unfinished job.
type slot struct {
	due     sched.Instant
	working bool
	stalled time.Duration // spent on failed tries, and the pauses between them
	tried   bool          // so any attempt that the job came with is spent
}

// StartJobs runs jobs whenever this node leads the VLDB, and waits only through the
// Scheduler. Run calls it. Stop returns once all work has paused, which is sooner if ctx has ended.
func (d *Daemon) StartJobs(ctx context.Context) (stop func()) {
	var run [8]byte
	d.config.Random(run[:])
	r := &runner{
		Daemon: d, ctx: ctx, id: vldb.Runner{Node: d.config.Self, Run: binary.LittleEndian.Uint64(run[:])},
		tasks: sched.NewTasks(d.config.Sched), wake: d.config.Sched.NewSignal(), slots: map[vldb.JobID]*slot{}, busy: map[bool]int{},
	}
	r.tasks.Go(r.loop)
	return func() { r.tasks.Close(r.wake) }
}

func (r *runner) loop() {
	defer r.config.Replica.Watch(r.wake)()
	for counted := r.config.DB.Map().LastRank(); !r.tasks.Closed(); {
		m := r.config.DB.Map()
		counted = r.noteEnded(m, counted)
		if r.dispatch(m); len(m.Jobs) == 0 {
			r.wake.Wait()
		} else {
			r.wake.WaitFor(glanceEvery) // neither an election nor the end of a rest changes the map
		}
	}
}

// noteEnded counts the jobs that ended after a rank, and logs those that this node had.
func (r *runner) noteEnded(m *vldb.Map, rank uint64) uint64 {
	for _, j := range m.History[len(m.History)-int(min(m.LastRank()-rank, uint64(len(m.History)))):] {
		r.metrics.ended.WithLabelValues(string(j.Kind), string(j.State)).Inc()
		if j.State == vldb.Failed && j.Runner.Node == r.id.Node {
			r.config.Log.Warn("a job failed", "job", j.ID, "kind", j.Kind, "subject", j.Subject, "error", j.Error)
		}
	}
	return m.LastRank()
}

func (r *runner) active() bool {
	return !r.tasks.Closed() && r.ctx.Err() == nil && r.config.Replica.Leads()
}

// dispatch starts new jobs first, and then those that have rested longest, so stuck ones crowd out none.
func (r *runner) dispatch(m *vldb.Map) {
	active, now := len(m.Jobs) > 0 && r.active(), r.config.Sched.Now()
	r.mu.Lock()
	defer r.mu.Unlock()
	known := r.slots
	r.slots = make(map[vldb.JobID]*slot, len(m.Jobs))
	var ready []*vldb.Job
	for _, j := range m.Jobs {
		s := known[j.ID]
		if s == nil {
			if s = new(slot); j.State == vldb.Running && j.Runner.Run == 0 {
				s.due = now + resumeAfter
			}
		}
		if r.slots[j.ID] = s; active && !s.working && s.due <= now && works[j.Kind] != nil && m.Ahead(j) == nil {
			ready = append(ready, j)
		}
	}
	slices.SortStableFunc(ready, func(a, b *vldb.Job) int { return cmp.Compare(r.slots[a.ID].due, r.slots[b.ID].due) })
	for _, j := range ready {
		if r.busy[j.Kind.TakesTurns()] < vldb.MaxRunning {
			r.launch(j, r.slots[j.ID])
		}
	}
}

func (r *runner) launch(j *vldb.Job, s *slot) {
	w := &worker{runner: r, job: j, slot: s, fresh: !s.tried && j.Runner == r.id}
	s.working, s.tried = true, true
	r.busy[j.Kind.TakesTurns()]++
	r.tasks.Go(func() {
		w.run()
		due := r.config.Sched.Now() + restFor
		r.mu.Lock()
		s.working, s.due = false, due
		r.busy[j.Kind.TakesTurns()]--
		r.mu.Unlock()
		r.wake.Notify()
	})
}
