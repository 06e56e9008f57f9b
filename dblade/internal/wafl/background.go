package wafl

import (
	"sync"
	"sync/atomic"
	"time"
)

// checkpointInterval is the longest that a change stays only in the log.
const checkpointInterval = 10 * time.Second

type background struct {
	started, checkpointDue   atomic.Bool
	wantCheckpoint, wantReap chan struct{} // set under Aggregate.mu
	stop                     chan struct{}
	readingAhead             atomic.Int32
	workers                  sync.WaitGroup
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Start begins consistency points, deletes and read-ahead in the background, and
// lets I/O run in parallel.
func (a *Aggregate) Start() {
	b := &a.background
	a.mu.Lock()
	b.wantCheckpoint, b.wantReap, b.stop = make(chan struct{}, 1), make(chan struct{}, 1), make(chan struct{})
	a.publish()
	a.mu.Unlock()
	b.started.Store(true)
	b.workers.Go(a.checkpointLoop)
	b.workers.Go(a.reapLoop)
}

func (a *Aggregate) stopBackground() {
	if b := &a.background; b.started.CompareAndSwap(true, false) {
		close(b.stop)
		b.workers.Wait()
	}
}

func (a *Aggregate) checkpointLoop() {
	ticker := time.NewTicker(checkpointInterval)
	defer ticker.Stop()
	for a.Fault() == nil {
		select {
		case <-a.background.stop:
			return
		case <-a.background.wantCheckpoint:
			if !a.background.checkpointDue.Load() {
				continue
			}
		case <-ticker.C:
		}
		_ = a.Checkpoint() // a failure is in Fault, and logged
	}
}

func (a *Aggregate) reapLoop() {
	for a.Fault() == nil {
		select {
		case <-a.background.stop:
			return
		case <-a.background.wantReap:
		}
		began := time.Now()
		_, err := a.Reap()
		// Resting as long as it worked leaves most of the time to clients.
		rest := max(time.Since(began), time.Millisecond)
		if err != nil && a.Fault() == nil {
			a.options.Log.Error("deleted files are not being freed", "error", err)
			rest = time.Minute
		}
		select {
		case <-a.background.stop:
			return
		case <-time.After(rest):
		}
	}
}
