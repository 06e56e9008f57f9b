package stripes

import (
	"slices"
	"sync"

	"github.com/sheafnas/sheaf/cf/sched"
)

type holdMode bool

const (
	shared    holdMode = false
	exclusive holdMode = true
)

// ranges grants holds on the bytes of a file, in the order in which they were asked for.
type ranges struct {
	mu    sync.Mutex
	holds []*hold
}

type hold struct {
	first, last uint64
	mode        holdMode
	ahead       int // earlier holds that it conflicts with
	granted     sched.Signal
}

func (h *hold) conflicts(other *hold) bool {
	return (h.mode == exclusive || other.mode == exclusive) && h.first <= other.last && other.first <= h.last
}

// acquire takes a range that does not wrap around. An empty one counts as one byte.
func (r *ranges) acquire(s sched.Scheduler, offset, length uint64, mode holdMode) *hold {
	h := &hold{first: offset, last: offset + max(length, 1) - 1, mode: mode}
	r.mu.Lock()
	for _, earlier := range r.holds {
		if h.conflicts(earlier) {
			h.ahead++
		}
	}
	if r.holds = append(r.holds, h); h.ahead > 0 {
		h.granted = s.NewSignal()
	}
	r.mu.Unlock()
	if h.granted != nil {
		h.granted.Wait()
	}
	return h
}

func (r *ranges) release(h *hold) {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.Index(r.holds, h)
	for _, later := range r.holds[i+1:] {
		if !later.conflicts(h) {
			continue
		}
		if later.ahead--; later.ahead == 0 {
			later.granted.Notify()
		}
	}
	r.holds = slices.Delete(r.holds, i, i+1)
}
