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
	waiters []sched.Signal // the first is woken to fly it, and the others when it is back
	result  T
	err     error
}

func (fs *flights[T]) join(s sched.Scheduler, fly func() (T, error)) (T, error) {
	fs.mu.Lock()
	if !fs.flying {
		fs.flying = true
		fs.mu.Unlock()
		defer fs.launchNext()
		return fly()
	}
	if fs.next == nil {
		fs.next = new(flight[T])
	}
	f, woken := fs.next, s.NewSignal()
	pilot := len(f.waiters) == 0
	f.waiters = append(f.waiters, woken)
	fs.mu.Unlock()
	if woken.Wait(); !pilot {
		return f.result, f.err
	}
	fs.mu.Lock()
	fs.next = nil // it takes all who have come by now
	fs.mu.Unlock()
	f.result, f.err = fly()
	fs.launchNext()
	for _, passenger := range f.waiters[1:] {
		passenger.Notify()
	}
	return f.result, f.err
}

func (fs *flights[T]) launchNext() {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.flying = fs.next != nil; fs.flying {
		fs.next.waiters[0].Notify()
	}
}
