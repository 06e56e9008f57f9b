package tokens

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
)

// Hear takes note of a receipt.
func (t *Table) Hear(r *cf.Receipt) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.session(r.Node); s != nil {
		t.acknowledge(s, r.Standing)
	}
}

// Grant gives an N-blade a lease, and the tokens that it can have of some that cover what
// was read since an index was applied. It leaves the statement empty if there can be no lease.
func (t *Table) Grant(term, since uint64, d *cf.Dealing, keys ...cf.TokenKey) {
	t.mu.Lock()
	defer t.mu.Unlock()
	node, statement := d.Receipt.Node, &d.Statement
	if !t.lead(term) || t.phase != serving || slices.Contains(t.gathering, node) {
		return
	}
	s := t.session(node)
	if s == nil && (len(keys) == 0 || len(t.sessions) >= 2*cf.MaxNodes || !t.isNBlade(node)) {
		return
	}
	if statement.Lease = t.leader.Group().Sublet(term, cf.TokenLease); statement.Lease == 0 {
		return
	}
	if s == nil {
		t.begun++
		s = t.addSession(node, term<<32|uint64(t.begun))
	}
	if s.life != d.Receipt.Life {
		s.life, s.formerly, s.leased = d.Receipt.Life, s.leaseEnds(), 0
	}
	s.leased = max(s.leased, t.Scheduler.Now()+consensus.Outlast(statement.Lease))
	for _, key := range keys {
		if !t.editedSince(key, since) && !t.coolsOff(key) && t.hold(s, cf.Token{Key: key, Class: cf.AllClasses}) {
			statement.Granted = append(statement.Granted, key)
			t.Granted.Add(1)
		}
	}
	t.state(s, statement)
	statement.Index, t.stated = since, max(t.stated, since)
}

// Tell fills in the statement that goes back with a change. It reports false if the term is over, and its recalls are lost.
func (t *Table) Tell(term uint64, d *cf.Dealing) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.session(d.Receipt.Node); s != nil {
		t.state(s, &d.Statement)
	}
	return t.term <= term
}

// Leave ends the leases of an N-blade that has stopped answering from its cache.
func (t *Table) Leave(r *cf.Receipt) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.session(r.Node); s != nil && s.life == r.Life {
		s.leased = 0
		if s.forgive(func(debt) bool { return s.formerly <= t.Scheduler.Now() }) {
			t.review()
		}
	}
}

func (t *Table) isNBlade(node cf.NodeID) bool {
	n := t.Volumes.Map().Node(node)
	return n != nil && n.Role.HasNBlade()
}
