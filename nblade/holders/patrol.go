package holders

import (
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	patrolEvery = 250 * time.Millisecond
	// stall is the gap between patrols that counts as a break in service.
	stall = 2 * time.Second
	// Courtesy is how long an expired client keeps state that is in nobody's way.
	Courtesy = 24 * time.Hour
)

func (t *Table) serves() bool { return t.config.Current == nil || t.config.Current() }

// servedFor reports whether the N-blade has been serving for a time since some moment.
func (t *Table) servedFor(d time.Duration, from sched.Instant) bool {
	now := t.sched.Now()
	return now-t.ticked < stall && now-max(from, t.since) > d
}

// patrol keeps the leases' clock. Its chores run beside it, since they wait for the VLDB.
func (t *Table) patrol() {
	wantChores := t.sched.NewSignal()
	defer wantChores.Notify()
	t.tasks.Go(func() {
		absent := absences{}
		for wantChores.Wait(); !t.tasks.Closed(); wantChores.Wait() {
			t.followMap()
			t.settleIdle()
			absent = t.lapseAbsent(absent)
		}
	})
	for ; !t.tasks.Closed(); t.wantStop.WaitFor(patrolEvery) {
		now, serves := t.sched.Now(), t.serves()
		t.mu.Lock()
		if !serves || now-t.ticked >= stall {
			t.since = now
		}
		t.ticked = now
		t.mu.Unlock()
		if serves && len(t.Map().Clients)+len(t.Clients()) > 0 {
			wantChores.Notify()
		}
	}
}

// followMap ends the clients that the map has elsewhere or nowhere, and those whose courtesy is over.
func (t *Table) followMap() {
	var overdue []cf.Holder
	t.end(func(c *Client) Ending {
		switch record := t.Map().Client(c.record.ID); {
		case record == nil:
			return Dismissed
		case record.Turn != c.record.Turn || record.Lapsed:
			return Displaced
		case c.silentFor(Courtesy):
			overdue = append(overdue, c.Holder())
		}
		return 0
	})
	_ = t.expel(overdue) // they lapse, and are dismissed then
}

func (t *Table) settleIdle() {
	for _, c := range t.Clients() {
		t.mu.Lock()
		idle := c.reclaiming && c.reclaims == 0 && t.servedFor(t.config.Lease, c.reclaimed)
		t.mu.Unlock()
		if idle && c.Settle() != nil {
			return // the next patrol tries again
		}
	}
}

// absences says since when nobody has served each of some clients.
type absences map[absence]sched.Instant

type absence struct {
	cf.Holder
	lapsed bool
}

// hasLost reports whether the map expects this N-blade to know a client that it does not.
func (t *Table) hasLost(record *vldb.Client) bool {
	if !record.Leased() || record.Node != t.config.Node {
		return false
	}
	c := t.clients[record.ID]
	return c == nil || c.record.Turn != record.Turn
}

// lapseAbsent is done by every N-blade, for its own lost clients and for those of nodes that are away.
func (t *Table) lapseAbsent(last absences) absences {
	m, next := t.Map(), absences{}
	away := map[cf.NodeID]bool{}
	for _, id := range t.censuses.Of(m).Nodes {
		n := m.Node(id)
		away[id] = id != t.config.Node && (n == nil || !n.Role.HasNBlade() || t.config.Up != nil && !t.config.Up(id))
	}
	var lapsing, overdue []cf.Holder
	t.mu.Lock()
	for _, record := range m.Clients {
		if record.Protocol == vldb.NLM || !record.Lapsed && !away[record.Node] && !t.hasLost(record) {
			continue
		}
		key := absence{record.Holder(), record.Lapsed}
		if next[key] = last[key]; next[key] == 0 {
			next[key] = t.sched.Now()
		}
		lease := record.Lease
		if away[record.Node] {
			lease += t.config.Staleness
		}
		if !record.Lapsed && t.servedFor(lease, next[key]) {
			lapsing = append(lapsing, key.Holder)
		} else if record.Lapsed && t.servedFor(Courtesy, next[key]) {
			overdue = append(overdue, key.Holder)
		}
	}
	t.mu.Unlock()
	if t.Lapse(lapsing) == nil { // otherwise the next patrol tries again
		_ = t.Dismiss(overdue, true)
	}
	return next
}
