// Package fair keeps a client that floods the cluster from delaying those that ask for little.
//
// A flood queues ahead of a light client in many places: the Go scheduler, a member's
// proposals, the log's next flush, the fabric and the disk. All those queues are as long
// as the flood has work under way, so that is the one thing that is bounded here. A heavy
// client needs a turn for each call, and has only so many at once over all its connections.
//
// The bound costs throughput, so it holds only while a light client is active, and it follows
// how that client fares. To tell the flood's harm from the cluster's own pace, heavy clients
// pause for a moment twice a second, and what a light one gets then is the standard.
//
// Nobody waits for another client's turns, each client soon gets one, and a turn that is
// kept for long stops counting. So a call that is stuck holds up others only for a moment.
package fair

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// reviewEvery is how often clients are sorted into heavy and light. Their pressure halves each time.
	reviewEvery = 25 * time.Millisecond
	// heavyPressure is what 400 overlapping calls a second come to, or 25 MiB in large ones.
	heavyPressure = 20 * int64(Overlaps)
	// heavySpread leaves light a client whose pressure is this many times below the greatest.
	heavySpread = 8
	// activeCalls and activeReviews make a light client active: so many calls in the last 200 ms or so.
	activeCalls   = 4
	activeReviews = 8

	// The pause goes by the wall clock, so that it is the same on all N-blades. By drained their calls have ended.
	pauseEvery = 500 * time.Millisecond
	pauseFor   = 25 * time.Millisecond
	drained    = 12 * time.Millisecond
)

func sincePause(t time.Time) time.Duration { return time.Duration(t.UnixNano()) % pauseEvery }

// Queue is the clients of one N-blade.
type Queue struct {
	reviewing atomic.Bool  // some client is heavy, here or at another N-blade, or has just been
	watching  atomic.Bool  // and one here is light and active
	pausing   atomic.Bool  // restrained clients get no turns
	allowance atomic.Int64 // the weight that each of them may have under way
	wanted    chan struct{}
	off       bool

	mu          sync.Mutex
	clients     map[*Client]struct{}
	heavy       []*Client
	restraining bool
	standards   [Kinds + 1]*standard
	// The scheduler's lateness has a window of its own, or its many samples would drown those of calls.
	forCalls, forProbe window
	peak               float64 // the most that heavy clients have lately had under way
	peers              peers
}

// New returns a queue that restrains nobody until it is Run.
func New() *Queue {
	w := newWindow(runtime.GOMAXPROCS(0))
	return &Queue{clients: map[*Client]struct{}{}, wanted: make(chan struct{}, 1), forCalls: w, forProbe: w, peers: newPeers()}
}

// TurnOff has the queue restrain nobody, here or elsewhere. It comes before any other call.
func (q *Queue) TurnOff() { q.off = true }

// Join returns a new client, which has to Leave.
func (q *Queue) Join() *Client {
	c := &Client{queue: q}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.clients[c] = struct{}{}
	return c
}

// Leave comes after the client's last call.
func (q *Queue) Leave(c *Client) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.clients, c)
}

// Quiet reports whether no client is heavy, so that a call shows what is usual.
func (q *Queue) Quiet() bool { return !q.reviewing.Load() }

// Watching reports whether the calls of light clients steer the windows.
func (q *Queue) Watching() bool { return q.watching.Load() }

// Restrained returns how many clients are restrained, and the weight that each may have under way.
func (q *Queue) Restrained() (clients, allowance int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.restraining {
		return 0, 0
	}
	return len(q.heavy), int(q.allowance.Load())
}

// Observe takes a light client's small call, while the queue is Quiet or Watching.
func (q *Queue) Observe(kind Kind, began time.Time, took time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.standards[kind] == nil {
		q.standards[kind] = new(standard)
	}
	s, w, phase := q.standards[kind], &q.forCalls, sincePause(began)
	if kind == probeKind {
		w = &q.forProbe
	}
	switch {
	case q.Quiet():
		s.learn(took)
	case !q.Watching():
	case phase < pauseFor:
		if phase >= drained && q.underWay() == 0 {
			s.learn(took)
		}
	case s.isKnown():
		if q.peak = max(q.peak*peakFades, float64(q.underWay()+q.peers.underWay)); s.tolerates(took) {
			w.widen()
		} else {
			w.narrow(q.peak)
		}
		q.allow()
	}
}

