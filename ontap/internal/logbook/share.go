package logbook

import (
	"context"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

const (
	// batchBytes bounds what one answer holds of each journal.
	batchBytes = 512 << 10
	// fetchTimeout bounds the fetching from one node, and offerTimeout the wait for the others to have a new record.
	fetchTimeout = 2 * time.Second
	offerTimeout = 500 * time.Millisecond
)

// holdings is what a node has.
type holdings struct {
	Events   marks `json:"events"`
	Changes  marks `json:"changes"`
	Refusals marks `json:"refusals"`
}

// batch is some of what it lacks.
type batch struct {
	Events   []Event     `json:"events"`
	Changes  []auditLine `json:"changes"`
	Refusals []auditLine `json:"refusals"`
}

// Records only travel in answer to the marks of the node that gets them, so none is skipped.
const (
	askRecords cf.Method[holdings, batch]    = "logbook.read"
	askToFetch cf.Method[struct{}, struct{}] = "logbook.offer"
)

type peers struct {
	control *cf.Control
	up      func() []cf.NodeID
}

// Share begins the exchange with other nodes, of which up returns those that can be reached.
func (b *Logbook) Share(control *cf.Control, up func() []cf.NodeID) {
	b.peers.Store(&peers{control, up})
	askRecords.Handle(control, func(_ context.Context, _ cf.NodeID, has holdings) (batch, error) {
		return batch{b.events.since(has.Events, batchBytes), b.changes.since(has.Changes, batchBytes), b.refusals.since(has.Refusals, batchBytes)}, nil
	})
	askToFetch.Handle(control, func(ctx context.Context, from cf.NodeID, _ struct{}) (struct{}, error) {
		b.fetchFrom(ctx, control, from)
		return struct{}{}, nil
	})
}

// Fetch gets what this node lacks from all that answer.
func (b *Logbook) Fetch(ctx context.Context) {
	b.withEachPeer(func(control *cf.Control, node cf.NodeID) { b.fetchFrom(ctx, control, node) })
}

// offer has the others fetch from this node. One that fails to gets the records in its own time.
func (b *Logbook) offer() {
	b.withEachPeer(func(control *cf.Control, node cf.NodeID) {
		_, _ = askToFetch.Ask(context.Background(), control, node, offerTimeout, struct{}{})
	})
}

func (b *Logbook) withEachPeer(do func(*cf.Control, cf.NodeID)) {
	if p := b.peers.Load(); p != nil {
		var all sync.WaitGroup
		for _, node := range p.up() {
			all.Go(func() { do(p.control, node) })
		}
		all.Wait()
	}
}

func (b *Logbook) fetchInTurn(ctx context.Context, turn int) {
	if p := b.peers.Load(); p != nil {
		if up := p.up(); len(up) > 0 {
			b.fetchFrom(ctx, p.control, up[turn%len(up)])
		}
	}
}

func (b *Logbook) fetchFrom(ctx context.Context, control *cf.Control, node cf.NodeID) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	for ctx.Err() == nil {
		got, err := askRecords.Ask(ctx, control, node, fetchTimeout, holdings{b.events.has(), b.changes.has(), b.refusals.has()})
		if err != nil || len(got.Events)+len(got.Changes)+len(got.Refusals) == 0 {
			return
		}
		take(b.events, got.Events)
		take(b.changes, got.Changes)
		take(b.refusals, got.Refusals)
	}
}

func take[R record](j *journal[R], records []R) {
	if j.merge(records) > 0 {
		_ = j.store(false) // Flush tries again, and tells
	}
}
