// Package sim runs a whole cluster in one thread, under a seeded clock, network
// and disk. The D-blades, the Raft driver, the fabric's calls, the striping, the VLDB's
// commands and the VOD's jobs are the code that ships.
//
// Every task is a coroutine that runs until it waits, and time passes only between
// tasks. All choices come from one random source, so a seed gives the same run
// every time, and a failure replays exactly.
package sim

import (
	"container/heap"
	"fmt"
	"io"
	"iter"
	"math/rand/v2"
	"runtime/debug"
	"time"
)

// World is the clock and the queue of all that will happen.
type World struct {
	Rand *rand.Rand
	// Trace, unless nil, receives the story of the run.
	Trace io.Writer

	now     time.Duration
	events  events
	issued  uint64
	digest  uint64
	running *task
	failure error
}

type event struct {
	at  time.Duration
	seq uint64
	do  func()
}

type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || e[i].at == e[j].at && e[i].seq < e[j].seq
}
func (e *events) Push(x any) { *e = append(*e, x.(event)) }
func (e *events) Pop() any {
	last := len(*e) - 1
	x := (*e)[last]
	(*e)[last], *e = event{}, (*e)[:last]
	return x
}

// NewWorld returns a world at time zero.
func NewWorld(seed uint64) *World { return &World{Rand: rand.New(rand.NewPCG(seed, 0x5eaf))} }

// Now returns the true time, which no node can read.
func (w *World) Now() time.Duration { return w.now }

// Digest sums up every step so far. Two runs with the same one took the same course.
func (w *World) Digest() uint64 { return w.digest }

// Between returns a random duration.
func (w *World) Between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.Rand.Int64N(int64(most-least)+1))
}

// Chance reports true with the given probability.
func (w *World) Chance(p float64) bool { return w.Rand.Float64() < p }

// Tell adds a line to the trace.
func (w *World) Tell(format string, args ...any) {
	if w.Trace != nil {
		fmt.Fprintf(w.Trace, "%10.6f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

// Fail ends the run, if it is the first to.
func (w *World) Fail(format string, args ...any) {
	if w.failure == nil {
		w.failure = fmt.Errorf("at %v: %w", w.now, fmt.Errorf(format, args...))
	}
}

// after runs do outside of any task.
func (w *World) after(d time.Duration, do func()) {
	w.issued++
	heap.Push(&w.events, event{w.now + d, w.issued, do})
}

// Run runs a script on a process until it returns or something fails. A script
// that has not returned by the limit has hung.
func (w *World) Run(p *Process, limit time.Duration, script func()) error {
	done := false
	p.Go(func() { script(); done = true })
	for limit += w.now; !done && w.failure == nil; {
		if len(w.events) == 0 || w.now > limit {
			w.Fail("the run has hung")
			break
		}
		e := heap.Pop(&w.events).(event)
		w.now, w.digest = e.at, (w.digest^uint64(e.at)^e.seq<<40)*0x100000001b3
		e.do()
	}
	return w.failure
}

// task is a coroutine of a process.
type task struct {
	process *Process
	resume  func() (struct{}, bool)
	stop    func()
	yield   func(struct{}) bool
	turn    uint64 // counts its waits, so that a late wake-up is known
}

// killed unwinds a task whose process has died.
type killed struct{}

func (w *World) newTask(p *Process, body func()) *task {
	t := &task{process: p}
	t.resume, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if broken := recover(); broken != nil && broken != (killed{}) {
				w.Fail("%s panicked: %v\n%s", p.name, broken, debug.Stack())
			}
		}()
		t.yield = yield
		body()
	})
	return t
}

// wake lets a task go on after a time, unless something else has woken it by then.
func (w *World) wake(t *task, d time.Duration) {
	turn := t.turn
	t.process.schedule(d, func() {
		if t.turn != turn {
			return
		}
		t.turn++
		w.running = t
		if _, alive := t.resume(); !alive {
			t.process.forget(t)
		}
		w.running = nil
	})
}

// wait suspends the running task until a wake.
func (w *World) wait() {
	if t := w.running; t.process.dead || !t.yield(struct{}{}) {
		panic(killed{})
	}
}
