package limit

import (
	"fmt"
	"math"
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
	mib     = 1 << 20
	latency = 2 * time.Millisecond // of a report
)

// lab is some N-blades under one clock, which steps by a millisecond, and their clients.
type lab struct {
	sched.System
	t       *testing.T
	now     sched.Instant
	m       *vldb.Map
	nodes   []*Limiter
	stepAt  []sched.Instant
	clients []*client
	mail    []letter
	sent    int
	lost    func(from, to int) bool
}

type letter struct {
	from, to int
	due      sched.Instant
	report   Report
}

func (b *lab) Now() sched.Instant { return b.now }
func (b *lab) Map() *vldb.Map     { return b.m }

func newLab(t *testing.T, nodes int, limits ...vldb.Limit) *lab {
	b := &lab{t: t, now: time.Hour, stepAt: make([]sched.Instant, nodes), lost: func(_, _ int) bool { return false }}
	b.set(limits...)
	for from := range nodes {
		b.nodes = append(b.nodes, New(Config{Volumes: b, Scheduler: b, Tell: func(r Report) {
			b.sent++
			for to := range nodes {
				if to != from && !b.lost(from, to) {
					b.mail = append(b.mail, letter{from, to, b.now + latency, r})
				}
			}
		}}))
	}
	return b
}

// set gives volume 1 its limits.
func (b *lab) set(limits ...vldb.Limit) {
	b.t.Helper()
	if err := vldb.CheckRateLimits(limits); err != nil {
		b.t.Fatal(err)
	}
	b.m = &vldb.Map{Volumes: []*vldb.Volume{{ID: 1, Limits: limits}, {ID: 2}}}
}

// client keeps depth calls under way, each of which takes a step. It makes none sooner than pause after the last.
type client struct {
	name          byte
	nodes         []int // in turn
	depth, bytes  int
	pause         time.Duration
	moves, copies int // if not zero, the bytes that a call proves to read, or to copy

	next           sched.Instant
	turn, underWay int
	started        []*Ticket
	calls          int
	longest        time.Duration
	stopped        bool
}

func addressOf(name byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, name / 100, name}) }

func only(name byte) []netip.Prefix { return []netip.Prefix{netip.PrefixFrom(addressOf(name), 32)} }

var (
	everyone = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}
	hundreds = []netip.Prefix{netip.MustParsePrefix("10.0.1.0/24")} // the clients from 100 to 199
)

func (b *lab) add(c client) *client {
	if c.nodes == nil {
		c.nodes = []int{0}
	}
	b.clients = append(b.clients, &c)
	return &c
}

func (b *lab) work(c *client) {
	for _, t := range c.started {
		if c.underWay--; t != nil && c.moves+c.copies != 0 {
			t.Copied(1, 1, c.copies)
			t.Settle(c.moves)
		}
	}
	for c.started = c.started[:0]; !c.stopped && c.underWay < c.depth && b.now >= c.next; c.next = b.now + c.pause {
		c.underWay, c.turn = c.underWay+1, c.turn+1
		l, called := b.nodes[c.nodes[c.turn%len(c.nodes)]], b.now
		l.Active()
		t, now := l.Admit(addressOf(c.name), []Charge{{Volume: 1, Operations: 1, Bytes: c.bytes}})
		start := func() { c.started, c.calls, c.longest = append(c.started, t), c.calls+1, max(c.longest, b.now-called) }
		if now {
			start()
		} else {
			t.Wait(start)
		}
	}
}

// run starts the clients' counts afresh. A limiter steps only when its task would.
func (b *lab) run(d time.Duration) {
	for _, c := range b.clients {
		c.calls, c.longest = 0, 0
	}
	for end := b.now + d; b.now < end; b.now += time.Millisecond {
		for len(b.mail) > 0 && b.mail[0].due <= b.now {
			b.nodes[b.mail[0].to].Hear(cf.NodeID(1+b.mail[0].from), b.mail[0].report)
			b.mail = b.mail[1:]
		}
		for _, c := range b.clients {
			b.work(c)
		}
		for i, l := range b.nodes {
			if woken := l.wake.(*flag); bool(*woken) || b.now >= b.stepAt[i] {
				*woken = false
				pause, idle := l.step()
				if b.stepAt[i] = b.now + pause; idle {
					b.stepAt[i] = never
				}
			}
		}
	}
}

// flag is a signal that nobody waits on.
type flag bool

func (*lab) NewSignal() sched.Signal     { return new(flag) }
func (f *flag) Notify()                  { *f = true }
func (*flag) Wait()                      {}
func (*flag) WaitFor(time.Duration) bool { return false }

// expect lets the rates settle, and then wants so many calls a second of each client, to within 5%.
func (b *lab) expect(rates ...float64) {
	b.t.Helper()
	const seconds = 10
	b.run(3 * time.Second)
	b.run(seconds * time.Second)
	for i, want := range rates {
		if got := float64(b.clients[i].calls) / seconds; math.Abs(got-want) > want/20 {
			b.t.Errorf("client %d made %.1f calls a second, want %.1f", i, got, want)
		}
	}
}

