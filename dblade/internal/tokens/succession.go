package tokens

import (
	"maps"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/sched"
)

// lead is enter for a term in which the copy has had the lease. The first call sets out to learn what N-blades hold.
func (t *Table) lead(term uint64) bool {
	if !t.enter(term) {
		return false
	}
	if t.phase != following {
		return true
	}
	g := t.leader.Group()
	if g == nil { // the copy could not start
		return false
	}
	how := g.Accession()
	if how.Term != term {
		return false
	}
	t.phase, t.thaw = frozen, how.Clear
	switch {
	case t.Fabric == nil || t.Volumes.Map().Cluster.LastNode <= 1: // no other node has ever had a lease
		t.thaw = 0
	case how.From != 0:
		t.Tasks.Go(func() { t.inherit(term, how.From) })
	default:
		// Leases still run only if this copy is alone and has restarted. It gave them only to N-blades in its
		// map, so unless a node has been removed, their answers are as good as the wait.
		m := t.Volumes.Map()
		t.gatherAll(len(m.Nodes) == int(m.Cluster.LastNode))
	}
	t.expire(t.Scheduler.Now())
	return true
}

// gatherAll asks every N-blade what it holds, which also ends its lease. With complete, no other node can have one.
func (t *Table) gatherAll(complete bool) {
	leader := cf.Succession{Member: t.leader.ID(), Term: t.term}
	t.Gatherings.Add(1)
	for _, n := range t.Volumes.Map().Nodes {
		if n.Role.HasNBlade() {
			t.gathering = append(t.gathering, n.ID)
			t.Tasks.Go(func() {
				for !t.gather(leader, n.ID, complete) {
					t.Scheduler.Sleep(demandPause)
				}
			})
		}
	}
}

// gather gives up on a silent N-blade once its lease is over. That one will get a new session, and so drop all.
func (t *Table) gather(leader cf.Succession, node cf.NodeID, complete bool) (done bool) {
	held, err := t.Fabric.Grantee(node).Gather(t.Context, leader)
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.term != leader.Term || t.Tasks.Closed() {
		return true
	}
	now := t.Scheduler.Now()
	if err != nil && now < t.thaw {
		return false
	}
	if err == nil && len(held.Tokens) > 0 && held.Index >= t.floor {
		t.Gathered.Add(t.adopt(&held))
	}
	if t.gathering = slices.DeleteFunc(t.gathering, func(other cf.NodeID) bool { return other == node }); complete && len(t.gathering) == 0 {
		t.thaw = 0
		t.expire(now)
	}
	return true
}

// inherit fetches the table of the leader that has handed over.
func (t *Table) inherit(term uint64, from cf.NodeID) {
	legacy, err := t.Fabric.Grantor(from).Bequeath(t.Context, cf.Succession{Member: t.leader.ID(), Term: term})
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.term != term || t.phase != frozen:
	case err != nil:
		t.Lost.Add(1)
		t.gatherAll(false)
	default:
		for i := range legacy.Holdings {
			t.Inherited.Add(t.adopt(&legacy.Holdings[i]))
		}
		t.inheritOpens(legacy.Opens)
		t.Handovers.Add(1)
		t.phase = serving
		t.review()
	}
}

// adopt goes on with a session of an earlier term, and returns how many of its tokens are still good.
func (t *Table) adopt(h *cf.Holding) uint64 {
	s := t.addSession(h.Node, h.Session)
	s.through, s.recalled, s.formerly = h.Through, h.Recalled, t.Scheduler.Now()+consensus.Outlast(h.Lease)
	for _, token := range h.Tokens {
		if t.editedSince(token.Key, h.Index) || !t.hold(s, token) {
			if t.number(s, token); len(s.recalled) == 0 {
				break // they were too many, so it has recalled all
			}
		}
	}
	if h.Owing || s.through != h.Through {
		t.owe(s, 0)
	}
	return uint64(len(s.held))
}

// estate is the table of a term that is over, which is kept for a moment in case an heir asks.
type estate struct {
	term, index uint64
	sessions    []*session
	opens       map[cf.NodeID]*opens
	expires     sched.Instant
}

// Bequeath ends the table's term, and returns it for the leader of the next.
func (t *Table) Bequeath(heir cf.Succession) (legacy cf.Legacy, err error) {
	// It may have led for so short a time that it has yet to get its own predecessor's. If it cannot, it leaves no estate.
	_ = t.Await(Sight{Term: heir.Term - 1})
	t.mu.Lock()
	t.enter(heir.Term)
	e := t.estate
	if e == nil || e.term+1 != heir.Term {
		t.mu.Unlock()
		return legacy, cf.ErrUnavailable
	}
	t.estate = nil
	t.mu.Unlock()
	for _, s := range e.sessions {
		h := cf.Holding{
			Node: s.node, Standing: cf.Standing{Term: e.term, Session: s.id, Through: s.through}, Index: e.index,
			Recalled: slices.Clone(s.recalled), Lease: max(s.leaseEnds()-t.Scheduler.Now(), 0), Owing: len(s.debts) > 0,
		}
		for _, key := range slices.Sorted(maps.Keys(s.held)) {
			h.Tokens = append(h.Tokens, cf.Token{Key: key, Class: s.held[key]})
		}
		legacy.Holdings = append(legacy.Holdings, h)
	}
	t.mu.Lock() // a gathering of opens may still end
	defer t.mu.Unlock()
	legacy.Opens = bequeathOpens(e.opens)
	return legacy, nil
}

// Unclaimed reports whether the copy has led, and an heir may yet ask for its table.
func (t *Table) Unclaimed() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	g := t.leader.Group()
	return t.estate != nil || g != nil && g.Accession().Term >= max(t.term, 1)
}
