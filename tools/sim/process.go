package sim

import (
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf/sched"
)

// Process is one life of a program. It is a sched.Scheduler.
type Process struct {
	world *World
	name  string
	tasks []*task
	dead  bool

	// Its monotonic clock reads base, plus rate times the true time since anchor.
	base   sched.Instant
	anchor time.Duration
	rate   float64
	skew   time.Duration // of its wall clock

	paused   bool
	deferred []func()
}

// maxDrift is how much a clock may run fast or slow. Leases allow for more.
const maxDrift = 0.05

// NewProcess returns a process with no tasks, and clocks of its own.
func (w *World) NewProcess(name string) *Process {
	return &Process{
		world: w, name: name, anchor: w.now, base: w.Between(time.Hour, 2*time.Hour),
		rate: 1 + maxDrift*(2*w.Rand.Float64()-1), skew: w.Between(-time.Minute, time.Minute),
	}
}

// schedule runs do after a time, or once a pause is over, unless the process has died.
func (p *Process) schedule(d time.Duration, do func()) {
	if p.dead {
		return
	}
	p.world.after(d, func() {
		switch {
		case p.dead:
		case p.paused:
			p.deferred = append(p.deferred, do)
		default:
			do()
		}
	})
}

// Pause stops the process as SIGSTOP does, until the function that it returns is
// called. With clockToo it breaks what leases rest on: the clock stands still too.
func (p *Process) Pause(clockToo bool) (resume func()) {
	p.paused = true
	stopped := p.Now()
	return func() {
		if p.paused = false; clockToo {
			p.base, p.anchor = stopped, p.world.now
		}
		for _, do := range p.deferred {
			p.schedule(p.world.Between(0, time.Millisecond), do)
		}
		p.deferred = nil
	}
}

// Kill ends all its tasks wherever they wait. Only a task of another process may call it.
func (p *Process) Kill() {
	w, caller := p.world, p.world.running
	p.dead, p.deferred = true, nil
	for _, t := range p.tasks {
		w.running = t
		t.stop()
	}
	w.running, p.tasks = caller, nil
}

func (p *Process) forget(t *task) {
	p.tasks = slices.DeleteFunc(p.tasks, func(other *task) bool { return other == t })
}

// StepWall sets the wall clock forwards or back.
func (p *Process) StepWall(by time.Duration) { p.skew += by }

// Now implements sched.Scheduler.
func (p *Process) Now() sched.Instant {
	return p.base + time.Duration(float64(p.world.now-p.anchor)*p.rate)
}

// Wall implements sched.Scheduler.
func (p *Process) Wall() time.Time {
	return time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC).Add(p.world.now + p.skew)
}

// Jitter implements sched.Scheduler.
func (p *Process) Jitter(limit time.Duration) time.Duration { return p.world.Between(0, limit-1) }

// latency is how long a task that can run waits for a processor.
func (p *Process) latency() time.Duration { return p.world.Between(0, 50*time.Microsecond) }

// Go implements sched.Scheduler.
func (p *Process) Go(body func()) { p.goAfter(p.latency(), body) }

func (p *Process) goAfter(d time.Duration, body func()) {
	p.schedule(d, func() {
		t := p.world.newTask(p, body)
		p.tasks = append(p.tasks, t)
		p.world.wake(t, 0)
	})
}

func (p *Process) trueTime(d time.Duration) time.Duration {
	return time.Duration(float64(d)/p.rate) + 1
}

// Sleep implements sched.Scheduler.
func (p *Process) Sleep(d time.Duration) {
	p.world.wake(p.world.running, p.trueTime(d))
	p.world.wait()
}

// Yield implements sched.Scheduler. It takes as long as a flush, which now and then is very long.
func (p *Process) Yield() {
	if p.world.Chance(0.001) {
		p.Sleep(p.world.Between(0, 300*time.Millisecond))
	}
	p.Sleep(p.world.Between(100*time.Microsecond, 2*time.Millisecond))
}

// NewSignal implements sched.Scheduler.
func (p *Process) NewSignal() sched.Signal { return &signal{world: p.world} }

type signal struct {
	world  *World
	set    bool
	waiter *task
}

func (s *signal) Notify() {
	if s.set = true; s.waiter != nil {
		s.world.wake(s.waiter, s.waiter.process.latency())
	}
}

func (s *signal) Wait() { s.await() }

func (s *signal) WaitFor(d time.Duration) bool {
	if t := s.world.running; !s.set {
		s.world.wake(t, t.process.trueTime(d))
	}
	return s.await()
}

func (s *signal) await() (notified bool) {
	if !s.set {
		s.waiter = s.world.running
		s.world.wait()
	}
	notified, s.set, s.waiter = s.set, false, nil
	return notified
}

// NewRWLock implements sched.Scheduler.
func (p *Process) NewRWLock() sched.RWLock { return &rwLock{process: p} }

type rwLock struct {
	process *Process
	readers int
	writer  bool
}

func (l *rwLock) sleepWhile(taken func() bool) {
	for taken() {
		l.process.Sleep(time.Millisecond)
	}
}

func (l *rwLock) Lock() {
	l.sleepWhile(func() bool { return l.writer })
	l.writer = true
	l.sleepWhile(func() bool { return l.readers > 0 })
}

func (l *rwLock) RLock() {
	l.sleepWhile(func() bool { return l.writer })
	l.readers++
}

func (l *rwLock) Unlock()  { l.writer = false }
func (l *rwLock) RUnlock() { l.readers-- }
