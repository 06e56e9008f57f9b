package floating

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	tick = 5 * time.Millisecond
	// What the VLDB's Raft group does.
	raftLease = time.Second
	election  = 1300 * time.Millisecond
)

// world runs the machines of a cluster under a seeded clock and network, with a
// model of the VLDB, of each node's kernel, and of one waiting client for each address.
type world struct {
	t      *testing.T
	random *rand.Rand
	now    sched.Instant
	loss   float64
	events []event

	db        *vldb.Map
	leader    *node
	confirmed sched.Instant // when the leader last reached a majority
	moves     int
	messages  int
	foreign   netip.Addr // that no node can take

	nodes   []*node
	clients []*client
	ports   uint16
}

type event struct {
	at sched.Instant
	do func()
}

type node struct {
	*world
	id          cf.NodeID
	machine     *machine // nil while the process is down
	frozen, cut bool
	broken      error // of its interface
	refuses     error // to take an address
	inbox       []func()
	due         sched.Instant

	db            *vldb.Map
	believes      cf.NodeID
	file          []connection
	expiry        map[netip.Addr]sched.Instant
	listens       map[netip.Addr]bool
	drops, claims int
}

// client has sent a call, so it moves only when it is reset.
type client struct {
	connection
	neighbor *node // where its packets go
	server   *node // who has its connection; nil if it must connect
	run      *machine
}

func newWorld(t *testing.T, seed uint64, nodes, addresses int) *world {
	w := &world{t: t, random: rand.New(rand.NewPCG(seed, 0)), now: time.Hour, db: &vldb.Map{Cluster: vldb.Cluster{ID: [16]byte{1}}}}
	for i := range nodes {
		w.nodes = append(w.nodes, &node{world: w, id: cf.NodeID(i + 1), expiry: map[netip.Addr]sched.Instant{}})
		w.db.Nodes = append(w.db.Nodes, &vldb.Node{ID: cf.NodeID(i + 1)})
	}
	for i := range byte(addresses) {
		addr := netip.AddrFrom4([4]byte{198, 18, 0, 51 + i})
		w.db.Addresses = append(w.db.Addresses, &vldb.Address{Prefix: netip.PrefixFrom(addr, 24)})
		w.clients = append(w.clients, &client{connection: connection{Addr: addr}})
	}
	for _, n := range w.nodes {
		n.db = w.db
		n.start()
	}
	w.within(3*time.Second, "the first assignment", w.isWell)
	w.pass(time.Second + w.jitter(time.Second))
	return w
}

func (w *world) jitter(limit time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(limit)))
}

func (w *world) later(limit time.Duration, do func()) {
	w.events = append(w.events, event{w.now + w.jitter(limit), do})
}

func (w *world) pass(d time.Duration) {
	for end := w.now + d; w.now < end; {
		w.advance()
	}
}

func (w *world) within(limit time.Duration, what string, done func() bool) {
	w.t.Helper()
	for end := w.now + limit; !done(); w.advance() {
		if w.now >= end {
			w.t.Fatalf("%s took over %v; the holders are %v", what, limit, w.holders())
		}
	}
}

func (w *world) advance() {
	w.now += tick
	w.elect()
	slices.SortStableFunc(w.events, func(a, b event) int { return cmp.Compare(a.at, b.at) })
	for len(w.events) > 0 && w.events[0].at <= w.now {
		e := w.events[0]
		w.events = w.events[1:]
		e.do()
	}
	for _, n := range w.nodes {
		n.work()
	}
	for _, c := range w.clients {
		w.connect(c)
	}
}

func (w *world) elect() {
	reachable := slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return !n.isReachable() })
	switch {
	case 2*len(reachable) <= len(w.nodes):
		return
	case slices.Contains(reachable, w.leader):
	case w.now-w.confirmed < election:
		return
	default:
		w.leader = reachable[w.random.IntN(len(reachable))]
	}
	w.confirmed = w.now
	for _, n := range reachable {
		if n == w.leader || w.random.IntN(4) == 0 {
			n.db, n.believes = w.db, w.leader.id
		}
	}
}

func (w *world) connect(c *client) {
	if n := c.neighbor; c.server == nil && n != nil && n.has(c.Addr) && n.listens[c.Addr] {
		w.ports++
		c.Client, c.server, c.run = netip.AddrPortFrom(netip.MustParseAddr("198.18.0.101"), w.ports), n, n.machine
		n.post(func() { n.machine.arrivals = true })
	}
}

func (w *world) holders() (ids []cf.NodeID) {
	for _, a := range w.db.Addresses {
		ids = append(ids, a.Holder)
	}
	return ids
}

// isWell reports whether every client is being served by its address's holder.
func (w *world) isWell() bool {
	for i, c := range w.clients {
		if n := c.server; n == nil || n.id != w.db.Addresses[i].Holder || c.run != n.machine || !n.isReachable() || c.neighbor != n || !n.has(c.Addr) {
			return false
		}
	}
	return true
}

