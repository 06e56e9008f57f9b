package member

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// maxHoldWait is how long a call waits for spans to release what it needs, before its caller must send it again.
const maxHoldWait = 500 * time.Millisecond

// releases wakes the calls that have met a hold.
type releases struct {
	count   atomic.Uint64
	mu      sync.Mutex
	waiting []sched.Signal
}

func (r *releases) announce() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.count.Add(1)
	for _, s := range r.waiting {
		s.Notify()
	}
	r.waiting = r.waiting[:0]
}

// await returns once the count has moved on from seen, or the time is up.
func (r *releases) await(s sched.Scheduler, seen uint64, limit time.Duration) {
	signal := s.NewSignal()
	r.mu.Lock()
	moved := r.count.Load() != seen
	if !moved {
		r.waiting = append(r.waiting, signal)
	}
	r.mu.Unlock()
	if moved || signal.WaitFor(limit) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waiting = slices.DeleteFunc(r.waiting, func(other sched.Signal) bool { return other == signal })
}

// pastHolds repeats an attempt for as long as it meets a hold.
func (m *Member) pastHolds(noWait bool, attempt func() error) error {
	for deadline := sched.Instant(0); ; {
		seen := m.releases.count.Load()
		if err := attempt(); err == nil || !errors.Is(err, cf.ErrHeld) {
			return err
		}
		if noWait {
			return cf.ErrWouldBlock
		}
		now := m.config.Scheduler.Now()
		if deadline == 0 {
			deadline = now + maxHoldWait
		} else if now >= deadline {
			return cf.ErrUnavailable
		}
		m.releases.await(m.config.Scheduler, seen, deadline-now)
	}
}