func TestRates(t *testing.T) {
	flood := func(name byte, nodes ...int) client { return client{name: name, nodes: nodes, depth: 32} }
	large := func(name byte, nodes ...int) client { return client{name: name, nodes: nodes, depth: 8, bytes: mib} }
	for name, test := range map[string]struct {
		limits  []vldb.Limit
		clients []client
		rates   []float64
	}{
		"operations":                      {[]vldb.Limit{{Operations: 500}}, []client{flood(1)}, []float64{500}},
		"calls larger than the burst":     {[]vldb.Limit{{Bytes: 2 * mib}}, []client{large(1)}, []float64{2}},
		"the tighter of two rates":        {[]vldb.Limit{{Operations: 10, Bytes: 20 * mib}}, []client{large(1)}, []float64{10}},
		"short reads cost what they move": {[]vldb.Limit{{Bytes: 10 * mib}}, []client{{name: 1, depth: 8, bytes: mib, moves: mib / 16}}, []float64{160}},
		"so do long copies":               {[]vldb.Limit{{Bytes: 20 * mib}}, []client{{name: 1, depth: 1, bytes: mib, copies: 4 * mib}}, []float64{5}},
		"a very long copy takes only its client's share": {
			[]vldb.Limit{{Bytes: 20 * mib}}, []client{{name: 1, depth: 1, bytes: mib, copies: 1000 * mib}, large(2)}, []float64{0, 10},
		},
		"depth buys no share": {[]vldb.Limit{{Operations: 600}}, []client{flood(1), {name: 2, depth: 1}}, []float64{300, 300}},
		"nor does size": {
			[]vldb.Limit{{Bytes: 8 * mib}}, []client{large(1), {name: 2, depth: 1, bytes: 16 << 10}}, []float64{4, 256},
		},
		"calls without bytes pass those with": {
			[]vldb.Limit{{Bytes: 2 * mib}}, []client{large(1), {name: 1, depth: 1}}, []float64{2, 1000},
		},
		"the most specific limit of a client counts": {
			[]vldb.Limit{{Clients: everyone, Operations: 100}, {Clients: only(101), Operations: 300}, {Clients: hundreds, Operations: 200}, {Clients: only(2)}},
			[]client{flood(1), flood(100), flood(101), {name: 2, depth: 1}}, []float64{100, 200, 300, 1000},
		},
		"a network together, inside the volume's limit": {
			[]vldb.Limit{{Operations: 900}, {Clients: hundreds, Together: true, Operations: 200}},
			[]client{flood(1), flood(100), flood(101)}, []float64{700, 100, 100},
		},
		"three N-blades":              {[]vldb.Limit{{Operations: 900}}, []client{flood(1, 0), flood(2, 1), flood(3, 2)}, []float64{300, 300, 300}},
		"by clients, not by N-blades": {[]vldb.Limit{{Operations: 800}}, []client{flood(1, 0), flood(2, 0), flood(3, 0), flood(4, 1)}, []float64{200, 200, 200, 200}},
		"what one N-blade leaves goes to the other": {
			[]vldb.Limit{{Operations: 1000}}, []client{flood(1, 0), {name: 2, nodes: []int{1}, depth: 1, pause: 20 * time.Millisecond}}, []float64{940, 50},
		},
		"light clients do not weigh like floods": {
			[]vldb.Limit{{Operations: 1000}},
			[]client{flood(1, 0), flood(2, 1), {name: 3, depth: 1, pause: 100 * time.Millisecond}, {name: 4, depth: 1, pause: 100 * time.Millisecond}},
			[]float64{490, 490, 10, 10},
		},
		"one client at three N-blades": {[]vldb.Limit{{Clients: everyone, Operations: 600}}, []client{flood(1, 0, 1, 2)}, []float64{600}},
		"one stripe after the other, as with pNFS": {
			[]vldb.Limit{{Clients: everyone, Bytes: 3 * mib}}, []client{{name: 1, nodes: []int{0, 1, 2}, depth: 1, bytes: mib}}, []float64{3},
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newLab(t, 3, test.limits...)
			for _, c := range test.clients {
				b.add(c)
			}
			b.expect(test.rates...)
		})
	}
}

func TestTheBurstIsAFifthOfASecond(t *testing.T) {
	b := newLab(t, 1, vldb.Limit{Operations: 1000})
	c := b.add(client{name: 1, depth: 1000})
	for range 2 {
		if b.run(time.Millisecond); c.calls != 201 {
			t.Errorf("%d calls started at once, want 200 and the one that makes the debt", c.calls)
		}
		c.stopped = true
		b.run(time.Minute)
		c.stopped = false
	}
}

func TestAChangedLimitAppliesToCallsThatWait(t *testing.T) {
	b := newLab(t, 2, vldb.Limit{Operations: 1})
	c := b.add(client{name: 1, nodes: []int{0, 1}, depth: 50})
	if b.run(time.Second); !b.nodes[0].Holds(addressOf(1)) || b.nodes[0].Holds(addressOf(2)) || len(b.nodes[1].Held()) != 1 {
		t.Errorf("held are %v and %v", b.nodes[0].Held(), b.nodes[1].Held())
	}
	b.set(vldb.Limit{Operations: 400})
	b.expect(400)
	b.set(vldb.Limit{Operations: 1})
	b.run(time.Second)
	c.stopped = true
	b.set()
	if b.run(period + tick); c.underWay != 0 || b.nodes[0].Active() {
		t.Errorf("%d calls still wait without a limit", c.underWay)
	}
}

