package fair

import (
	"slices"
	"sync"
	"sync/atomic"
)

// Client is all the connections from one address.
type Client struct {
	queue           *Queue
	calls, pressure atomic.Int64
	restrained      atomic.Bool

	// The queue's lock guards these.
	pressed  int64 // pressure at the last review
	activity float64
	chosen   bool

	mu      sync.Mutex
	period  uint32
	taken   [2]int // the weight of the turns from this period, and from the last
	waiting []*Waiter
}

// Count notes a call, with the bytes of its arguments and results.
func (c *Client) Count(overlap Overlap, bytes int) {
	c.calls.Add(1)
	pressure := int64(overlap) + int64(Overlaps)*int64(Weight(bytes)-1)
	if q := c.queue; pressure > 0 && c.pressure.Add(pressure) >= heavyPressure && !q.reviewing.Load() && !q.reviewing.Swap(true) {
		q.wanted <- struct{}{}
	}
}

// Restrained reports whether the client needs turns.
func (c *Client) Restrained() bool { return c.restrained.Load() }

// Turn is leave to have some work under way. The zero value is none.
type Turn struct {
	Weight int
	period uint32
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
	return c.take(weight), true
}

// Take waits for a turn. Each of those before it in the line holds it up for two periods at most.
func (c *Client) Take(w *Waiter, weight int) Turn {
	if w.weight = weight; w.granted == nil {
		w.granted = make(chan Turn, 1)
	}
	c.pressure.Add(int64(Overlaps))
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
	if age := c.period - t.period; age < uint32(len(c.taken)) {
		c.taken[age] -= t.Weight
		c.grant()
	}
}

// Enlarge returns a turn in place of t, for a call that has proved heavier.
func (c *Client) Enlarge(t Turn, weight int) Turn {
	c.mu.Lock()
	defer c.mu.Unlock()
	if age := c.period - t.period; age < uint32(len(c.taken)) {
		c.taken[age] += weight - t.Weight
		t.Weight = weight
	}
	return t
}

func (c *Client) fits(weight int) bool {
	used := c.taken[0] + c.taken[1]
	return used == 0 || int64(used+weight) <= c.queue.allowance.Load() || !c.Restrained()
}

func (c *Client) take(weight int) Turn {
	c.taken[0] += weight
	return Turn{weight, c.period}
}

func (c *Client) grant() {
	for len(c.waiting) > 0 && c.fits(c.waiting[0].weight) {
		w := c.waiting[0]
		c.waiting = slices.Delete(c.waiting, 0, 1)
		w.granted <- c.take(w.weight)
	}
}

func (c *Client) underWay() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.taken[0] + c.taken[1]
}

// nextPeriod forgets the turns that have been kept for a whole period.
func (c *Client) nextPeriod(restrained bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.period, c.taken = c.period+1, [2]int{0, c.taken[0]}
	c.restrained.Store(restrained)
	c.grant()
}
