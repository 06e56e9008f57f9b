package floating

import (
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// arbiter decides who holds what. It lives for one unbroken spell of leading the VLDB.
type arbiter struct {
	began sched.Instant
	nodes map[cf.NodeID]*presence
}

// presence is a node's last renewal.
type presence struct {
	renewal
	heard  sched.Instant
	steady sched.Instant // since when it has renewed without a gap, and said the same of itself
}

// fitness ranks a node as the holder of an address.
type fitness int

const (
	absent fitness = iota
	unable         // better than nobody, since it tries again
	unfit          // all may be, as on a bridge that has no port yet
	fit
)

// cause is why an address moves.
type cause string

const (
	causeVacant  cause = "vacant"
	causeSilent  cause = "silent"
	causeLeaving cause = "leaving"
	causeUnfit   cause = "unfit"
	causeBalance cause = "balance"
)

type move struct {
	vldb.AssignAddress
	cause cause
}

func newArbiter(now sched.Instant) *arbiter {
	return &arbiter{began: now, nodes: make(map[cf.NodeID]*presence)}
}

// hear notes a renewal, and reports whether the node now serves other addresses.
func (a *arbiter) hear(now sched.Instant, from cf.NodeID, r *renewal) bool {
	next, last := &presence{renewal: *r, heard: now, steady: now}, a.present(now, from)
	if last != nil && last.Run == r.Run {
		if r.Sent < last.Sent {
			return false
		}
		if last.Willing == r.Willing && slices.Equal(last.Unfit, r.Unfit) && slices.Equal(last.Unable, r.Unable) {
			next.steady = last.steady
		}
	}
	a.nodes[from] = next
	return last == nil || !slices.Equal(last.Serving, r.Serving)
}

// present returns nil for a node that is silent.
func (a *arbiter) present(now sched.Instant, node cf.NodeID) *presence {
	if p := a.nodes[node]; p != nil && now-p.heard <= silence {
		return p
	}
	return nil
}

func (a *arbiter) fitness(now sched.Instant, node cf.NodeID, addr netip.Addr) fitness {
	switch p := a.present(now, node); {
	case p == nil || !p.Willing:
		return absent
	case slices.Contains(p.Unable, addr):
		return unable
	case slices.Contains(p.Unfit, addr):
		return unfit
	default:
		return fit
	}
}

func (a *arbiter) isServed(now sched.Instant, address *vldb.Address) bool {
	p := a.present(now, address.Holder)
	return p != nil && slices.Contains(p.Serving, lease{address.Prefix, address.Moves})
}

func (a *arbiter) grant(now sched.Instant, m *vldb.Map, to cf.NodeID, asked stamp) *grant {
	g := &grant{stamp: asked}
	for _, address := range m.Addresses {
		if address.Holder == to {
			g.Leases = append(g.Leases, lease{address.Prefix, address.Moves})
		}
		if address.Holder == 0 {
			g.Vacant = append(g.Vacant, address.Prefix.Addr())
		} else if !a.isServed(now, address) {
			g.Awaited = append(g.Awaited, address.Prefix.Addr())
		}
	}
	return g
}

// isWatchful reports whether time alone may soon call for a move.
func (a *arbiter) isWatchful(now sched.Instant, m *vldb.Map) bool {
	return slices.ContainsFunc(m.Addresses, func(address *vldb.Address) bool {
		p := a.nodes[address.Holder]
		return now-a.began <= grace || p != nil && now-p.heard > silence-renewEvery
	})
}

// plan returns the moves to make now.
func (a *arbiter) plan(now sched.Instant, m *vldb.Map) []move {
	load := make(map[cf.NodeID]int)
	for _, address := range m.Addresses {
		load[address.Holder]++
	}
	var moves []move
	for _, address := range m.Addresses {
		if to, why := a.replacement(now, m, address, load); to != address.Holder {
			moves = append(moves, move{vldb.AssignAddress{Addr: address.Prefix.Addr(), From: address.Holder, To: to}, why})
			load[address.Holder]--
			load[to]++
		}
	}
	if len(moves) > 0 {
		return moves
	}
	return a.balance(now, m)
}

// replacement returns who should hold an address in place of a holder that fails it, or else the holder.
func (a *arbiter) replacement(now sched.Instant, m *vldb.Map, address *vldb.Address, load map[cf.NodeID]int) (cf.NodeID, cause) {
	addr, holder := address.Prefix.Addr(), address.Holder
	p, standing := a.present(now, holder), a.fitness(now, holder, addr)
	if standing == fit {
		return holder, ""
	}
	if standing != absent {
		if to := a.best(now, m, addr, load, doubt); now-p.steady >= doubt && a.fitness(now, to, addr) > standing {
			return to, causeUnfit
		}
		return holder, ""
	}
	switch to := a.best(now, m, addr, load, 0); {
	case p != nil && to != 0:
		return to, causeLeaving
	case now-a.began < grace && !a.hasHeardAll(m):
		return holder, ""
	case p != nil:
		return to, causeLeaving
	case holder == 0:
		return to, causeVacant
	default:
		return to, causeSilent
	}
}

func (a *arbiter) hasHeardAll(m *vldb.Map) bool {
	return !slices.ContainsFunc(m.Nodes, func(n *vldb.Node) bool { return a.nodes[n.ID] == nil })
}

// best returns the fittest node that has been steady for long enough, and of those the least loaded. It is zero if there is none.
func (a *arbiter) best(now sched.Instant, m *vldb.Map, addr netip.Addr, load map[cf.NodeID]int, steady time.Duration) cf.NodeID {
	best, rank := cf.NodeID(0), absent
	for _, n := range m.Nodes {
		f := a.fitness(now, n.ID, addr)
		if f != absent && now-a.nodes[n.ID].steady >= steady && (f > rank || f == rank && load[n.ID] < load[best]) {
			best, rank = n.ID, f
		}
	}
	return best
}

// balance moves one address from the busiest node that has two more than another as fit.
// Each such move narrows the spread, so they end. Only served addresses count: one that nobody
// can take wanders from node to node, and would drive the others before it.
func (a *arbiter) balance(now sched.Instant, m *vldb.Map) []move {
	var served []*vldb.Address
	load := make(map[cf.NodeID]int)
	for _, address := range m.Addresses {
		if a.isServed(now, address) {
			served = append(served, address)
			load[address.Holder]++
		} else if a.fitness(now, address.Holder, address.Prefix.Addr()) >= unfit {
			return nil // the last move is not finished
		}
	}
	var moves []move
	for _, address := range served {
		addr, from := address.Prefix.Addr(), address.Holder
		standing := a.fitness(now, from, addr)
		if load[from] < 2 || len(moves) > 0 && load[from] <= load[moves[0].From] {
			continue
		}
		if to := a.best(now, m, addr, load, settle); a.fitness(now, to, addr) >= max(standing, unfit) && load[from]-load[to] >= 2 {
			moves = []move{{vldb.AssignAddress{Addr: addr, From: from, To: to}, causeBalance}}
		}
	}
	return moves
}