func TestAPartition(t *testing.T) {
	b := newLab(t, 3, vldb.Limit{Operations: 900})
	for node := range 3 {
		b.add(client{name: byte(node), nodes: []int{node}, depth: 32})
	}
	b.expect(300, 300, 300)
	b.lost = func(from, to int) bool { return from == 2 || to == 2 }
	b.expect(450, 450, 900) // though an N-blade without a quorum serves nobody
	b.lost = func(_, _ int) bool { return false }
	b.expect(300, 300, 300)
	b.clients[2].stopped = true
	b.expect(450, 450, 0)
}

func TestReportsAreBoundedAndEnd(t *testing.T) {
	b := newLab(t, 3)
	c := b.add(client{name: 1, nodes: []int{0, 1, 2}, depth: 32})
	if b.run(time.Second); b.sent != 0 {
		t.Errorf("%d reports without a limit", b.sent)
	}
	b.set(vldb.Limit{Operations: 100})
	if b.run(10 * time.Second); b.sent > 3*(40+3) {
		t.Errorf("%d reports of three steady N-blades in 10 s", b.sent)
	}
	c.stopped = true
	b.run(5 * time.Second)
	b.sent = 0
	if b.run(10 * time.Second); b.sent != 0 || slices.Min(b.stepAt) != never || len(b.nodes[0].volumes[0].buckets) != 0 {
		t.Errorf("an unused limit caused %d reports, and steps at %v", b.sent, b.stepAt)
	}
}

func TestACancelledCallLeavesNothing(t *testing.T) {
	b := newLab(t, 1, vldb.Limit{Bytes: mib})
	l, charges := b.nodes[0], []Charge{{Volume: 2, Operations: 1}, {Volume: 1, Operations: 1, Bytes: mib}}
	l.Admit(addressOf(1), charges)
	ticket, now := l.Admit(addressOf(1), charges)
	ticket.Wait(func() { t.Error("it started") })
	if ticket.Cancel(); now || l.Holds(addressOf(1)) {
		t.Errorf("it was let through (%t), or is still held", now)
	}
	if level := l.volumes[0].buckets[0].gauges[bytes].level / mib; math.Abs(level+0.8) > 0.001 {
		t.Errorf("the bucket has %.3f MiB, want the burst less the call that was served", level)
	}
	b.run(5 * time.Second)
}

func TestAdvancesAreBoundedAndPaidInTurn(t *testing.T) {
	b := newLab(t, 1, vldb.Limit{Bytes: mib})
	l, charges := b.nodes[0], []Charge{{Volume: 1, Operations: 1, Bytes: mib}}
	l.Admit(addressOf(1), charges)
	advance := func() (granted int) {
		for range 2 * MaxAdvances {
			if ticket, now := l.Admit(addressOf(1), charges); !now && ticket.Advance() {
				granted++
				ticket.Wait(func() { t.Error("it started") })
				ticket.Cancel()
			}
		}
		return granted
	}
	if granted := advance(); granted != MaxAdvances {
		t.Errorf("%d calls were advanced, want %d", granted, MaxAdvances)
	}
	other := b.add(client{name: 2, depth: 1, bytes: mib})
	b.run(10 * time.Second)
	if granted := advance(); granted < 4 || granted > 6 || other.calls < 4 {
		t.Errorf("in 10 s it paid for %d calls and another client made %d, want about 5 each", granted, other.calls)
	}
}

// Clients come, go and move, and reports get lost.
func TestStormsKeepTheLimitAndStarveNobody(t *testing.T) {
	const limit, seconds = 20 * mib, 30
	for seed := range uint64(12) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			dice, b := rand.New(rand.NewPCG(seed, 1)), newLab(t, 4, vldb.Limit{Bytes: limit})
			b.lost = func(_, _ int) bool { return dice.IntN(20) == 0 }
			b.add(client{name: 9, depth: 8, bytes: mib / 4})
			for name := range byte(6) {
				b.add(client{name: name, depth: 1 + dice.IntN(4), bytes: 4096 << dice.IntN(9)})
			}
			moved := 0
			for range seconds {
				c := b.clients[1+dice.IntN(6)]
				c.stopped, c.nodes = dice.IntN(3) == 0, dice.Perm(4)[:1+dice.IntN(3)]
				b.run(time.Second)
				for _, c := range b.clients {
					if moved += c.calls * c.bytes; c.longest > 5*time.Second {
						t.Errorf("a call of client %d waited for %v", c.name, c.longest)
					}
				}
			}
			if share := float64(moved) / (limit * seconds); share < 0.85 || share > 1.05 {
				t.Errorf("the clients got %.3f of the limit", share)
			}
		})
	}
}
