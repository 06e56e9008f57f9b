// Package sched is how protocol code tells the time, starts tasks and waits.
//
// Code that does these things through a Scheduler alone runs unchanged in the
// simulator, which runs one task at a time in an order that a seed decides. Such
// code keeps two rules. It never waits while it holds a sync.Mutex that another
// task may want, and it never lets the order of a Go map decide anything.
package sched

import (
	"math/rand/v2"
	"runtime"
	"sync"
	"time"
)

// Instant is a reading of a node's monotonic clock, which goes on while the
// process is stopped. It is always above zero.
type Instant = time.Duration

// Scheduler belongs to one node.
type Scheduler interface {
	Now() Instant
	// Wall is for timestamps only: it may jump either way.
	Wall() time.Time
	// Jitter returns a random duration from zero up to limit.
	Jitter(limit time.Duration) time.Duration
	Go(task func())
	Sleep(d time.Duration)
	// Yield comes before a long wait in the kernel, such as a disk flush. The tasks
	// that the caller has just woken would otherwise wait with it.
	Yield()
	NewSignal() Signal
	// NewRWLock returns a lock whose holder may wait.
	NewRWLock() RWLock
}

// Signal wakes one task. It remembers one Notify that nobody waited for.
type Signal interface {
	Notify()
	Wait()
	// WaitFor reports false if the time ran out first.
	WaitFor(d time.Duration) bool
}

// RWLock is a sync.RWMutex.
type RWLock interface {
	sync.Locker
	RLock()
	RUnlock()
}

// System is the Go runtime and the machine's clocks.
type System struct{}

var origin = time.Now().Add(-time.Hour)

// Now implements Scheduler.
func (System) Now() Instant { return time.Since(origin) }

// Wall implements Scheduler.
func (System) Wall() time.Time { return time.Now() }

// Jitter implements Scheduler.
func (System) Jitter(limit time.Duration) time.Duration { return rand.N(limit) }

// Go implements Scheduler.
func (System) Go(task func()) { go task() }

// Sleep implements Scheduler.
func (System) Sleep(d time.Duration) { time.Sleep(d) }

// Yield implements Scheduler.
func (System) Yield() { runtime.Gosched() }

// NewSignal implements Scheduler.
func (System) NewSignal() Signal { return make(signal, 1) }

// NewRWLock implements Scheduler.
func (System) NewRWLock() RWLock { return new(sync.RWMutex) }

type signal chan struct{}

func (s signal) Notify() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func (s signal) Wait() { <-s }

func (s signal) WaitFor(d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-s:
		return true
	case <-timer.C:
		return false
	}
}
