package fair

import (
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// stage is some N-blades under one clock, whose messages arrive before the next review.
type stage struct {
	now    time.Time
	queues []*Queue
	calls  map[*Client]Tally // in each period
	mail   []func()
	sent   int
	cut    bool
}

type neighbours struct {
	*stage
	self cf.NodeID
}

func (n neighbours) All() (others []cf.NodeID) {
	for i := range n.queues {
		if cf.NodeID(i) != n.self {
			others = append(others, cf.NodeID(i))
		}
	}
	return others
}

func (n neighbours) Ask(node cf.NodeID, q Query) {
	if n.sent++; !n.cut {
		n.mail = append(n.mail, func() { n.queues[n.self].Answered(node, n.queues[node].Queried(n.self, q, n.now), n.now) })
	}
}

func newStage(nodes int) *stage {
	s := &stage{now: time.Unix(1000, 0), calls: map[*Client]Tally{}}
	for i := range nodes {
		q := New()
		q.forCalls, q.forProbe = newWindow(2), newWindow(2)
		q.Consult(neighbours{s, cf.NodeID(i)})
		s.queues = append(s.queues, q)
	}
	return s
}

func (s *stage) join(node int, calls Tally) *Client {
	c := s.queues[node].Join()
	s.calls[c] = calls
	return c
}

func (s *stage) run(periods int) {
	for range periods {
		s.now = s.now.Add(reviewEvery)
		for c, calls := range s.calls {
			c.Count(&calls)
		}
		for _, q := range s.queues {
			q.review(s.now)
		}
		for _, deliver := range s.mail {
			deliver()
		}
		s.mail = nil
	}
}

func making(calls int, overlap Overlap, bytes int) (t Tally) {
	for range calls {
		t.Add(overlap, Weight(bytes))
	}
	return t
}

var flood, light = making(1000, Overlaps, 100), making(2, Alone, 100)

func TestWhoIsRestrained(t *testing.T) {
	for name, test := range map[string]struct {
		first, second Tally
		restrained    bool // the first
	}{
		"a flood beside a light client":     {flood, light, true},
		"large calls, one at a time":        {making(5, Alone, 1<<20), light, true},
		"many connections":                  {making(1000, Switches, 100), light, true},
		"a flood beside a far smaller one":  {flood, making(50, Overlaps, 100), true},
		"a flood beside an idle client":     {flood, Tally{}, false},
		"two floods":                        {flood, flood, false},
		"one call at a time, however quick": {making(1000, Alone, 100), light, false},
		"a few calls that overlap":          {making(3, Overlaps, 100), light, false},
	} {
		s := newStage(1)
		first, second := s.join(0, test.first), s.join(0, test.second)
		if s.run(10); first.Restrained() != test.restrained || second.Restrained() {
			t.Errorf("%s: restrained are %t and %t", name, first.Restrained(), second.Restrained())
		}
		s.calls[second] = Tally{}
		if s.run(40); first.Restrained() {
			t.Errorf("%s: it is still restrained a second after the other has stopped", name)
		}
	}
}

// suffer has a queue's light client wait ten times as long as in a pause.
func (s *stage) suffer(q *Queue) {
	pause := s.now.Truncate(pauseEvery)
	q.Observe(1, pause.Add(drained), time.Millisecond)
	for range 20 {
		q.Observe(1, pause.Add(2*pauseFor), 10*time.Millisecond)
	}
}

func TestTurnsAreBoundedAndAStuckOneStopsCounting(t *testing.T) {
	s := newStage(1)
	heavy, _ := s.join(0, flood), s.join(0, light)
	s.run(5)
	s.suffer(s.queues[0])
	stuck := heavy.Take(new(Waiter), 1)
	for i := range 2 {
		if _, free := heavy.TryTake(1); free {
			t.Fatalf("there was a second turn after %d reviews", i)
		}
		s.run(1)
	}
	if heavy.Restrained() {
		t.Error("the calls behind the stuck one still wait for each other")
	}
	if s.run(1); !heavy.Restrained() {
		t.Error("it has gone free for more than a period")
	}
	second := heavy.Take(new(Waiter), 1)
	if heavy.Give(stuck); heavy.underWay() != 1 {
		t.Errorf("a weight of %d is under way, want 1", heavy.underWay())
	}
	granted := make(chan Turn)
	go func() { granted <- heavy.Take(new(Waiter), 1) }()
	heavy.Give(second)
	heavy.Give(<-granted)
}

func TestAFloodIsRestrainedForAnotherNBladesClient(t *testing.T) {
	s := newStage(cf.MaxNodes)
	if s.run(40); s.sent != 0 {
		t.Errorf("%d messages without a flood", s.sent)
	}
	heavy := s.join(0, flood)
	if s.run(80); heavy.Restrained() || s.sent > 80 {
		t.Errorf("a lone flood has caused %d messages, and restrained is %t", s.sent, heavy.Restrained())
	}
	for node := 40; node < 50; node++ {
		s.join(node, light)
	}
	s.run(80)
	s.sent = 0
	for range cf.MaxNodes + 2 {
		s.suffer(s.queues[47])
		s.run(1)
	}
	if clients, allowance := s.queues[0].Restrained(); clients != 1 || allowance != 1 || s.sent > 4*(cf.MaxNodes+2) {
		t.Errorf("%d clients are restrained to %d, by %d messages", clients, allowance, s.sent)
	}
	s.cut = true
	if s.run(int(wordLasts/reviewEvery) + 2); heavy.Restrained() {
		t.Error("it stays restrained for N-blades that do not answer")
	}
}

func TestTheWindowSettlesWhereTheFloodBeginsToHarm(t *testing.T) {
	for name, test := range map[string]struct {
		took        func(call int, window float64) time.Duration
		least, most float64
	}{
		"harm from a weight of 40": {func(_ int, window float64) time.Duration {
			return time.Duration(100+300*min(int(window)/40, 1)) * time.Microsecond
		}, 20, 40},
		"slow calls that are not the flood's doing": {func(call int, _ float64) time.Duration {
			return time.Duration(100+900*(call%5/4)) * time.Microsecond
		}, 1000, 1024},
	} {
		s := newStage(1)
		s.join(0, flood)
		s.join(0, light)
		s.run(5)
		const calls = 20_000
		q, sum := s.queues[0], 0.0
		for i := range calls {
			began, window := s.now.Add(time.Duration(i)*time.Millisecond), q.forCalls.size
			if sincePause(began) < pauseFor {
				window = 0
			}
			q.peers.underWay = int(window) // the flood uses all that it gets
			if q.Observe(1, began, test.took(i, window)); i >= calls/2 {
				sum += q.forCalls.size
			}
		}
		if mean := sum / (calls / 2); mean < test.least || mean > test.most {
			t.Errorf("%s: the window's mean is %.1f", name, mean)
		}
	}
}

func TestALoneFloodCausesNoAllocation(t *testing.T) {
	s := newStage(1)
	s.join(0, flood)
	if allocations := testing.AllocsPerRun(20, func() { s.run(1) }); allocations > 0 {
		t.Errorf("%v allocations in a review", allocations)
	}
}

func TestAQueueThatIsOffNoticesNoFlood(t *testing.T) {
	for _, off := range []bool{false, true} {
		for name, flood := range map[string]func(*Queue){
			"here":      func(q *Queue) { q.Join().Count(&Tally{Calls: 1000, pressure: 10 * heavyPressure}) },
			"elsewhere": func(q *Queue) { q.Queried(2, Query{Heavy: 1}, time.Now()) },
		} {
			q := New()
			if off {
				q.TurnOff()
			}
			if flood(q); q.Quiet() != off {
				t.Errorf("off %t, a flood %s: the queue is quiet: %t", off, name, q.Quiet())
			}
		}
	}
}
