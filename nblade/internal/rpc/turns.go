package rpc

import (
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/fair"
)

// turnWeight is how much a reader answers in one turn.
const turnWeight = 32

// turns is a reader's standing with package fair. The reader keeps its turn until it has
// sent the replies, or passes it to a worker.
type turns struct {
	turn   fair.Turn
	served int // the weight that it has answered in this one
	waiter fair.Waiter
	tally  fair.Tally
}

// awaitTurn comes before a record of so many bytes is read, since reading a large one is work too.
func (c *conn) awaitTurn(bytes int) {
	t, weight := &c.turns, fair.Weight(bytes)
	if t.turn.Weight >= weight && t.served < turnWeight {
		return
	}
	if t.turn.Weight > 0 {
		c.rest()
	}
	var free bool
	t.served = 0
	if t.turn, free = c.owner.fair.TryTake(weight); !free {
		c.flush()
		c.server.metrics.turnWaits.Inc()
		t.turn = c.owner.fair.Take(&t.waiter, weight)
	}
}

// rest sends the batch and ends the reader's turn, before it waits for long.
func (c *conn) rest() {
	t := &c.turns
	if t.tally.Calls > 0 {
		c.owner.fair.Count(&t.tally)
	}
	if c.flush(); t.turn.Weight > 0 {
		c.owner.fair.Give(c.passTurn())
	}
}

// passTurn takes the reader's turn from it, if it has one.
func (c *conn) passTurn() (turn fair.Turn) {
	if t := &c.turns; t.turn.Weight > 0 {
		turn, t.turn = t.turn, fair.Turn{}
		turn.Answered = t.served
	}
	return turn
}

// countCall tells package fair of a call with so many bytes of arguments and results.
func (c *conn) countCall(bytes int) {
	t, weight := &c.turns, fair.Weight(bytes)
	overlap, last := fair.Alone, c.owner.last.Load()
	if last != c {
		c.owner.last.Store(c)
		overlap = fair.Switches
	}
	if c.input.buffered() > 0 || c.inFlight.Load() > 0 || last != nil && last.inFlight.Load() > 0 {
		overlap = fair.Overlaps
	}
	if t.tally.Add(overlap, weight); t.tally.Calls == turnWeight || weight > 1 {
		c.owner.fair.Count(&t.tally)
	}
	if t.served += weight; t.turn.Weight > 0 && weight > t.turn.Weight {
		t.turn = c.owner.fair.Enlarge(t.turn, weight)
	}
}

// quietSamples is one in how many calls are timed while no client is heavy.
const quietSamples = 4

// lightSince returns the time if the job is a light client's small call that is to be timed, and else zero.
func (j *job) lightSince() time.Time {
	c := j.conn
	sampled := c.server.fair.Watching() || j.call.XID%quietSamples == 0 && c.server.fair.Quiet() && c.inFlight.Load() == 1
	if !sampled || c.owner.fair.Restrained() || fair.Weight(len(j.call.Args.Rest())+j.replySize) > 1 {
		return time.Time{}
	}
	return time.Now()
}

// endTurn comes once the job's call is served.
func (j *job) endTurn(lightSince time.Time) {
	c := j.conn
	if j.turn.Weight > 0 {
		c.owner.fair.Give(j.turn)
	} else if !lightSince.IsZero() {
		kind := fair.Kind(j.call.Sample.Op)
		if kind == 0 { // requests are not measured
			kind = fair.Kind(j.call.Procedure % fair.Kinds)
		}
		c.server.fair.Observe(kind, lightSince, time.Since(lightSince))
	}
}

// Fairness returns the queue that restrains the server's heavy clients.
func (s *Server) Fairness() *fair.Queue { return s.fair }
