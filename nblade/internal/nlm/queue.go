package nlm

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// Bounds of the waiters at one N-blade. A client is an IP address.
	maxClientWaiters = 512
	maxWaiters       = 4096

	pollEvery = time.Second
	// forgetAfter is four times as long as Linux takes to ask again.
	forgetAfter = 2 * time.Minute
	// yieldFor bounds the time that a new request gives to those that came before it.
	yieldFor = time.Second
)

var errTooManyWaiters = fmt.Errorf("at most %d requests of one client, and %d in all, can wait for locks at one node", maxClientWaiters, maxWaiters)

// waiter is a LOCK that was answered with BLOCKED.
type waiter struct {
	target
	args    args
	peer    rpc.Peer
	message bool
	record  *vldb.Client
	caller  routing.Caller
	gone    chan struct{} // closed when it leaves its queue

	asked time.Time // the server's lock guards it
	// The party's gate guards these.
	offered bool // the lock may have been taken for it
	pause   time.Duration
	retry   time.Time // after a callback has failed
}

// queue is the waiters of one file, in order of arrival. One goroutine serves it.
type queue struct {
	waiters []*waiter
	woken   chan struct{}
	served  chan struct{} // closed at the end of the next round to start
}

func (q *queue) wake() {
	select {
	case q.woken <- struct{}{}:
	default:
	}
}

// census counts waiters by client, and under the zero address all of them.
type census map[netip.Addr]int

func (c census) add(client netip.Addr, n int) {
	for _, key := range [...]netip.Addr{client, {}} {
		if c[key] += n; c[key] == 0 {
			delete(c, key)
		}
	}
}

func overlap(a, b *cf.Claim) bool { return a.First <= b.Last && b.First <= a.Last }

func conflict(a, b *cf.Claim) bool {
	return overlap(a, b) && (a.Kind == cf.WriteLock || b.Kind == cf.WriteLock)
}

// standsFor leaves out the kind, as Linux does when it matches a grant. If a waiter for
// a shared lock outlived a request for an exclusive one, its grant would be taken for that.
func (w *waiter) standsFor(t *target) bool {
	return w.party == t.party && w.claim.First == t.claim.First && w.claim.Last == t.claim.Last
}

// wait queues the request. One that is repeated keeps its place.
func (r *request) wait(t *target, record *vldb.Client) error {
	s := r.Server
	w := &waiter{target: *t, args: r.args, peer: r.peer, message: r.message, record: record, gone: make(chan struct{}), asked: time.Now()}
	w.caller = r.caller.Detached()
	w.caller.Holder = record.Holder()

	s.mu.Lock()
	defer s.mu.Unlock()
	q := s.queues[t.ref]
	if q != nil {
		if i := slices.IndexFunc(q.waiters, func(old *waiter) bool { return old.standsFor(t) }); i >= 0 {
			close(q.waiters[i].gone)
			w.offered, q.waiters[i] = q.waiters[i].offered, w // the refusal may be an old one, replayed
			q.wake()
			return nil
		}
	}
	switch {
	case s.ctx.Err() != nil:
		return cf.ErrUnavailable
	case s.waiting[t.host.client] >= maxClientWaiters || s.waiting[netip.Addr{}] >= maxWaiters:
		return errTooManyWaiters
	case q == nil:
		q = &queue{woken: make(chan struct{}, 1), served: make(chan struct{})}
		s.queues[t.ref] = q
		s.running.Go(func() { s.serveQueue(t.ref, q) })
	}
	q.waiters = append(q.waiters, w)
	s.count(w, 1)
	q.wake()
	return nil
}

func (s *Server) count(w *waiter, n int) {
	s.waiting.add(w.host.client, n)
	s.metrics.waiters.Add(float64(n))
}

// yield lets earlier waiters that want the same bytes try first. It does not queue behind
// those that fail, because they may be waiting for a lock that this very owner holds.
func (s *Server) yield(t *target) {
	s.mu.Lock()
	var served chan struct{}
	if q := s.queues[t.ref]; q != nil {
		first := slices.IndexFunc(q.waiters, func(w *waiter) bool {
			return w.standsFor(t) || w.party != t.party && conflict(&w.claim, &t.claim)
		})
		if first >= 0 && q.waiters[first].party != t.party {
			served = q.served
			q.wake()
		}
	}
	s.mu.Unlock()
	if served != nil {
		select {
		case <-served:
		case <-time.After(yieldFor):
		}
	}
}

// overtake follows a lock or an unlock, and forgets the owner's waiters that it has made out of date.
func (s *Server) overtake(t *target) {
	s.forget(t.ref, func(w *waiter) bool {
		return w.standsFor(t) || w.party == t.party && w.offered && overlap(&w.claim, &t.claim)
	})
}

// withdraw forgets a request, and reports whether it was here and is sure not to have got its lock.
func (s *Server) withdraw(t *target) (clean bool) {
	s.forget(t.ref, func(w *waiter) bool {
		clean = clean || w.standsFor(t) && !w.offered
		return w.standsFor(t)
	})
	return clean
}

func (s *Server) forget(ref cf.FileRef, chosen func(*waiter) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if q := s.queues[ref]; q != nil {
		s.remove(q, chosen)
	}
}

func (s *Server) forgetAll(chosen func(*waiter) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, q := range s.queues {
		s.remove(q, chosen)
	}
}

func (s *Server) remove(q *queue, chosen func(*waiter) bool) {
	q.waiters = slices.DeleteFunc(q.waiters, func(w *waiter) bool {
		if !chosen(w) {
			return false
		}
		close(w.gone)
		s.count(w, -1)
		return true
	})
	if len(q.waiters) == 0 {
		q.wake()
	}
}

// DropAddress forgets the waiters of an address that the N-blade no longer has.
func (s *Server) DropAddress(addr netip.Addr) {
	s.forgetAll(func(w *waiter) bool { return w.host.server == addr })
}

func (s *Server) serveQueue(ref cf.FileRef, q *queue) {
	defer s.table.Watch(ref, q.wake)()
	poll := time.NewTicker(pollEvery)
	defer poll.Stop()
	for {
		select {
		case <-q.woken:
		case <-poll.C:
		}
		waiters, served := s.startRound(ref, q)
		s.serveRound(waiters)
		if close(served); len(waiters) == 0 {
			return
		}
	}
}

// startRound returns those who still wait. If there are none, the queue has ended.
func (s *Server) startRound(ref cf.FileRef, q *queue) (waiters []*waiter, served chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m := s.table.Map()
	s.remove(q, func(w *waiter) bool { return time.Since(w.asked) > forgetAfter || m.Voids(w.record.Holder()) })
	if len(q.waiters) == 0 {
		delete(s.queues, ref)
	}
	served, q.served = q.served, make(chan struct{})
	return slices.Clone(q.waiters), served
}
