package floating

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// reportAgain is how long a report waits for its receipt.
const reportAgain = time.Second

// cluster is the rest of the cluster, as one node sees it. None of its methods waits.
type cluster interface {
	vldb.Source
	// leader is Config.Leader.
	leader() (node cf.NodeID, leased bool)
	// send may be given this node's own id.
	send(to cf.NodeID, m *message)
	// commit starts to make moves, and has machine.committed called when that has ended, well or not.
	commit(moves []move)
}

// machine is one node's part in the protocol. After any other call, its owner calls step.
type machine struct {
	self    cf.NodeID
	run     int64 // tells this run of the node from others
	cluster cluster
	book    *book
	holder  *holder // nil without an N-blade

	asked   cf.NodeID // who got the last renewal
	askedAt sched.Instant
	urgent  bool // the next renewal should not wait for its time
	grant   *grant
	leaving sched.Instant // when a planned stop began, or zero

	arbiter    *arbiter // nil unless this node leads
	stepped    sched.Instant
	committing []move
	planAfter  sched.Instant

	arrivals bool // there may be connections that the book lacks
	observed sched.Instant
	readers  map[cf.NodeID]reader
}

// reader is how far another node has been told of this one's connections.
type reader struct {
	confirmed, sent uint64
	sentAt          sched.Instant
}

func newMachine(self cf.NodeID, run int64, c cluster, h host, log *slog.Logger) *machine {
	m := &machine{self: self, run: run, cluster: c, book: newBook(), grant: new(grant), readers: make(map[cf.NodeID]reader)}
	if h != nil {
		m.holder = &holder{host: h, book: m.book, log: log, penalties: make(map[netip.Addr]penalty)}
	}
	return m
}

func (m *machine) receive(now sched.Instant, from cf.NodeID, in *message) {
	switch {
	case in.Renewal != nil:
		m.answer(now, from, in.Renewal)
	case in.Grant != nil:
		if g := in.Grant; g.Run == m.run && g.Sent >= m.grant.Sent {
			m.grant = g
		}
	case in.Nudge:
		m.urgent = true
	case in.Report != nil:
		m.book.learn(now, in.Report.Connections)
		m.cluster.send(from, &message{Receipt: &in.Report.receipt})
		for _, c := range in.Report.Connections {
			if m.holder != nil {
				m.holder.contest(now, c.Addr)
			}
		}
	case in.Receipt != nil && in.Receipt.Run == m.run:
		r := m.readers[from]
		r.confirmed = max(r.confirmed, in.Receipt.Through)
		m.readers[from] = r
	}
}

func (m *machine) answer(now sched.Instant, from cf.NodeID, r *renewal) {
	if !m.leads(now) {
		return
	}
	current := m.cluster.Map()
	news := m.arbiter.hear(now, from, r)
	m.cluster.send(from, &message{Grant: m.arbiter.grant(now, current, from, r.stamp)})
	if !news || len(r.Serving) == 0 {
		return
	}
	for _, n := range current.Nodes {
		if n.ID != from {
			m.cluster.send(n.ID, &message{Nudge: true}) // one may be waiting to let go
		}
	}
}

// leads keeps the arbiter in step with the lease. A leader that was held up
// starts afresh too, because the silence that it sees is its own.
func (m *machine) leads(now sched.Instant) bool {
	if _, leased := m.cluster.leader(); !leased {
		m.arbiter = nil
	} else if m.arbiter == nil || now-m.stepped > silence/2 {
		m.arbiter = newArbiter(now)
	}
	m.stepped = now
	return m.arbiter != nil
}

// committed ends what cluster.commit began.
func (m *machine) committed(now sched.Instant, failed bool) {
	var told []cf.NodeID
	for _, move := range m.committing {
		told = append(told, move.To, move.From)
	}
	slices.Sort(told)
	for _, node := range slices.Compact(told) {
		if node != 0 {
			m.cluster.send(node, &message{Nudge: true})
		}
	}
	if m.committing = nil; failed {
		m.planAfter = now + retryEvery
	}
}

// leave begins a planned stop, which is over when hasLeft says so.
func (m *machine) leave(now sched.Instant) {
	if m.leaving == 0 {
		m.leaving, m.urgent = now, true
	}
}

func (m *machine) hasLeft() bool {
	return m.leaving != 0 && (m.holder == nil || len(m.holder.held) == 0)
}

// step does what is due, and returns how long the next call can wait.
func (m *machine) step(now sched.Instant) time.Duration {
	current := m.cluster.Map()
	busy := m.hold(now, current)
	m.report(now, current)
	leads := m.leads(now)
	if len(current.Addresses) == 0 && !busy && len(m.grant.Leases) == 0 {
		return renewEvery
	}
	if leads && m.committing == nil && now >= m.planAfter {
		if m.committing = m.arbiter.plan(now, current); m.committing != nil {
			m.cluster.commit(m.committing)
		}
	}
	wait := m.renew(now, current)
	if busy || leads && m.arbiter.isWatchful(now, current) {
		return min(wait, retryEvery)
	}
	return wait
}

// hold looks after this node's addresses, and reports whether they need another look soon.
func (m *machine) hold(now sched.Instant, current *vldb.Map) (busy bool) {
	h := m.holder
	if h == nil {
		return false
	}
	if m.leaving != 0 && now-m.leaving >= leaveWithin {
		h.dropAll(now)
		return false
	}
	if h.follow(now, current, m.grant) || h.wantsGrant(now, m.askedAt) {
		m.urgent = true
	}
	if since := now - m.observed; m.arrivals && since >= retryEvery || since >= refreshEvery/4 {
		m.arrivals, m.observed = false, now
		for _, t := range h.held {
			m.book.observe(now, t.addr(), h.host.clients(t.addr()))
		}
	}
	return m.arrivals || m.leaving != 0 || h.isBusy(now)
}

// report tells the other nodes of the connections that they have not confirmed.
func (m *machine) report(now sched.Instant, current *vldb.Map) {
	for _, n := range current.Nodes {
		r := m.readers[n.ID]
		if n.ID == m.self || r.confirmed >= m.book.serial || r.confirmed < r.sent && now-r.sentAt < reportAgain {
			continue
		}
		news, through := m.book.since(r.confirmed)
		m.cluster.send(n.ID, &message{Report: &report{receipt{m.run, through}, news}})
		m.readers[n.ID] = reader{r.confirmed, through, now}
	}
}

// renew returns the time until it is next due.
func (m *machine) renew(now sched.Instant, current *vldb.Map) time.Duration {
	leader, _ := m.cluster.leader()
	if leader == 0 {
		return retryEvery
	}
	interval := renewEvery
	if m.grant.Sent < m.askedAt || m.leaving != 0 {
		interval = retryEvery
	}
	if due := m.askedAt + interval; now < due && leader == m.asked && !m.urgent {
		return due - now
	}
	r := &renewal{stamp: stamp{m.run, now}}
	if h := m.holder; h != nil {
		r.Willing = m.leaving == 0
		for _, address := range current.Addresses {
			if addr := address.Prefix.Addr(); now < h.penalties[addr].until {
				r.Unable = append(r.Unable, addr)
			} else if h.faults[addr] != nil {
				r.Unfit = append(r.Unfit, addr)
			}
		}
		for _, t := range h.held {
			r.Serving = append(r.Serving, t.lease)
		}
	}
	m.asked, m.askedAt, m.urgent = leader, now, false
	m.cluster.send(leader, &message{Renewal: r})
	return retryEvery
}
