// Package replica is one node's copy of the VLDB: a Raft group whose log, vote
// and state lie in one Pebble database, beside the node's identity.
//
// A command is flushed to the log before it is applied. Applying it writes the
// changed records, the new position and the removal of the log entry in one
// batch, and the map is published only once that is flushed too. So a node's map
// never goes backwards, even over a power cut, and D-blades can act on it.
//
// The log holds only what is not yet applied. A copy that is blank, or lacks more
// than its leader keeps in memory, fetches the whole map in pieces and installs it in one batch.
//
// The identity lives and dies with the vote: a node that lost this database
// cannot vote a second time under its old id.
package replica

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// windowBytes bounds the applied commands that are kept for copies that lag.
const windowBytes = 4 << 20

// Config says where a copy lies.
type Config struct {
	Dir string // made if missing
	FS  vfs.FS // nil for the operating system's
	Log *slog.Logger
}

// Identity says whose copy it is. All but the token is zero until Found or Join.
type Identity struct {
	Token   vldb.Token `json:"token"`
	Cluster [16]byte   `json:"cluster"`
	Node    cf.NodeID  `json:"node"`
}

// Replica is an open copy of the database. After Start it is a vldb.Database.
type Replica struct {
	log      *slog.Logger
	machine  machine
	identity atomic.Pointer[Identity]
	saved    consensus.Saved // until Start

	control *cf.Control
	driver  *consensus.Driver
	group   atomic.Pointer[consensus.Group] // replaced after a fetch
	images  sync.Map                        // of the node that fetches it to *image

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// Open reads the copy, or makes a blank one.
func Open(config Config) (*Replica, error) {
	s, err := openStore(config)
	if err != nil {
		return nil, fmt.Errorf("opening the volume database in %q: %w", config.Dir, err)
	}
	r := &Replica{log: config.Log, machine: machine{store: s, behind: make(chan cf.NodeID, 1)}}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	if err := r.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("reading the volume database in %q: %w", config.Dir, err), s.db.Close())
	}
	return r, nil
}

func (r *Replica) load() error {
	all, err := r.machine.store.load()
	if err != nil {
		return err
	}
	r.saved = all.saved
	r.machine.publish(state{Map: &all.state, Applied: all.saved.Applied, Peers: all.saved.Peers})
	if r.identity.Store(&all.identity); all.identity != (Identity{}) {
		return nil
	}
	var blank Identity
	_, _ = rand.Read(blank.Token[:]) // it never fails
	return r.become(blank, r.machine.current.Load().state)
}

// Identity returns whose copy this is.
func (r *Replica) Identity() Identity { return *r.identity.Load() }

// Found makes a blank copy the first of a new cluster, in one durable step.
func (r *Replica) Found(c vldb.Found) error {
	c.Token = r.Identity().Token
	m, err := r.Map().After(&c)
	if err != nil {
		return err
	}
	first := state{Map: m, Applied: consensus.Position{Index: 1, Term: 1}, Peers: consensus.Peers{Voters: []cf.NodeID{vldb.Founder}}}
	r.saved, _ = r.saved.From(first.Applied, first.Peers)
	return r.become(Identity{Token: c.Token, Cluster: c.ID, Node: vldb.Founder}, first)
}

// Join records the id under which a cluster has admitted a blank copy.
func (r *Replica) Join(cluster [16]byte, node cf.NodeID) error {
	return r.become(Identity{Token: r.Identity().Token, Cluster: cluster, Node: node}, r.machine.current.Load().state)
}

func (r *Replica) become(identity Identity, next state) error {
	b := r.machine.store.newBatch()
	b.put(identityKey, identity)
	if err := r.machine.advance(b, next); err != nil {
		return err
	}
	r.identity.Store(&identity)
	return nil
}

// Start runs a copy that has an id. The network is nil on a node that is alone.
func (r *Replica) Start(network cf.Network, control *cf.Control) error {
	r.control = control
	r.driver = consensus.NewDriver(consensus.Options{
		Self: r.Identity().Node, Store: r.machine.store, Network: network, Service: cf.ServiceDatabaseLog,
		Scheduler: sched.System{}, Log: r.log, Prompt: true, Window: windowBytes,
	})
	r.startGroup(r.saved)
	r.saved = consensus.Saved{}
	askIndex.Handle(control, r.answerIndex)
	askPropose.Handle(control, r.answerPropose)
	askAwait.Handle(control, r.answerAwait)
	askFetch.Handle(control, r.answerFetch)
	r.running.Go(r.follow)
	return r.Err()
}

func (r *Replica) startGroup(saved consensus.Saved) {
	r.group.Store(r.driver.Start(consensus.Config{Machine: &r.machine, Saved: saved, Goal: goalOf(r.Map())}))
}

func goalOf(m *vldb.Map) (goal consensus.Goal) {
	goal.Voters, goal.Learners = m.Electorate()
	return goal
}

// follow keeps the group's goal in step with the node list, and the copy with its leader.
func (r *Replica) follow() {
	for {
		changed := r.Changed()
		r.group.Load().Aim(goalOf(r.Map()))
		select {
		case <-changed:
		case leader := <-r.machine.behind:
			if err := r.catchUp(leader); err != nil && r.ctx.Err() == nil {
				r.complain(err)
			}
		case <-r.ctx.Done():
			return
		}
	}
}

// complain logs a failed fetch, unless the leader was only lost or not yet found.
func (r *Replica) complain(err error) {
	if !errors.Is(err, cf.ErrUnavailable) {
		r.log.Warn("fetching the volume database failed, and is tried again", "error", err)
		r.pause(time.Second)
	}
}

// pause reports false if the copy is closed first.
func (r *Replica) pause(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-r.ctx.Done():
		return false
	}
}

// Map implements vldb.Source.
func (r *Replica) Map() *vldb.Map { return r.machine.current.Load().Map }

// Changed returns a channel that is closed once the present map may be outdated.
func (r *Replica) Changed() <-chan struct{} { return r.machine.current.Load().outdated }

// Watch has a signal notified whenever the map may have changed, until stop is called.
func (r *Replica) Watch(s sched.Signal) (stop func()) {
	r.machine.watchers.Store(s, nil)
	return func() { r.machine.watchers.Delete(s) }
}

// Leads reports whether this node is the leader, and holds its lease.
func (r *Replica) Leads() bool {
	_, err := r.group.Load().Lease()
	return err == nil
}

// InTouch reports whether the copy has followed or been a leader within a time.
func (r *Replica) InTouch(within time.Duration) bool { return r.group.Load().InTouch(within) }

// Status returns what this copy knows of the group.
func (r *Replica) Status() consensus.Status { return r.group.Load().Status() }

// Resign hands the leadership to another node, if one can take it in time, and never takes it again.
func (r *Replica) Resign(timeout time.Duration) { r.driver.Resign(timeout) }

// Err returns why the copy has stopped, or nil while it runs.
func (r *Replica) Err() error {
	if err := r.group.Load().Err(); !errors.Is(err, consensus.ErrStopped) || r.ctx.Err() != nil {
		return err
	}
	return nil // it is between a fetch and its new start
}

// Interrupt fails the calls that wait for other nodes, and all later ones.
func (r *Replica) Interrupt() { r.cancel() }

// Close stops the copy. Map goes on answering.
func (r *Replica) Close() error {
	r.cancel()
	if r.running.Wait(); r.driver != nil {
		r.driver.Close()
	}
	// The flush moves all out of Pebble's *.log, which people take for a file that can be deleted.
	return errors.Join(r.machine.store.db.Flush(), r.machine.store.db.Close())
}