// isSettled also asks that no address has a second holder, and that they are spread evenly.
func (w *world) isSettled() bool {
	var loads []int
	for _, n := range w.nodes {
		load := 0
		for _, a := range w.db.Addresses {
			if n.has(a.Prefix.Addr()) != (a.Holder == n.id) {
				return false
			} else if a.Holder == n.id {
				load++
			}
		}
		if n.isReachable() && n.broken == nil && n.refuses == nil {
			loads = append(loads, load)
		}
	}
	return w.isWell() && slices.Max(loads)-slices.Min(loads) <= 1
}

func (w *world) follower() *node { return w.nodes[int(w.leader.id)%len(w.nodes)] }

func (n *node) start() {
	n.machine = newMachine(n.id, n.random.Int64(), n, n, slog.New(slog.DiscardHandler))
	n.machine.book.recall(n.now, n.file)
	n.listens, n.inbox, n.due, n.believes = map[netip.Addr]bool{}, nil, 0, 0
}

// kill tells no client, as when the power goes.
func (n *node) kill() {
	n.machine, n.listens, n.frozen = nil, nil, false
	if n.world.leader == n {
		n.world.leader = nil
	}
}

func (n *node) mend() {
	if n.frozen, n.cut = false, false; n.machine == nil {
		n.start()
	}
}

func (n *node) isReachable() bool        { return n.machine != nil && !n.frozen && !n.cut }
func (n *node) has(addr netip.Addr) bool { return n.expiry[addr] > n.now }
func (n *node) post(do func())           { n.inbox = append(n.inbox, do) }

func (n *node) work() {
	if n.machine == nil || n.frozen || len(n.inbox) == 0 && n.now < n.due {
		return
	}
	inbox, edition := n.inbox, n.machine.book.edition
	n.inbox = nil
	for _, do := range inbox {
		do()
	}
	if n.due = n.now + n.machine.step(n.now); n.machine.book.edition != edition {
		n.file = n.machine.book.all()
	}
	if n.machine.hasLeft() {
		n.kill()
	}
}

func (n *node) Map() *vldb.Map { return n.db }

func (n *node) leader() (cf.NodeID, bool) {
	return n.believes, n.world.leader == n && n.now-n.confirmed < raftLease
}

func (n *node) send(to cf.NodeID, m *message) {
	n.messages++
	receiver, copies := n.nodes[to-1], 1
	if chance := n.random.Float64(); receiver != n && (n.cut || receiver.cut || chance < n.loss) {
		return
	} else if chance > 1-n.loss {
		copies = 2
	}
	encoded, _ := json.Marshal(m)
	for range copies {
		n.later(4*tick, func() {
			in := new(message)
			if err := json.Unmarshal(encoded, in); err != nil {
				n.t.Fatal(err)
			}
			receiver.post(func() { receiver.machine.receive(n.now, n.id, in) })
		})
	}
}

func (n *node) commit(moves []move) {
	w, proposer := n.world, n.machine
	w.later(6*tick, func() {
		failed := w.leader != n || w.confirmed != w.now
		for _, move := range moves {
			if next, err := w.db.After(&move.AssignAddress); err == nil && !failed {
				w.db, n.db = next, next
				w.moves++
			}
		}
		if n.machine == proposer {
			n.post(func() { proposer.committed(w.now, failed) })
		}
	})
}

func (n *node) faults(addresses []*vldb.Address) map[netip.Addr]error {
	faults := map[netip.Addr]error{}
	for _, a := range addresses {
		faults[a.Prefix.Addr()] = n.broken
	}
	return faults
}

func (n *node) take(p netip.Prefix) error {
	if n.listens[p.Addr()] {
		n.t.Fatalf("node %d takes %s twice", n.id, p)
	}
	if n.refuses != nil {
		return n.refuses
	}
	if p.Addr() == n.foreign {
		return errors.New("no interface is in its subnet")
	}
	n.listens[p.Addr()] = true
	return n.keep(p.Addr())
}

func (n *node) keep(addr netip.Addr) error {
	if !n.listens[addr] {
		return errors.New("not taken")
	}
	n.expiry[addr] = n.now + kernelLifetime
	return nil
}

func (n *node) drop(addr netip.Addr) {
	n.drops++
	for _, c := range n.world.clients {
		if c.Addr == addr && c.server == n {
			if c.run = nil; !n.cut {
				c.server = nil
			}
		}
	}
	delete(n.listens, addr)
	delete(n.expiry, addr)
}

func (n *node) announce(addr netip.Addr, stranded []netip.AddrPort) error {
	n.claims++
	for _, c := range n.world.clients {
		if c.Addr != addr || n.cut || n.broken != nil || n.random.Float64() < n.loss {
			continue
		}
		if c.neighbor = n; slices.Contains(stranded, c.Client) && c.run != n.machine {
			c.server = nil
		}
	}
	return nil
}

// The model's clients never back off.
func (n *node) callBack(netip.Addr, []netip.AddrPort) {}

func (n *node) clients(addr netip.Addr) (open []netip.AddrPort) {
	for _, c := range n.world.clients {
		if c.Addr == addr && c.server == n && c.run == n.machine {
			open = append(open, c.Client)
		}
	}
	return open
}

// eachSeed runs a story in worlds of three nodes and three addresses.
func eachSeed(t *testing.T, story func(t *testing.T, w *world)) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { story(t, newWorld(t, seed, 3, 3)) })
	}
}
