package floating

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

var failures = []struct {
	name   string
	strike func(*node)
}{
	{"killed", (*node).kill},
	{"frozen", func(n *node) { n.frozen = true }},
	{"cut off", func(n *node) { n.cut = true }},
}

func TestFailover(t *testing.T) {
	for _, failure := range failures {
		for _, leads := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s, leading %v", failure.name, leads), func(t *testing.T) {
				eachSeed(t, func(t *testing.T, w *world) {
					victim, limit := w.follower(), 1500*time.Millisecond
					if leads {
						victim, limit = w.leader, 2100*time.Millisecond
					}
					moves := w.moves
					failure.strike(victim)
					w.within(limit, "the failover", w.isWell)
					w.within(holdFor, "the end of the old holder", w.isSettled)
					for _, n := range w.nodes {
						if n != victim && n.drops > 0 {
							t.Errorf("the survivor %d dropped an address", n.id)
						}
					}
					victim.mend()
					w.within(settle+2*time.Second, "the move back", w.isSettled)
					if w.pass(20 * time.Second); w.moves != moves+2 || !w.isSettled() {
						t.Errorf("%d moves, want 2; the holders are %v", w.moves-moves, w.holders())
					}
				})
			})
		}
	}
}

func TestWakingNodeClaimsNothing(t *testing.T) {
	eachSeed(t, func(t *testing.T, w *world) {
		for _, sleeper := range []*node{w.leader, w.follower()} {
			sleeper.frozen = true
			w.within(3*time.Second, "the failover", w.isWell)
			w.pass(w.jitter(3 * time.Second))
			claims := sleeper.claims
			sleeper.mend()
			if w.pass(500 * time.Millisecond); sleeper.claims != claims || len(sleeper.listens) > 0 || !w.isWell() {
				t.Fatalf("it announced %d times, and has %v", sleeper.claims-claims, sleeper.listens)
			}
			w.within(settle+time.Second, "the move back", w.isSettled)
		}
	})
}

func TestShortStallMovesNothing(t *testing.T) {
	eachSeed(t, func(t *testing.T, w *world) {
		moves := w.moves
		for _, n := range w.nodes {
			n.frozen = true
			w.pass(800 * time.Millisecond)
			n.mend()
			w.pass(time.Second)
		}
		if w.moves != moves || !w.isSettled() {
			t.Errorf("%d moves", w.moves-moves)
		}
	})
}

func TestPlannedMovesLeaveNoGap(t *testing.T) {
	eachSeed(t, func(t *testing.T, w *world) {
		noGap := func(done func() bool) func() bool {
			return func() bool {
				for _, c := range w.clients {
					if n := c.neighbor; !n.has(c.Addr) || !n.listens[c.Addr] {
						t.Fatalf("%s leads to node %d, which does not serve it", c.Addr, n.id)
					}
				}
				return done()
			}
		}
		for _, n := range w.nodes {
			n.post(func() { n.machine.leave(w.now) })
			w.within(300*time.Millisecond, "the stop", noGap(func() bool { return n.machine == nil && w.isWell() }))
			n.start()
			w.within(election+settle+time.Second, "the move back", noGap(w.isSettled))
		}
	})
}

func TestNodeWithoutQuorumLetsGo(t *testing.T) {
	eachSeed(t, func(t *testing.T, w *world) {
		last := w.leader
		for _, n := range w.nodes {
			if n != last {
				n.kill()
			}
		}
		w.within(raftLease+holdFor+renewEvery, "letting go", func() bool { return len(last.listens) == 0 })
		if s := last.machine.view(w.now).status(w.now, w.db.Addresses[0]); s.Served || s.Problem != "no leader of the volume database answers" {
			t.Errorf("the status is %+v", s)
		}
		w.follower().start()
		w.within(time.Second, "the return", w.isWell)
	})
}

func TestAllKilledAtOnce(t *testing.T) {
	eachSeed(t, func(_ *testing.T, w *world) {
		// The list must have a connection that is a moment old.
		w.clients[0].server = nil
		w.pass(100 * time.Millisecond)
		for _, n := range w.nodes {
			n.kill()
		}
		w.pass(5 * time.Second)
		for _, n := range w.nodes {
			if n != w.clients[0].server {
				n.start()
			}
		}
		w.within(time.Second, "the return", w.isWell)
	})
}

func TestUnfitNodeGivesWay(t *testing.T) {
	eachSeed(t, func(t *testing.T, w *world) {
		moves := w.moves
		for _, fault := range []error{errors.New("the switch is off"), nil} {
			for _, n := range w.nodes {
				n.broken = fault
			}
			if w.pass(3 * time.Second); w.moves != moves {
				t.Fatal("a fault of all nodes moved an address")
			}
		}
		n := w.follower()
		n.broken = errors.New("the cable is out")
		w.within(2*time.Second, "giving way", func() bool { return !slices.Contains(w.holders(), n.id) && w.isSettled() })

		n.broken, n.refuses = nil, errors.New("the port is taken")
		w.pass(time.Minute)
		if moves = w.moves - moves; moves > 20 {
			t.Errorf("%d moves in a minute", moves)
		}
		n.refuses = nil
		w.within(maxPenalty, "the move back", w.isSettled)
	})
}

