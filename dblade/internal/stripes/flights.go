package stripes

import (
	"sync"

	"github.com/sheafnas/sheaf/cf/sched"
)

// flights lets callers share a question to another member. Each gets the answer to
// one that left after it came, which is as good as one of its own.
type flights[T any] struct {
	mu     sync.Mutex
	flying bool
	next   *flight[T]
}

type flight[T any] struct {
	fly     func() (T, error)
	waiters []sched.Signal
	result  T
	err     error
}

// seat is a place on a flight.
type seat[T any] struct {
	flight *flight[T]
	landed sched.Signal
}

func (s seat[T]) wait() (T, error) {
	s.landed.Wait()
	return s.flight.result, s.flight.err
}

// join returns an answer. With no flight under way, the caller makes it itself.
func (fs *flights[T]) join(s sched.Scheduler, fly func() (T, error)) (T, error) {
	fs.mu.Lock()
	if fs.flying {
		taken := fs.takeSeat(s, fly)
		fs.mu.Unlock()
		return taken.wait()
	}
	fs.flying = true
	fs.mu.Unlock()
	result, err := fly()
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.flying = fs.next != nil; fs.flying {
		s.Go(fs.shuttle)
	}
	return result, err
}

// board is join for a caller that has something else to do meanwhile.
func (fs *flights[T]) board(s sched.Scheduler, fly func() (T, error)) seat[T] {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if !fs.flying {
		fs.flying = true
		s.Go(fs.shuttle)
	}
	return fs.takeSeat(s, fly)
}

func (fs *flights[T]) takeSeat(s sched.Scheduler, fly func() (T, error)) seat[T] {
	if fs.next == nil {
		fs.next = &flight[T]{fly: fly}
	}
	taken := seat[T]{fs.next, s.NewSignal()}
	fs.next.waiters = append(fs.next.waiters, taken.landed)
	return taken
}

// shuttle flies until nobody is waiting.
func (fs *flights[T]) shuttle() {
	for {
		fs.mu.Lock()
		f := fs.next
		fs.next, fs.flying = nil, f != nil
		fs.mu.Unlock()
		if f == nil {
			return
		}
		f.result, f.err = f.fly()
		for _, landed := range f.waiters {
			landed.Notify()
		}
	}
}