func (q *Queue) underWay() (weight int) {
	for _, c := range q.heavy {
		weight += c.underWay()
	}
	return weight
}

// asked returns the allowance that this N-blade's light clients ask for, or zero.
func (q *Queue) asked() int64 {
	if !q.Watching() {
		return 0
	}
	return max(int64(min(q.forCalls.size, q.forProbe.size))/int64(len(q.heavy)+q.peers.heavy), 1)
}

// allow sets the least allowance that any N-blade asks for, and reports whether one does.
func (q *Queue) allow() bool {
	allowance := lesser(q.asked(), q.peers.allowance)
	q.allowance.Store(max(allowance, 1))
	return allowance > 0
}

// lesser takes zero for no bound.
func lesser(a, b int64) int64 {
	if a == 0 || b == 0 {
		return a + b
	}
	return min(a, b)
}

// rouse has the clients reviewed.
func (q *Queue) rouse() {
	if !q.off && !q.reviewing.Load() && !q.reviewing.Swap(true) {
		q.wanted <- struct{}{}
	}
}

// Run reviews the clients while any is heavy, until stop closes.
func (q *Queue) Run(stop <-chan struct{}) {
	probe := openProbe()
	defer probe.close()
	defer q.release()
	for {
		select {
		case <-stop:
			return
		case <-q.wanted:
		}
		q.forgetCounts()
		for busy := true; busy; busy = q.review(time.Now()) {
			select {
			case <-stop:
				return
			default:
				q.tend(probe)
			}
		}
		q.reviewing.Store(false)
	}
}

// forgetCounts is for those of the time without reviews, which may be of any length.
func (q *Queue) forgetCounts() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for c := range q.clients {
		c.calls.Store(0)
		c.pressure.Store(0)
		c.activity = 0
	}
}

// tend lasts until the next review. Only the caller changes who is heavy and restrained.
func (q *Queue) tend(probe *probe) {
	if !q.restraining && !q.Watching() {
		time.Sleep(reviewEvery)
		return
	}
	for end := time.Now().Add(reviewEvery); time.Now().Before(end); {
		late, measured := probe.wait()
		now := time.Now()
		if measured && q.Watching() {
			q.Observe(probeKind, now.Add(-late), max(late, leastLateness))
		}
		q.pausing.Store(sincePause(now) < pauseFor)
		for _, c := range q.heavy {
			c.resume()
		}
	}
}

// review ends a period, and reports whether any client is heavy, here or at another N-blade.
func (q *Queue) review(now time.Time) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	var greatest int64
	for c := range q.clients {
		c.pressed = c.pressure.Load()
		c.pressure.Add(-(c.pressed + 1) / 2)
		greatest = max(greatest, c.pressed)
	}
	lightIsActive := false
	q.heavy = q.heavy[:0]
	for c := range q.clients {
		c.activity += float64(c.calls.Swap(0)) - c.activity/activeReviews
		if c.pressed >= heavyPressure && c.pressed*heavySpread >= greatest {
			q.heavy, c.activity = append(q.heavy, c), 0
		} else if c.Restrained() {
			c.nextPeriod(false)
		}
		lightIsActive = lightIsActive || c.activity >= activeCalls
	}
	q.peers.review(now, Query{len(q.heavy), q.underWay()})
	anyHeavy := len(q.heavy)+q.peers.heavy > 0
	q.watching.Store(lightIsActive && anyHeavy)
	q.forCalls.age()
	q.restraining = q.allow() && len(q.heavy) > 0
	for _, c := range q.heavy {
		c.nextPeriod(q.restraining)
	}
	return anyHeavy
}

// release lets all calls through, for good.
func (q *Queue) release() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, c := range q.heavy {
		c.nextPeriod(false)
	}
}
