package rpc

import (
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
)

// budget shares out one resource under three limits. When the total is spent,
// what comes free goes to the waiting client that holds least.
type budget struct {
	perConnection, perClient, total int
	// assured is granted to a connection that holds nothing, whatever the limits.
	assured int
	// reserve is the last part of the total, kept for clients that hold at most modest.
	reserve, modest int
	waits           prometheus.Counter

	mu      sync.Mutex
	used    int
	waiting []*account // at most one for each connection
	pressed bool       // someone waits for the total, and nobody may pass them
}

// account is one connection's standing with a budget, whose lock guards it.
type account struct {
	budget  *budget
	client  *int // what all of the client's connections hold
	held    int
	wanted  int
	granted chan struct{}
}

func (b *budget) open(client *int) account {
	return account{budget: b, client: client, granted: make(chan struct{}, 1)}
}

func (b *budget) inUse() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used
}

func (b *budget) isPressed() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.pressed
}

// tryTake takes n if that needs no waiting.
func (a *account) tryTake(n int) bool {
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.isAssured(n) || a.withinOwnLimits(n) && !b.pressed && b.used+n <= b.total {
		a.add(n)
		return true
	}
	return false
}

// take waits for n. It returns false, with nothing taken, if cancel closes first.
func (a *account) take(n int, cancel <-chan struct{}) bool {
	b := a.budget
	b.waits.Inc()
	b.mu.Lock()
	a.wanted = n
	b.waiting = append(b.waiting, a)
	b.grant()
	b.mu.Unlock()

	select {
	case <-a.granted:
		return true
	case <-cancel:
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := slices.Index(b.waiting, a); i >= 0 {
		b.waiting = slices.Delete(b.waiting, i, i+1)
	} else {
		<-a.granted
		a.add(-n)
	}
	b.grant()
	return false
}

// give returns n to the budget.
func (a *account) give(n int) {
	b := a.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	a.add(-n)
	b.grant()
}

func (a *account) add(n int) {
	a.held += n
	*a.client += n
	a.budget.used += n
}

func (a *account) isAssured(n int) bool { return a.held == 0 && n <= a.budget.assured }

func (a *account) withinOwnLimits(n int) bool {
	b := a.budget
	if b.reserve > 0 && b.used+n > b.total-b.reserve && *a.client+n > b.modest {
		return false
	}
	return a.held+n <= b.perConnection && *a.client+n <= b.perClient
}

// grant serves the waiters that can be served.
func (b *budget) grant() {
	for {
		i := b.nextInLine()
		if i < 0 {
			b.pressed = false
			return
		}
		a := b.waiting[i]
		if !a.isAssured(a.wanted) && b.used+a.wanted > b.total {
			b.pressed = true
			return
		}
		b.waiting = slices.Delete(b.waiting, i, i+1)
		a.add(a.wanted)
		a.granted <- struct{}{}
	}
}

// nextInLine returns the index of the waiter to serve next, or -1 if each waits
// only for its own connection or client.
func (b *budget) nextInLine() int {
	next := -1
	for i, a := range b.waiting {
		if a.isAssured(a.wanted) {
			return i
		}
		if a.withinOwnLimits(a.wanted) && (next < 0 || *a.client < *b.waiting[next].client) {
			next = i
		}
	}
	return next
}
