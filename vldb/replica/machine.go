package replica

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// state is the database after some entry of its log.
type state struct {
	Map     *vldb.Map
	Applied consensus.Position
	Peers   consensus.Peers
}

type published struct {
	state
	outdated chan struct{} // closed when the next one is published
}

// machine is the consensus.Machine of the database.
type machine struct {
	store    *store
	current  atomic.Pointer[published]
	behind   chan cf.NodeID
	watchers sync.Map // its keys are of sched.Signal
}

// outcome is what a proposer learns of its command.
type outcome struct {
	index   uint64
	refusal error
}

func (m *machine) Apply(e *consensus.Entry) error {
	next, result := m.current.Load().state, outcome{index: e.Index}
	if next.Applied = e.Position; e.Peers != nil {
		next.Peers = *e.Peers
	}
	if len(e.Command) > 0 {
		c, err := vldb.DecodeCommand(e.Command)
		if err != nil {
			return err
		}
		var changed *vldb.Map
		if changed, result.refusal = next.Map.After(c); result.refusal == nil {
			next.Map = changed
		}
	}
	b := m.store.newBatch()
	b.remove(logKey(e.Index))
	if err := m.advance(b, next); err != nil {
		return err
	}
	if waiter, ok := e.Result.(*outcome); ok {
		*waiter = result
	}
	return nil
}

func (m *machine) Behind(leader cf.NodeID) {
	select {
	case m.behind <- leader:
	default:
	}
}

// advance flushes a batch together with a new state, and only then publishes that.
func (m *machine) advance(b *batch, next state) error {
	b.putState(m.current.Load().Map, next)
	if err := b.commit(pebble.Sync); err != nil {
		return err
	}
	m.publish(next)
	return nil
}

func (m *machine) publish(next state) {
	if last := m.current.Swap(&published{next, make(chan struct{})}); last != nil {
		close(last.outdated)
	}
	for s := range m.watchers.Range {
		s.(sched.Signal).Notify()
	}
}

// await returns once the entry at an index is applied.
func (m *machine) await(ctx context.Context, index uint64) error {
	for {
		p := m.current.Load()
		if p.Applied.Index >= index {
			return nil
		}
		select {
		case <-p.outdated:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
