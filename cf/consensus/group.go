package consensus

import (
	"fmt"
	"math"
	"sync"
	"sync/atomic"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
)

// Group is this node's copy of one Raft group.
type Group struct {
	id      GroupID
	driver  *Driver
	machine Machine
	err     atomic.Pointer[error]

	// The driver's round lock guards the rest.
	node     *raft.RawNode
	tail     tail
	ready    raft.Ready
	proposed []*proposal // given to Raft, and not yet seen with an index
}

var wakeups = sync.Pool{New: func() any { return make(chan wakeReason, 1) }}

func newGroup(d *Driver, config Config) (*Group, error) {
	g := &Group{id: config.ID, driver: d, machine: config.Machine}
	if err := g.tail.restore(d.self, config); err != nil {
		return nil, err
	}
	var err error
	g.node, err = raft.NewRawNode(&raft.Config{
		ID:                        d.self,
		ElectionTick:              10,
		HeartbeatTick:             1,
		Storage:                   &g.tail,
		Applied:                   config.Applied.Index,
		MaxSizePerMsg:             1 << 20,
		MaxCommittedSizePerReady:  math.MaxUint64,
		MaxInflightMsgs:           64,
		PreVote:                   true,
		DisableProposalForwarding: true,
		Logger:                    raftLogger{d.log.With("group", config.ID)},
	})
	return g, err
}

// Propose logs a command, which must not be empty, and returns once it is
// applied. The machine gets result as Entry.Result. After an error other than
// ErrNotLogged, the command may still be applied when the group starts again.
func (g *Group) Propose(command []byte, payload Payload, result any) error {
	wake := wakeups.Get().(chan wakeReason)
	defer wakeups.Put(wake)
	return g.driver.submit(&proposal{
		group: g,
		entry: Entry{Command: command, Payload: payload, Result: result},
		wake:  wake,
	})
}

// Err returns why the group stopped, or nil while it runs.
func (g *Group) Err() error {
	if err := g.err.Load(); err != nil {
		return *err
	}
	return nil
}

// Stop ends the group. Its machine is not called after Stop returns.
func (g *Group) Stop() {
	g.driver.round.Lock()
	defer g.driver.round.Unlock()
	g.stop(ErrStopped)
}

func (g *Group) stop(cause error) {
	g.err.CompareAndSwap(nil, &cause)
	g.refuseProposed(cause)
	for i := range g.tail.slots {
		g.tail.slots[i].finish(cause)
	}
}

func (g *Group) refuseProposed(err error) {
	for _, p := range g.proposed {
		p.err = err
		p.wake <- finished
	}
	g.proposed = nil
}

func (g *Group) propose() {
	if cause := g.Err(); cause != nil {
		g.refuseProposed(fmt.Errorf("%w: %w", ErrNotLogged, cause))
		return
	}
	entries := make([]*raftpb.Entry, len(g.proposed))
	for i, p := range g.proposed {
		entries[i] = &raftpb.Entry{Data: p.entry.Command}
	}
	message := &raftpb.Message{Type: raftpb.MsgProp.Enum(), From: &g.driver.self, Entries: entries}
	if err := g.node.Step(message); err != nil {
		g.refuseProposed(fmt.Errorf("%w: %w", ErrNotLogged, err))
	}
}

// takeReady returns what Raft wants saved. The commit index is left out: the
// machine's own position stands in for it after a restart.
func (g *Group) takeReady() Update {
	g.ready = g.node.Ready()
	update := Update{Group: g.id}
	if state := g.ready.HardState; !raft.IsEmptyHardState(state) {
		if vote := (Vote{Term: state.GetTerm(), For: state.GetVote()}); vote != g.tail.vote {
			g.tail.vote, update.Vote = vote, &vote
		}
	}
	if len(g.ready.Entries) == 0 {
		return update
	}
	// Raft appends proposals in order, after any entries of its own.
	own := len(g.ready.Entries) - len(g.proposed)
	update.Entries = make([]*Entry, len(g.ready.Entries))
	for i, e := range g.ready.Entries {
		s := slot{raft: e}
		if i < own {
			s.entry = new(Entry)
		} else {
			s.waiter = g.proposed[i-own]
			s.entry = &s.waiter.entry
		}
		// Raft's copy of the command outlives the proposer's buffer.
		s.entry.Position, s.entry.Command = Position{Index: e.GetIndex(), Term: e.GetTerm()}, e.Data
		g.tail.slots = append(g.tail.slots, s)
		update.Entries[i] = s.entry
	}
	clear(g.proposed)
	g.proposed = g.proposed[:0]
	return update
}

// advance applies what is committed, once the update from takeReady is durable.
func (g *Group) advance() {
	committed := len(g.ready.CommittedEntries)
	for i := range committed {
		s := &g.tail.slots[i]
		if err := g.machine.Apply(s.entry); err != nil {
			g.stop(fmt.Errorf("applying log entry %d: %w", s.entry.Index, err))
			return
		}
		s.finish(nil)
	}
	g.node.Advance(g.ready)
	g.ready = raft.Ready{}
	g.tail.drop(committed)
}
