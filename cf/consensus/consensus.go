// Package consensus is the one Raft driver. The VLDB and every member run on it.
//
// A Driver runs many groups over one Store, in rounds. A round proposes all that
// is waiting, saves every group's new entries with one flush, and applies what
// is committed. A proposer hears of its entry only after that, so an answer
// always describes stable storage.
//
// The driver has no goroutine and reads no clock. A proposer that finds it idle
// runs the round, and hands the next one to a proposer that is waiting. With one
// caller, everything therefore happens in a fixed order.
//
// After a crash the owner gives Start what its Store and Machine kept. Entries
// that the machine had not made durable are applied again.
package consensus

import "errors"

var (
	// ErrStopped means that Stop was called.
	ErrStopped = errors.New("the Raft group is stopped")
	// ErrNotLogged wraps the reason why a proposal never reached the log.
	ErrNotLogged = errors.New("the change was not logged")
)

// GroupID names a group within its Driver.
type GroupID uint64

// Position is the place of an entry in a group's log.
type Position struct{ Index, Term uint64 }

// Vote is what a copy must remember of elections.
type Vote struct{ Term, For uint64 }

// Payload is bulk data that belongs to an entry. It is kept beside the entry
// because the Raft library copies whatever is inside one.
type Payload interface{ Len() int }

// Entry is one record of a group's log.
type Entry struct {
	Position
	Command []byte  // empty in the entry with which a leader opens its term
	Payload Payload // may be nil
	Stored  any     // the Store's own, to find the entry again
	// Result is where a proposer on this node wants the answer, and otherwise nil.
	Result any
}

// Update is what one group adds to stable storage in a round.
type Update struct {
	Group   GroupID
	Vote    *Vote    // nil if unchanged
	Entries []*Entry // consecutive; they replace any saved from the first one's index on
}

// Store is the stable storage of a Driver's groups.
type Store interface {
	// Save returns once all updates are durable. An error stops their groups.
	Save(updates []Update) error
}

// Machine is the state that a group replicates.
type Machine interface {
	// Apply is given every committed entry, in order and one at a time. A command's
	// own failure belongs in Entry.Result: an error stops the group.
	Apply(e *Entry) error
}

// Config describes this node's copy of a group.
type Config struct {
	ID      GroupID
	Machine Machine
	Vote    Vote     // the last one saved
	Applied Position // the last entry in the machine's state; zero for a new group
	Entries []*Entry // those saved after Applied, in order
}
