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
	if t.turn, free = c.owner.fair.TryTake(weight); !free {
		c.flush()
		c.server.metrics.turnWaits.Inc()
		t.turn = c.owner.fair.Take(&t.waiter, weight)
	}
}

// rest sends the batch and ends the reader's turn, before it waits for long.
func (c *conn) rest() {
	c.flush()
	if t := &c.turns; t.turn.Weight > 0 {
		c.owner.fair.Give(t.turn)
		t.turn, t.served = fair.Turn{}, 0
	}
}

// passTurn returns the reader's turn, if it has one, for a worker's call.
func (c *conn) passTurn(replySize int) fair.Turn {
	t := c.turns.turn
	if t.Weight == 0 {
		return t
	}
	if weight := fair.Weight(replySize); weight > t.Weight {
		t = c.owner.fair.Enlarge(t, weight)
	}
	c.turns.turn, c.turns.served = fair.Turn{}, 0
	return t
}

// countCall tells package fair of a call with so many bytes of arguments and results.
func (c *conn) countCall(bytes int) {
	overlap, last := fair.Alone, c.owner.last.Load()
	if last != c {
		c.owner.last.Store(c)
		overlap = fair.Switches
	}
	if c.input.buffered() > 0 || c.inFlight.Load() > 0 || last != nil && last.inFlight.Load() > 0 {
		overlap = fair.Overlaps
	}
	c.owner.fair.Count(overlap, bytes)
	c.turns.served += fair.Weight(bytes)
}

// lightSince returns the time if the job is a light client's small call that steers the window, and else zero.
func (j *job) lightSince() time.Time {
	c := j.conn
	if !c.server.fair.Engaged() || c.owner.fair.Restrained() || fair.Weight(len(j.call.Args.Rest())+j.replySize) > 1 {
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
		c.server.fair.Observe(kind, time.Since(lightSince))
	}
}
