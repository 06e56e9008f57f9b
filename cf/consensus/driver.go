package consensus

import (
	"fmt"
	"log/slog"
	"sync"
)

// maxRound bounds the proposals of one round, and so the delay of the first.
// The queue itself holds one proposal for each blocked caller.
const maxRound = 1024

// Driver runs the groups of one node that share a Store.
type Driver struct {
	self  uint64
	store Store
	log   *slog.Logger

	mu      sync.Mutex
	queue   []*proposal
	running bool // some proposer runs a round, or has been told to

	// round is held while groups are stepped, and guards them and the rest.
	round   sync.Mutex
	batch   []*proposal
	active  []*Group
	updates []Update
}

type proposal struct {
	group *Group
	entry Entry
	err   error
	wake  chan wakeReason
}

type wakeReason bool

const (
	finished wakeReason = false
	yourTurn wakeReason = true
)

// NewDriver returns a driver for the node with the given nonzero id.
func NewDriver(self uint64, store Store, log *slog.Logger) *Driver {
	return &Driver{self: self, store: store, log: log}
}

// Start runs a group whose only voter is this node. When it returns, the node
// leads the group and has applied every saved entry.
func (d *Driver) Start(config Config) (*Group, error) {
	g, err := newGroup(d, config)
	if err != nil {
		return nil, fmt.Errorf("starting Raft group %#x: %w", config.ID, err)
	}
	d.round.Lock()
	defer d.round.Unlock()
	if err := g.node.Campaign(); err != nil {
		return nil, fmt.Errorf("starting Raft group %#x: %w", config.ID, err)
	}
	d.active = append(d.active, g)
	d.settle()
	if err := g.Err(); err != nil {
		return nil, err
	}
	return g, nil
}

func (d *Driver) submit(p *proposal) error {
	d.mu.Lock()
	d.queue = append(d.queue, p)
	wait := d.running
	d.running = true
	d.mu.Unlock()
	if wait && <-p.wake == finished {
		return p.err
	}
	d.runRound() // p is first in the queue
	<-p.wake
	return p.err
}

func (d *Driver) runRound() {
	d.round.Lock()
	d.mu.Lock()
	n := min(len(d.queue), maxRound)
	d.batch = append(d.batch[:0], d.queue[:n]...)
	rest := copy(d.queue, d.queue[n:])
	clear(d.queue[rest:])
	d.queue = d.queue[:rest]
	d.mu.Unlock()

	for _, p := range d.batch {
		if len(p.group.proposed) == 0 {
			d.active = append(d.active, p.group)
		}
		p.group.proposed = append(p.group.proposed, p)
	}
	clear(d.batch)
	for _, g := range d.active {
		g.propose()
	}
	d.settle()
	d.round.Unlock()

	d.mu.Lock()
	if d.running = len(d.queue) > 0; d.running {
		d.queue[0].wake <- yourTurn
	}
	d.mu.Unlock()
}

// settle saves and applies until no active group has anything left to do.
func (d *Driver) settle() {
	for len(d.active) > 0 {
		busy := d.active[:0]
		d.updates = d.updates[:0]
		for _, g := range d.active {
			if g.Err() != nil || !g.node.HasReady() {
				continue
			}
			busy = append(busy, g)
			if update := g.takeReady(); update.Vote != nil || len(update.Entries) > 0 {
				d.updates = append(d.updates, update)
			}
		}
		d.active = busy

		var err error
		if len(d.updates) > 0 {
			err = d.store.Save(d.updates)
		}
		for _, g := range d.active {
			if err != nil {
				g.stop(fmt.Errorf("saving the log: %w", err))
			} else {
				g.advance()
			}
		}
	}
}
