package consensus

import (
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// A leader can sublet its lease to nodes that answer for it. An election comes only after the
// promises behind the lease have run out, and so after every sublease. That leaves two ways
// to office while one may run: a handover, and the restart of a group's only voter.

// Accession is how a leader came to office.
type Accession struct {
	Term uint64
	From cf.NodeID // unless zero, the leader of the term before, which handed over
	// Clear is when every sublease of an earlier term has ended.
	Clear sched.Instant
}

// Outlast returns how long to wait for a time to have passed on any other node's clock.
func Outlast(d time.Duration) time.Duration {
	return d * (promiseTime / time.Millisecond) / (leaseTime / time.Millisecond)
}

// Sublet returns for how long, up to a limit, another node may count on the lease of a term. That is zero without the lease.
func (g *Group) Sublet(term uint64, limit time.Duration) time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	l, now := g.lease.Load(), g.driver.sched.Now()
	if l == nil || l.term != term || now >= l.until {
		return 0
	}
	d := min(limit, leaseTime, l.until-now)
	// The leader is part of the majority behind its lease, and must stay bound if it steps down.
	g.view.promised = max(g.view.promised, now+Outlast(d))
	return d
}

// Accession describes the last term in which this copy took office.
func (g *Group) Accession() Accession {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.view.accession
}

// noteOffer remembers that a leader has told this copy to take over.
func (g *Group) noteOffer(from cf.NodeID, term uint64) {
	if term >= g.offer.Term {
		g.offer = Accession{Term: term + 1, From: from}
	}
}

// accede notes a new term of office. The caller holds mu.
func (g *Group) accede(now sched.Instant) {
	if g.view.accession = (Accession{Term: g.term, Clear: g.view.promised}); g.offer.Term == g.term {
		g.view.accession.From, g.view.accession.Clear = g.offer.From, now+promiseTime
	}
}
