// Package limit delays the calls that would take a client or a volume past its limits.
//
// Each limit has a bucket on each N-blade where it is in use. A call may start when none of its
// buckets is in debt, and is then charged in full, so a call of any size gets through and is paid for
// by the wait of the next. Clients that share a bucket are served in order of what they have had.
//
// The N-blades tell each other what they need of each bucket, and all divide its rate by the same
// rule. So there is no coordinator to lose, and no call waits for the network. A bucket is in
// use until its debt is paid, which keeps a client from gaining by moving between N-blades.
//
// Nothing is stored. An N-blade that restarts has forgiven its debts.
package limit

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// period is how often use is measured and reported.
	period = 250 * time.Millisecond
	// newsGap is the least time between two reports.
	newsGap = 20 * time.Millisecond
	// tick is the least that the limiter sleeps.
	tick = time.Millisecond
	// forgetAfter is how long a client without calls or debts is remembered.
	forgetAfter = 2 * time.Second
)

// Config describes the limiter of one N-blade.
type Config struct {
	Volumes   vldb.Source
	Scheduler sched.Scheduler
	// Tell sends a report to the other N-blades, which Hear it. It must not wait, and may lose some.
	Tell func(Report)
}

// Limiter is the buckets of one N-blade. A nil Limiter has none.
type Limiter struct {
	config Config
	tasks  *sched.Tasks
	wake   sched.Signal
	// followed is the map whose limits apply, and active whether it has any.
	followed atomic.Pointer[vldb.Map]
	active   atomic.Bool

	mu      sync.Mutex
	volumes []*volume // those with limits, in order of id
	// How many calls of each client wait, and how many of those have been served already.
	waiting, advances map[netip.Addr]int
	peers             []*peer
	// When use was last measured, and the last report was sent.
	measured, told sched.Instant
	news           bool // the others should hear from us before the period ends
	claimed        bool // the last report was not empty
	reports        uint64
}

// New returns a limiter whose calls wait until it is started.
func New(config Config) *Limiter {
	s := config.Scheduler
	return &Limiter{config: config, tasks: sched.NewTasks(s), wake: s.NewSignal(), waiting: map[netip.Addr]int{}, advances: map[netip.Addr]int{}}
}

// Start starts the limiter's task, which sleeps while no limit is in use.
func (l *Limiter) Start() {
	l.tasks.Go(func() {
		for !l.tasks.Closed() {
			if pause, idle := l.step(); idle {
				l.wake.Wait()
			} else {
				l.wake.WaitFor(pause)
			}
		}
	})
}

// Close comes after the last call.
func (l *Limiter) Close() { l.tasks.Close(l.wake) }

// Active reports whether any volume has a limit. Unless the map has changed it takes no lock.
func (l *Limiter) Active() bool {
	if l == nil {
		return false
	}
	if l.config.Volumes.Map() != l.followed.Load() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.follow(l.config.Scheduler.Now())
	}
	return l.active.Load()
}

// Holds reports whether any call of a client is waiting.
func (l *Limiter) Holds(client netip.Addr) bool {
	if !l.Active() {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.waiting[client] > 0
}

// follow applies the limits in the newest map.
func (l *Limiter) follow(now sched.Instant) {
	m := l.config.Volumes.Map()
	if m == l.followed.Load() {
		return
	}
	var limited, changed []*volume
	for _, record := range m.Volumes {
		if len(record.Limits) == 0 {
			continue
		}
		v := l.volume(record.ID)
		if v == nil {
			v = newVolume(record)
		} else if !vldb.SameLimits(v.record.Limits, record.Limits) {
			changed = append(changed, v)
		}
		v.record, limited = record, append(limited, v)
	}
	for _, v := range l.volumes {
		if record := m.Volume(v.record.ID); record == nil || len(record.Limits) == 0 {
			v.record, changed = &vldb.Volume{ID: v.record.ID}, append(changed, v)
		}
	}
	l.volumes = limited
	for _, v := range changed {
		for _, f := range v.flows {
			l.bind(v, f, now)
		}
		v.due = 0
		l.release(v, now)
		l.wake.Notify()
	}
	l.active.Store(len(limited) > 0)
	l.followed.Store(m)
}

// volume returns nil for one without limits.
func (l *Limiter) volume(id cf.VolumeID) *volume {
	if i, found := slices.BinarySearchFunc(l.volumes, id, func(v *volume, id cf.VolumeID) int { return int(v.record.ID) - int(id) }); found {
		return l.volumes[i]
	}
	return nil
}

// step does what is due, and returns how long nothing more is.
func (l *Limiter) step() (pause time.Duration, idle bool) {
	now := l.config.Scheduler.Now()
	l.mu.Lock()
	l.follow(now)
	if now-l.measured >= period {
		for _, v := range l.volumes {
			v.measure(now, min(now-l.measured, 2*period))
		}
		l.measured, l.news = now, true
	}
	var report *Report
	if l.news && now-l.told >= newsGap {
		report = l.report(now)
	}
	next, idle := l.measured+period, !l.claimed
	for _, v := range l.volumes {
		l.release(v, now)
	}
	for _, v := range l.volumes { // apart, since a call goes on from one volume to another
		next, idle = min(next, v.due), idle && len(v.flows) == 0
	}
	if l.news {
		next = min(next, l.told+newsGap)
	}
	l.mu.Unlock()
	if report != nil {
		l.config.Tell(*report)
	}
	return max(next-now, tick), idle
}
