package logbook

import (
	"maps"
	"slices"
	"time"
)

// Change is a record of the audit log: a command that was given, and what came of it.
type Change struct {
	ID        string    `json:"id"`
	Time      time.Time `json:"time"` // at which it was given
	Node      string    `json:"node"` // that it was given to
	Who       string    `json:"who"`  // the name of a token, a key, a user of the node's machine, or a file
	Role      string    `json:"role"`
	Via       string    `json:"via"`            // socket, https, ssh or file
	From      string    `json:"from,omitempty"` // a network address
	Command   string    `json:"command"`
	Arguments string    `json:"arguments"` // as on a command line
	Result    Result    `json:"result"`
	Error     string    `json:"error,omitempty"`
}

// Result is what came of a command.
type Result string

// The results.
const (
	Done    Result = "done"
	Failed  Result = "failed"
	Refused Result = "refused" // nothing was changed
	Begun   Result = "begun"   // it is under way, or its node went down first
)

// Results lists them all.
var Results = []Result{Done, Failed, Refused, Begun}

// auditLine is the intent to make a change, or its outcome. Both have the ID of the first.
type auditLine struct {
	Line string `json:"line"`
	Change
}

func (l auditLine) line() string { return l.Line }

func (b *Logbook) note(j *journal[auditLine], c Change) Change {
	now := b.config.Now()
	if c.ID == "" {
		c.Time, c.Node = now.UTC(), b.config.Node()
	}
	if c.Result != Begun {
		b.audited.WithLabelValues(string(c.Result)).Inc()
	}
	c.Who, c.Arguments, c.Error = clip(c.Who), clip(Redact(c.Arguments)), clip(Redact(c.Error))
	return j.add(now, func(id string) auditLine {
		if c.ID == "" {
			c.ID = id
		}
		return auditLine{id, c}
	}).Change
}

// Begin records the intent to make a change, and returns it for End. An error says that the record is
// not on this node's disk. It is kept and copied all the same.
func (b *Logbook) Begin(c Change) (Change, error) {
	c.Result = Begun
	c = b.note(b.changes, c)
	err := b.changes.store(true)
	b.offer()
	return c, err
}

// End records what came of a change.
func (b *Logbook) End(c Change, result Result, reason string) {
	c.Result, c.Error = result, reason
	b.note(b.changes, c)
	_ = b.changes.store(false) // Flush tries again, and tells
	b.offer()
}

// Refuse records a command that was not let in. It waits for no flush and no other node.
func (b *Logbook) Refuse(c Change, reason string) {
	c.Result, c.Error = Refused, reason
	b.note(b.refusals, c)
	_ = b.refusals.store(false) // Flush tries again, and tells
}

// Changes returns the audit log, oldest first. The records are not the caller's to alter.
func (b *Logbook) Changes() []*Change {
	latest := map[string]*Change{}
	for _, j := range []*journal[auditLine]{b.changes, b.refusals} {
		for l := range j.all() {
			latest[l.ID] = &l.Change
		}
	}
	return slices.SortedFunc(maps.Values(latest), func(a, b *Change) int { return compareIDs(a.ID, b.ID) })
}
