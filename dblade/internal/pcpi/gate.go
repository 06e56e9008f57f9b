package pcpi

import (
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

const (
	// HoldLease is how long the markers stand after a step has begun.
	HoldLease = 1500 * time.Millisecond
	// recheck is how often a change that is held looks whether the markers still count.
	recheck = 50 * time.Millisecond
	// maxHeld bounds the changes that wait at one member. Others are sent back to their N-blades.
	maxHeld = 256
)

// Class says which marker holds a change.
type Class uint8

// The classes.
const (
	Long  Class = iota // it may leave an intent, or span members
	Short              // any other
	classes
)

// ClassOf returns the class of a client's change.
func ClassOf(change cf.Change) Class {
	switch op := change.(type) {
	case *cf.Fill, *cf.Write:
		return Short
	case *cf.Create:
		if op.Type != cf.Directory && (!op.Attr.Has(cf.SetSize) || op.IfExists != cf.Reuse) {
			return Short
		}
	}
	return Long
}

// Observer is told what markers cost.
type Observer struct {
	Waited func(time.Duration) // by a change that was held
	Stood  func(time.Duration) // by the markers of one attempt
	Broken func()              // they ended without a release
}

// Gate is the markers of one member, and the count of the changes that have passed them.
type Gate struct {
	sched   sched.Scheduler
	lease   func() (term uint64, err error)
	observe Observer

	mu      sync.Mutex
	running [classes]int
	holds   uint64 // handed out
	hold    *hold  // nil while the gate is open
}

// hold is the markers of one attempt.
type hold struct {
	ticket       cf.Ticket
	snapshot     cf.SnapshotID
	upTo         Class // it holds this class and those before
	began, until sched.Instant
	waiting      []*waiter
	changed      sched.Signal // a change has ended, or the hold
}

type waiter struct {
	class    Class
	admitted bool
	signal   sched.Signal
}

// NewGate returns an open gate. lease is that of the member.
func NewGate(s sched.Scheduler, lease func() (uint64, error), observe Observer) *Gate {
	return &Gate{sched: s, lease: lease, observe: observe}
}

// Enter waits while a marker holds the class. Unless it fails, the caller calls Leave.
func (g *Gate) Enter(class Class) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	h := g.standing()
	switch {
	case h == nil || class > h.upTo:
		g.running[class]++
		return nil
	case len(h.waiting) == maxHeld:
		return cf.ErrUnavailable
	}
	w, began := &waiter{class: class, signal: g.sched.NewSignal()}, g.sched.Now()
	for h.waiting = append(h.waiting, w); !w.admitted; g.standing() {
		g.await(w.signal)
	}
	g.observe.Waited(g.sched.Now() - began)
	return nil
}

// Leave ends a change.
func (g *Gate) Leave(class Class) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running[class]--; g.running[class] == 0 && g.hold != nil {
		g.hold.changed.Notify()
	}
}

func (g *Gate) await(s sched.Signal) {
	g.mu.Unlock()
	defer g.mu.Lock()
	s.WaitFor(recheck)
}

// standing returns the hold, after ending one that no longer counts.
func (g *Gate) standing() *hold {
	if h := g.hold; h != nil {
		if term, err := g.lease(); err != nil || term != h.ticket.Term || g.sched.Now() >= h.until {
			g.observe.Broken()
			g.open()
		}
	}
	return g.hold
}

// open counts the changes that waited as running, so that the next marker cannot hold them again.
func (g *Gate) open() {
	h := g.hold
	for _, w := range h.waiting {
		g.running[w.class]++
		w.admitted = true
		w.signal.Notify()
	}
	h.changed.Notify()
	g.observe.Stood(min(g.sched.Now(), h.until) - h.began)
	g.hold = nil
}

// begin sets the first marker. The VOD has given up any attempt with a lower id.
func (g *Gate) begin(snapshot cf.SnapshotID) (cf.Ticket, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	term, err := g.lease()
	if err != nil {
		return cf.Ticket{}, err
	}
	if h := g.standing(); h != nil {
		if h.snapshot > snapshot {
			return cf.Ticket{}, interrupted("a later snapshot is being taken")
		}
		g.observe.Broken()
		g.open()
	}
	now := g.sched.Now()
	g.holds++
	ticket := cf.Ticket{Term: term, Count: g.holds}
	g.hold = &hold{ticket: ticket, snapshot: snapshot, upTo: Long, began: now, until: now + HoldLease, changed: g.sched.NewSignal()}
	return ticket, nil
}

var errBroken = interrupted("its markers expired, or its leader changed")

func (g *Gate) holdOf(ticket cf.Ticket) *hold {
	if h := g.standing(); h != nil && h.ticket == ticket {
		return h
	}
	return nil
}

// drain renews a hold, makes it cover a class, and waits until nothing that it covers is running.
func (g *Gate) drain(ticket cf.Ticket, upTo Class) (until sched.Instant, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	h := g.holdOf(ticket)
	if h != nil {
		h.upTo, h.until = max(h.upTo, upTo), g.sched.Now()+HoldLease
	}
	for ; h != nil; h = g.holdOf(ticket) {
		if g.running[Long] == 0 && (upTo == Long || g.running[Short] == 0) {
			return h.until, nil
		}
		g.await(h.changed)
	}
	return 0, errBroken
}

// end clears the markers, and fails unless they have stood since begin.
func (g *Gate) end(ticket cf.Ticket) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.holdOf(ticket) == nil {
		return errBroken
	}
	g.open()
	return nil
}
