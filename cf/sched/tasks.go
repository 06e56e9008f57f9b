package sched

import (
	"sync"
	"sync/atomic"
)

// Each runs task for 0 up to n at the same time, and returns when all have ended.
func Each(s Scheduler, n int, task func(i int)) {
	if n <= 1 {
		for i := range n {
			task(i)
		}
		return
	}
	var running atomic.Int32
	running.Store(int32(n - 1))
	done := s.NewSignal()
	for i := 1; i < n; i++ {
		s.Go(func() {
			if task(i); running.Add(-1) == 0 {
				done.Notify()
			}
		})
	}
	task(0)
	done.Wait()
}

// Tasks is the background work of one owner.
type Tasks struct {
	sched Scheduler
	idle  Signal

	mu      sync.Mutex
	running int
	closed  atomic.Bool
}

// NewTasks returns an empty set.
func NewTasks(s Scheduler) *Tasks { return &Tasks{sched: s, idle: s.NewSignal()} }

// Go starts a task, and reports false if the set is closed.
func (t *Tasks) Go(task func()) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed.Load() {
		return false
	}
	t.running++
	t.sched.Go(func() {
		task()
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.running--; t.running == 0 && t.closed.Load() {
			t.idle.Notify()
		}
	})
	return true
}

// Closed tells tasks to end.
func (t *Tasks) Closed() bool { return t.closed.Load() }

// Close wakes the tasks that wait on the given signals, and returns when all have ended.
func (t *Tasks) Close(wake ...Signal) {
	t.mu.Lock()
	busy := !t.closed.Swap(true) && t.running > 0
	t.mu.Unlock()
	for _, s := range wake {
		s.Notify()
	}
	if busy {
		t.idle.Wait()
	}
}
