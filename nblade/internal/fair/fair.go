// Package fair keeps a client that floods an N-blade from delaying those that ask for little.
//
// A flood queues ahead of a light client in many places: the Go scheduler, a member's
// proposals, the log's next flush, the fabric and the disk. All those queues are as long
// as the flood has work under way, so that is the one thing that is bounded here. A heavy
// client needs a turn for each call, and has only so many at once over all its connections.
//
// The bound costs throughput, so it holds only while a light client is active, and it
// follows how that client fares: it shrinks when it is delayed, and grows when it is not.
//
// Nobody waits for another client's turns, each client can always have one, and a turn that
// is kept for long stops counting. So a call that is stuck holds up others only for a moment.
package fair

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// reviewEvery is how often clients are sorted into heavy and light. Their counts halve each time.
	reviewEvery = 25 * time.Millisecond
	// heavyPressure is what 400 overlapping calls a second come to, or 25 MiB in large ones.
	heavyPressure = 20 * int64(Overlaps)
	// heavySpread leaves light a client whose pressure is this many times below the greatest.
	heavySpread = 8
	// activeCalls and activeReviews make a light client active: so many calls in the last 200 ms or so.
	activeCalls   = 4
	activeReviews = 8

	// unitBytes of data weigh as much as a call.
	unitBytes = 64 << 10
)

// Weight returns the share of a window that a call with so many bytes takes.
func Weight(bytes int) int { return 1 + bytes/unitBytes }

// Overlap says how a call relates to its client's last.
type Overlap int64

// The values are what a call adds to its client's pressure.
const (
	Alone Overlap = 0
	// Switches is for one on another connection, which may or may not have overlapped.
	Switches Overlap = 1
	Overlaps Overlap = 8
)

// Queue is the clients of one N-blade.
type Queue struct {
	contested atomic.Bool
	engaged   atomic.Bool
	allowance atomic.Int64 // the weight that each heavy client may have under way
	reviewing atomic.Bool
	wanted    chan struct{}

	mu      sync.Mutex
	clients map[*Client]struct{}
	heavy   []*Client // empty unless engaged
	window  window
}

// New returns a queue that restrains nobody until it is Run.
func New() *Queue {
	return &Queue{clients: map[*Client]struct{}{}, wanted: make(chan struct{}, 1), window: newWindow(runtime.GOMAXPROCS(0))}
}

// Join returns a new client, which has to Leave.
func (q *Queue) Join() *Client {
	c := &Client{queue: q}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.clients[c] = struct{}{}
	q.contested.Store(len(q.clients) > 1)
	return c
}

// Leave comes after the client's last call.
func (q *Queue) Leave(c *Client) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.clients, c)
	q.contested.Store(len(q.clients) > 1)
}

// Contested reports whether there are several clients. If not, no call needs to be counted.
func (q *Queue) Contested() bool { return q.contested.Load() }

// Engaged reports whether heavy clients are being restrained for the sake of a light one.
func (q *Queue) Engaged() bool { return q.engaged.Load() }

// Restrained returns how many clients are restrained, and the weight that each may have under way.
func (q *Queue) Restrained() (clients, allowance int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.heavy) == 0 {
		return 0, 0
	}
	return len(q.heavy), int(q.allowance.Load())
}

// Observe takes how long a light client has waited for a small call of some kind.
func (q *Queue) Observe(kind Kind, took time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.heavy) > 0 {
		q.window.observe(kind, took, len(q.heavy), q.underWay)
		q.allowance.Store(q.window.allowance(len(q.heavy)))
	}
}

func (q *Queue) underWay() (weight int) {
	for _, c := range q.heavy {
		weight += c.underWay()
	}
	return weight
}

// Run sorts the clients while any is heavy, until stop closes.
func (q *Queue) Run(stop <-chan struct{}) {
	probe := openProbe()
	defer probe.close()
	defer q.restrain(nil)
	for {
		select {
		case <-stop:
			return
		case <-q.wanted:
		}
		for busy := true; busy; busy = q.Review() {
			for began := time.Now(); q.Engaged() && probe != nil && time.Since(began) < reviewEvery; {
				q.Observe(probeKind, probe.lateness())
			}
			pause := reviewEvery
			if q.Engaged() && probe != nil {
				pause = 0
			}
			select {
			case <-stop:
				return
			case <-time.After(pause):
			}
		}
		q.reviewing.Store(false)
	}
}

// Review ends a period of reviewEvery, and reports whether any client is heavy.
func (q *Queue) Review() bool {
	q.mu.Lock()
	var greatest int64
	for c := range q.clients {
		c.pressed = c.pressure.Load()
		c.pressure.Add(-(c.pressed + 1) / 2)
		greatest = max(greatest, c.pressed)
	}
	var heavy []*Client
	lightIsActive := false
	for c := range q.clients {
		c.activity += float64(c.calls.Swap(0)) - c.activity/activeReviews
		if c.pressed >= heavyPressure && c.pressed*heavySpread >= greatest {
			heavy, c.activity = append(heavy, c), 0
		}
		lightIsActive = lightIsActive || c.activity >= activeCalls
	}
	q.mu.Unlock()
	if lightIsActive {
		q.restrain(heavy)
	} else {
		q.restrain(nil)
	}
	return len(heavy) > 0
}

func (q *Queue) restrain(heavy []*Client) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, c := range q.heavy {
		c.chosen = false
	}
	for _, c := range heavy {
		c.chosen = true
	}
	if len(heavy) > 0 {
		q.allowance.Store(q.window.allowance(len(heavy)))
	}
	for _, c := range q.heavy {
		if !c.chosen {
			c.nextPeriod(false)
		}
	}
	for _, c := range heavy {
		c.nextPeriod(true)
	}
	q.heavy = heavy
	q.engaged.Store(len(heavy) > 0)
}
