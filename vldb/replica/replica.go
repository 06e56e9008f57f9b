// Package replica is one node's copy of the VLDB: a Raft group whose log, vote
// and state lie in one Pebble database.
//
// A command is flushed to the log before it is applied. Applying it writes the
// changed records, the new position and the removal of the log entry in one
// batch, which needs no flush: Pebble recovers batches whole and in order, so
// after a crash either the batch is there, or the entry is and is applied again.
// The log therefore holds only what is not yet applied.
package replica

import (
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// Config says where a copy lies and whose it is.
type Config struct {
	Node cf.NodeID
	Dir  string // made if missing
	FS   vfs.FS // nil for the operating system's
	Log  *slog.Logger
}

// Replica is an open copy of the database. It is a vldb.Database.
type Replica struct {
	driver  *consensus.Driver
	group   *consensus.Group
	machine machine
}

// Open recovers the copy, and returns once every logged command is applied.
func Open(config Config) (*Replica, error) {
	s, err := openStore(config)
	if err != nil {
		return nil, fmt.Errorf("opening the volume database in %q: %w", config.Dir, err)
	}
	r := &Replica{machine: machine{store: s}}
	if err := r.start(config); err != nil {
		return nil, errors.Join(fmt.Errorf("reading the volume database in %q: %w", config.Dir, err), s.db.Close())
	}
	return r, nil
}

func (r *Replica) start(config Config) error {
	m, group, err := r.machine.store.load()
	if err != nil {
		return err
	}
	r.machine.current.Store(m)
	group.Machine = &r.machine
	if group.Peers.Voters = []cf.NodeID{config.Node}; group.Applied.Index == 0 {
		group.Applied = consensus.Position{Index: 1, Term: 1}
	}
	r.driver = consensus.NewDriver(consensus.Options{Self: config.Node, Store: r.machine.store, Scheduler: sched.System{}, Log: config.Log})
	r.group = r.driver.Start(group)
	return r.group.Err()
}

// Map implements vldb.Source.
func (r *Replica) Map() *vldb.Map { return r.machine.current.Load() }

// Commit implements vldb.Database. The map keeps no part of the command.
func (r *Replica) Commit(c vldb.Command) (*vldb.Map, error) {
	// Encoding would fail on some invalid commands, or quietly mend their text.
	if _, err := r.Map().After(c); err != nil {
		return nil, err
	}
	encoded, err := vldb.EncodeCommand(c)
	if err != nil {
		return nil, err
	}
	var result outcome
	if err := r.group.Propose(consensus.Proposal{Command: encoded, Result: &result}); err != nil {
		return nil, fmt.Errorf("the volume database: %w", err)
	}
	return result.next, result.refusal
}

// Err returns why the copy takes no more commands, or nil while it does.
func (r *Replica) Err() error { return r.group.Err() }

// Close stops the copy. Map goes on answering.
func (r *Replica) Close() error {
	r.driver.Close()
	// The flush moves all out of Pebble's *.log, which people take for a file that can be deleted.
	return errors.Join(r.machine.store.db.Flush(), r.machine.store.db.Close())
}

type outcome struct {
	next    *vldb.Map
	refusal error
}

// machine is the consensus.Machine of the database.
type machine struct {
	store   *store
	current atomic.Pointer[vldb.Map]
}

func (m *machine) Behind(cf.NodeID) {}

func (m *machine) Apply(e *consensus.Entry) error {
	last := m.current.Load()
	result := outcome{next: last}
	if len(e.Command) > 0 {
		c, err := vldb.DecodeCommand(e.Command)
		if err != nil {
			return err
		}
		result.next, result.refusal = last.After(c)
	}
	next := result.next
	if result.refusal != nil {
		next = last
	}
	if err := m.store.advance(e.Position, last, next); err != nil {
		return err
	}
	m.current.Store(next)
	if waiter, ok := e.Result.(*outcome); ok {
		*waiter = result
	}
	return nil
}