func TestAnAddressThatNobodyCanTakeMovesNoOther(t *testing.T) {
	for addresses := 1; addresses <= 4; addresses++ {
		w := newWorld(t, 1, 3, addresses)
		w.foreign = netip.MustParseAddr("203.0.113.9")
		next := *w.db
		next.Addresses = append(slices.Clone(next.Addresses), &vldb.Address{Prefix: netip.PrefixFrom(w.foreign, 24)})
		w.db, w.leader.db = &next, &next
		w.pass(3 * time.Minute)
		for _, n := range w.nodes {
			if n.drops > 0 {
				t.Errorf("of %d addresses, node %d dropped one %d times", addresses, n.id, n.drops)
			}
		}
	}
}

func TestAddressesSpreadWhenNoNodeHasACarrier(t *testing.T) {
	eachSeed(t, func(_ *testing.T, w *world) {
		late := w.follower()
		late.kill()
		w.within(2*time.Second, "the failover", w.isWell)
		for _, n := range w.nodes {
			n.broken = errors.New("the bridge has no port")
		}
		late.start()
		w.within(settle+time.Second, "the move back", func() bool { return len(late.listens) == 1 })
	})
}

func TestIdleCost(t *testing.T) {
	w := newWorld(t, 1, 3, 3)
	messages, moves, file := w.messages, w.moves, w.nodes[0].machine.book.edition
	const idle = rememberFor + 2*refreshEvery
	w.pass(idle)
	perSecond := float64(w.messages-messages) / idle.Seconds()
	if perSecond > 25 || w.moves != moves || w.nodes[0].machine.book.edition != file {
		t.Errorf("%.1f messages a second, %d moves, %d changes of the file", perSecond, w.moves-moves, w.nodes[0].machine.book.edition-file)
	}
}

// Faults strike at random on a network that loses, repeats and reorders. A client that
// connects to a frozen node is on no list, so each gets its timeout before the check.
func TestAnyHistoryHeals(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := newWorld(t, seed, 1+int(seed%5), 1+int(seed%7))
			w.loss = 0.1
			for range 20 {
				switch n := w.nodes[w.random.IntN(len(w.nodes))]; {
				case !n.isReachable():
					n.mend()
				case w.random.IntN(4) == 0:
					n.post(func() { n.machine.leave(w.now) })
				default:
					failures[w.random.IntN(len(failures))].strike(n)
				}
				w.pass(w.jitter(3 * time.Second))
			}
			w.pass(2 * leaveWithin)
			for range 2 {
				for _, n := range w.nodes {
					n.mend()
				}
				w.pass(2 * leaveWithin)
			}
			w.loss = 0
			w.pass(settle + remindEvery)
			for _, c := range w.clients {
				if c.server != nil && !slices.ContainsFunc(w.nodes, func(n *node) bool { return slices.Contains(n.file, c.connection) }) {
					c.server = nil
				}
			}
			w.within(time.Second, "healing", w.isSettled)
		})
	}
}

func TestBookKeepsItsBounds(t *testing.T) {
	b, addr, now := newBook(), netip.MustParseAddr("198.18.0.51"), time.Hour
	client := func(i int) netip.AddrPort { return netip.AddrPortFrom(netip.MustParseAddr("198.18.0.101"), uint16(i)) }
	var open []netip.AddrPort
	for i := range maxReport + 1 {
		open = append(open, client(i))
	}
	b.observe(now, addr, open)
	first, through := b.since(0)
	rest, end := b.since(through)
	if len(first) != maxReport || len(rest) != 1 || end != b.serial {
		t.Errorf("the reports have %d and %d connections, and reach %d of %d", len(first), len(rest), end, b.serial)
	}
	for i := range 2 * maxRemembered {
		b.learn(now+time.Duration(i), []connection{{addr, client(len(open) + i)}, {}})
		if len(b.entries) > maxRemembered {
			t.Fatalf("%d entries", len(b.entries))
		}
	}
	if stranded := b.elsewhere(addr); stranded[len(stranded)-1] != client(len(open)+2*maxRemembered-1) || slices.Contains(stranded, client(len(open))) {
		t.Error("it did not forget the oldest")
	}
	if b.observe(now+rememberFor+time.Second, addr, open); len(b.entries) != len(open) {
		t.Errorf("%d entries are left, want the %d open ones", len(b.entries), len(open))
	}
}
