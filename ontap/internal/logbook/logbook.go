// Package logbook keeps what has happened to the cluster, and who has changed what.
//
// A record never changes, and has an id that no other has. Each node keeps the records
// of all nodes, and fetches those that it lacks from any other. So nothing has to be
// agreed: a node writes without a quorum, and its records outlive it.
//
// The intent to make a change is flushed before the change is made. All else is written
// at once and flushed within a few seconds. What the disk refuses stays in memory, where
// it is listed and copied like the rest, and is written when the disk takes it.
package logbook

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// The most that each journal holds, on disk and in memory. Refusals have their own, so that
// a caller who may change nothing cannot push the changes out.
const (
	EventBytes   = 2 << 20
	ChangeBytes  = 8 << 20
	RefusalBytes = 1 << 20
)

// maxText bounds the bytes of each free text in a record.
const maxText = 1024

// tendEvery is how often the journals are flushed, and compared with another node's.
const tendEvery = 2 * time.Second

// Config is what a Logbook needs.
type Config struct {
	Dir     string
	Node    func() string // this node's name
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Logbook is one node's copy of the event log and the audit log.
type Logbook struct {
	config   Config
	events   *journal[Event]
	changes  *journal[auditLine]
	refusals *journal[auditLine]
	peers    atomic.Pointer[peers]
	fault    atomic.Pointer[error] // of the last flush; nil if it worked

	raised, audited *prometheus.CounterVec
}

// Open reads what the folder holds. It cannot fail: a node serves whatever has become of its logs.
func Open(c Config) *Logbook {
	metrics := promauto.With(c.Metrics)
	b := &Logbook{
		config:   c,
		events:   openJournal[Event](c.Dir, "events", EventBytes, c.Log),
		changes:  openJournal[auditLine](c.Dir, "audit", ChangeBytes, c.Log),
		refusals: openJournal[auditLine](c.Dir, "refused", RefusalBytes, c.Log),
		raised: metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "sheaf_events_total", Help: "Events that this node has raised, by severity.",
		}, []string{"severity"}),
		audited: metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "sheaf_audit_records_total", Help: "Audited commands that have ended on this node, by result.",
		}, []string{"result"}),
	}
	metrics.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "sheaf_logbook_failing", Help: "1 while the event log or the audit log cannot be written to the data folder, else 0.",
	}, func() float64 {
		if b.Fault() != nil {
			return 1
		}
		return 0
	})
	for _, s := range Severities {
		b.raised.WithLabelValues(string(s))
	}
	for _, r := range []Result{Done, Failed, Refused} {
		b.audited.WithLabelValues(string(r))
	}
	return b
}

// Run flushes the journals and fetches what they lack, until ctx ends.
func (b *Logbook) Run(ctx context.Context) {
	ticker := time.NewTicker(tendEvery)
	defer ticker.Stop()
	for turn := 0; ; turn++ {
		select {
		case <-ticker.C:
			b.Flush()
			b.fetchInTurn(ctx, turn)
		case <-ctx.Done():
			return
		}
	}
}

// Flush makes every record durable, if the disk allows it.
func (b *Logbook) Flush() {
	err := errors.Join(b.events.store(true), b.changes.store(true), b.refusals.store(true))
	var fault *error
	if err != nil {
		fault = &err
	}
	switch failed := b.fault.Swap(fault) != nil; {
	case err != nil && !failed:
		b.config.Log.Error("the event log and the audit log are kept only in memory and on other nodes: make room in the data folder", "error", err)
	case err == nil && failed:
		b.config.Log.Info("the event log and the audit log are written again")
	}
}

// Fault returns why the last flush failed, or nil.
func (b *Logbook) Fault() error {
	if fault := b.fault.Load(); fault != nil {
		return *fault
	}
	return nil
}

// Raise records events, gives them to the other nodes, and returns them as they were recorded.
func (b *Logbook) Raise(events ...Event) (raised []Event) {
	for _, e := range events {
		now := b.config.Now()
		e.Time, e.Node = cmp.Or(e.Time, now).UTC(), b.config.Node()
		e.Text, e.Remedy = clip(strings.ReplaceAll(e.Text, "\n", "; ")), clip(e.Remedy) // joined errors have a line each
		raised = append(raised, b.events.add(now, func(id string) Event { e.ID = id; return e }))
		b.raised.WithLabelValues(string(e.Severity)).Inc()
	}
	if len(raised) > 0 {
		_ = b.events.store(false) // Flush tries again, and tells
		b.offer()
	}
	return raised
}

// History is the events that a node has, each after those that its author knew of.
type History struct {
	Events  iter.Seq[*Event]
	Trimmed bool // older ones have been dropped
}

// Open reports whether a condition has been raised, and not cleared since.
func (h History) Open(topic Topic) (open bool) {
	for e := range h.Events {
		if e.Topic() == topic {
			open = !e.Cleared
		}
	}
	return open
}

// History returns the events without copying them.
func (b *Logbook) History() History {
	return History{Events: b.events.all(), Trimmed: b.events.trimmed()}
}

// Follower reads events as they arrive.
type Follower struct {
	events *journal[Event]
	seen   marks
}

// Follow returns a Follower that begins with the oldest event.
func (b *Logbook) Follow() *Follower { return &Follower{events: b.events, seen: marks{}} }

// Next returns the events that it has not returned yet, oldest first, and a channel that is closed when there are more.
func (f *Follower) Next() ([]Event, <-chan struct{}) {
	more := f.events.changed()
	events := f.events.since(f.seen, EventBytes)
	for _, e := range events {
		f.seen.note(positionOf(e.ID))
	}
	slices.SortFunc(events, func(a, b Event) int { return compareIDs(a.ID, b.ID) })
	return events, more
}
