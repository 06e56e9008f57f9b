package logbook

import (
	"cmp"
	"slices"
	"time"
)

// The timing of alarms.
const (
	// hold is how long a condition must last to be raised, and be over to be cleared. An election takes less.
	hold = 3 * time.Second
	// Each time that a condition was raised within flapWindow, but for the first, makes the wait for
	// its clearing four times as long, up to maxHold.
	flapWindow = time.Hour
	maxHold    = 15 * time.Minute
	// An Alarm says up to burst events at once, and then one in each pace. The rest wait their turn.
	burst = 100
	pace  = time.Second
)

// State is what a survey has found of a condition.
type State uint8

// The states.
const (
	Unsure State = iota // it could not be measured, or lies between two thresholds
	Good
	Bad
)

// Reading is the state of one condition, with the event that would tell of it.
type Reading struct {
	State State
	Event
}

// Observation is what a node has found at one moment.
type Observation struct {
	Readings []Reading
	// Complete says that a condition without a reading has lost its subject.
	Complete bool
	// Settled says that nothing was found which is likely to change soon.
	Settled bool
	// Facts are things that have happened, oldest first, with the Time at which they did.
	Facts []Event
}

// Alarm turns observations into events. It takes what has been said from the history, and itself
// keeps only timers. So another Alarm, on another node or after a restart, goes on where it left off.
type Alarm struct {
	pending map[Topic]trend // the conditions that differ from what has been said
	paid    time.Time       // when the events so far will have been paid for, at one in each pace
	behind  bool            // some were due, and not allowed
}

type trend struct {
	state State
	since time.Time
}

// told is what the history says of a topic.
type told struct {
	last   *Event
	raises int // within flapWindow
}

func (t told) open() bool { return t.last != nil && !t.last.Cleared }

func (t told) wait(to State) time.Duration {
	if to == Bad {
		return hold
	}
	return min(hold<<(2*min(max(t.raises-1, 0), 8)), maxHold)
}

// Step returns the events that are due. They must be in the history of the next step.
func (a *Alarm) Step(now time.Time, h History, o Observation) []Event {
	said, horizon := recall(now, h)
	var due []Event
	pending := map[Topic]trend{}
	for _, r := range slices.Concat(o.Readings, o.vanished(said)) {
		topic := r.Topic()
		if r.State == Unsure || said[topic].open() == (r.State == Bad) {
			continue
		}
		t := a.pending[topic]
		if t.state != r.State {
			t = trend{r.State, now}
		}
		if pending[topic] = t; now.Sub(t.since) >= said[topic].wait(r.State) {
			if r.State == Good {
				r.Cleared, r.Severity, r.Remedy = true, Info, ""
			}
			due = append(due, r.Event)
		}
	}
	a.pending = pending
	for _, fact := range o.Facts {
		if last := said[fact.Topic()].last; fact.Time.After(horizon) && (last == nil || fact.Time.After(last.Time)) {
			due = append(due, fact)
		}
	}
	return a.ration(now, due)
}

// Waiting reports whether a later step may have events though nothing changes.
func (a *Alarm) Waiting() bool { return len(a.pending) > 0 || a.behind }

// recall also returns the time up to which the history may have forgotten what was said.
func recall(now time.Time, h History) (said map[Topic]told, horizon time.Time) {
	said = map[Topic]told{}
	for e := range h.Events {
		if h.Trimmed && horizon.IsZero() {
			horizon = e.Time
		}
		t := said[e.Topic()]
		if t.last = e; !e.Cleared && now.Sub(e.Time) < flapWindow {
			t.raises++
		}
		said[e.Topic()] = t
	}
	return said, horizon
}

// vanished ends the conditions of subjects that have been removed or renamed.
func (o *Observation) vanished(said map[Topic]told) (gone []Reading) {
	if !o.Complete {
		return nil
	}
	read := make(map[Topic]bool, len(o.Readings))
	for _, r := range o.Readings {
		read[r.Topic()] = true
	}
	for topic, t := range said {
		if t.open() && !read[topic] && slices.Contains(Conditions, topic.Kind) {
			gone = append(gone, Reading{Good, Event{Kind: topic.Kind, Subject: topic.Subject, Text: topic.Subject + " has been removed or renamed"}})
		}
	}
	slices.SortFunc(gone, func(a, b Reading) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Subject, b.Subject)) })
	return gone
}

// ration keeps the worst of the events, if there are more than may be said now.
func (a *Alarm) ration(now time.Time, due []Event) []Event {
	if a.paid.Before(now) {
		a.paid = now
	}
	allowed := max(0, int((burst*pace-a.paid.Sub(now))/pace))
	if a.behind = len(due) > allowed; a.behind {
		slices.SortStableFunc(due, func(a, b Event) int { return b.Severity.Rank() - a.Severity.Rank() })
		due = due[:allowed]
	}
	a.paid = a.paid.Add(time.Duration(len(due)) * pace)
	return due
}
