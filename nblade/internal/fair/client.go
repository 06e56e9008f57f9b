package fair

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// unitBytes of data weigh as much as a call.
	unitBytes = 64 << 10
	// answeredPerUnit calls that need no worker take the processor about as long as one that does.
	answeredPerUnit = 8
	// A turn that outweighs the allowance is made up for by a rest, of at most so many times its length and so long.
	restFactor = 7
	maxRest    = 2 * reviewEvery
)

// Weight returns the share of an allowance that a call with so many bytes takes.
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

// Tally is some calls of one connection.
type Tally struct{ Calls, pressure int64 }

// Add notes a call.
func (t *Tally) Add(overlap Overlap, weight int) {
	t.Calls++
	t.pressure += int64(overlap) + int64(Overlaps)*int64(weight-1)
}

// Client is all the connections from one address.
type Client struct {
	queue           *Queue
	calls, pressure atomic.Int64
	restrained      atomic.Bool

	// The queue's lock guards these.
	pressed  int64 // pressure at the last review
	activity float64

	mu        sync.Mutex
	period    uint32
	taken     [2]int // the weight of the turns from this period, and from the last
	given     bool   // a turn has ended in this period
	restUntil time.Time
	waiting   []*Waiter
}

// Count takes over a tally, and empties it.
func (c *Client) Count(t *Tally) {
	c.calls.Add(t.Calls)
	if t.pressure > 0 && c.pressure.Add(t.pressure) >= heavyPressure {
		c.queue.rouse()
	}
	*t = Tally{}
}

// Restrained reports whether the client needs turns.
func (c *Client) Restrained() bool { return c.restrained.Load() }

// Turn is leave to have some work under way. The zero value is none.
type Turn struct {
	Weight int
	// Answered is the weight of the calls that were served in it one after the other.
	Answered int
	period   uint32
	began    time.Time
}

// Waiter is one connection's place in its client's line.
type Waiter struct {
	weight  int
	granted chan Turn
}

// TryTake returns a turn if that needs no waiting.
func (c *Client) TryTake(weight int) (Turn, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.waiting) > 0 || !c.fits(weight) {
		return Turn{}, false
	}
	return c.weigh(Turn{period: c.period}, weight), true
}

// Take waits for a turn. Each of those before it in the line holds it up for a few periods at most.
func (c *Client) Take(w *Waiter, weight int) Turn {
	if w.weight = weight; w.granted == nil {
		w.granted = make(chan Turn, 1)
	}
	c.mu.Lock()
	c.waiting = append(c.waiting, w)
	c.grant()
	c.mu.Unlock()
	return <-w.granted
}

// Give ends a turn.
func (c *Client) Give(t Turn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.given = true
	if excess := float64(max(t.Weight, t.Answered/answeredPerUnit))/float64(c.queue.allowance.Load()) - 1; excess > 0 {
		now := time.Now()
		c.restUntil = now.Add(min(time.Duration(float64(now.Sub(t.began))*min(excess, restFactor)), maxRest))
	}
	if age := c.period - t.period; age < uint32(len(c.taken)) {
		c.taken[age] -= t.Weight
		c.grant()
	}
}

// Enlarge returns a turn in place of t, for a call that has proved heavier.
func (c *Client) Enlarge(t Turn, weight int) Turn {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.weigh(t, weight)
}

func (c *Client) weigh(t Turn, weight int) Turn {
	if age := c.period - t.period; age < uint32(len(c.taken)) {
		c.taken[age] += weight - t.Weight
	}
	if t.Weight = weight; t.began.IsZero() {
		t.began = time.Now()
	}
	return t
}

func (c *Client) fits(weight int) bool {
	if !c.Restrained() {
		return true
	}
	if !c.restUntil.IsZero() && !time.Now().Before(c.restUntil) {
		c.restUntil = time.Time{}
	}
	used := c.taken[0] + c.taken[1]
	return c.restUntil.IsZero() && !c.queue.pausing.Load() && (used == 0 || int64(used+weight) <= c.queue.allowance.Load())
}

func (c *Client) grant() {
	for len(c.waiting) > 0 && c.fits(c.waiting[0].weight) {
		w := c.waiting[0]
		c.waiting = slices.Delete(c.waiting, 0, 1)
		w.granted <- c.weigh(Turn{period: c.period}, w.weight)
	}
}

// resume comes every millisecond, for the end of a rest or a pause. A client that is kept waiting stays heavy.
func (c *Client) resume() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.waiting) > 0 {
		c.pressure.Add(int64(Overlaps))
		c.grant()
	}
}

func (c *Client) underWay() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.taken[0] + c.taken[1]
}

// nextPeriod forgets the turns that have been kept for a whole period. If no other has ended either, the client
// waits for a member that is away. It then goes free for a period, or each such call would hold up all behind it in turn.
func (c *Client) nextPeriod(restrained bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	stuck := c.taken[1] > 0 && !c.given
	c.period, c.taken, c.given = c.period+1, [2]int{0, c.taken[0]}, false
	c.restrained.Store(restrained && !stuck)
	c.grant()
}
