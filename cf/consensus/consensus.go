// Package consensus is the one Raft driver. The VLDB and every member run on it.
//
// # Rounds
//
// A Driver runs many groups over one Store, in rounds. A round steps the messages
// and proposals that are waiting, saves every group's new entries with one flush,
// and applies what is committed. A proposer hears of its entry only after that, so
// an answer always describes stable storage on a majority. A proposer that finds
// the driver idle runs the round itself.
//
// # Leases
//
// The Raft library is never left to keep time. Each node sends each other node one
// beat that lists the groups it leads. A copy that answers it promises not to vote
// or campaign for promiseTime, and keeps that promise over a restart by making it
// again when it starts. The leader's lease ends leaseTime after it sent the newest
// beat that a majority answered. So no other leader can be elected while it holds,
// unless one node's clock runs a sixth slower than another's. A leader that hands
// over first renounces its lease for the rest of its term.
//
// # Copies that are behind
//
// Applied entries stay in memory, within a budget, until all copies have them. A
// copy that needs an older one is told so, and its owner fetches the state, stops
// the group and starts it again from there. A blank copy is the extreme case. It
// never votes, because it may have forgotten what an earlier one acknowledged.
//
// After a crash the owner gives Start what its Store and Machine kept. Entries
// that the machine had not made durable are applied again.
package consensus

import (
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/wire"
)

var (
	// ErrStopped means that Stop was called.
	ErrStopped = errors.New("the Raft group is stopped")
	// ErrNotLogged wraps the reason why a proposal never reached the log.
	ErrNotLogged = errors.New("the change was not logged")
)

// GroupID names a group on all of its nodes.
type GroupID uint64

// Position is the place of an entry in a group's log.
type Position struct{ Index, Term uint64 }

// Vote is what a copy must remember of elections.
type Vote struct{ Term, For uint64 }

// Peers are the copies of a group. Learners get the log, and have no vote.
type Peers struct {
	Voters   []cf.NodeID `json:"voters"`
	Learners []cf.NodeID `json:"learners"`
}

// Has reports whether a node is a voter or a learner.
func (p Peers) Has(node cf.NodeID) bool { return p.votes(node) || slices.Contains(p.Learners, node) }

func (p Peers) votes(node cf.NodeID) bool { return slices.Contains(p.Voters, node) }

// Code writes or reads the peers.
func (p *Peers) Code(c *wire.Codec) {
	wire.Numbers(c, &p.Voters, cf.MaxNodes)
	wire.Numbers(c, &p.Learners, cf.MaxNodes)
}

// Entry is one record of a group's log. The one with which a leader opens its
// term has neither Command nor Peers.
type Entry struct {
	Position
	Command []byte
	Peers   *Peers // the group's new peers, which the machine must keep with its state
	// Data is bulk data that belongs to the command. Unloaded means that there is
	// some, and that only the Store has it.
	Data     *bulk.Buffer
	Unloaded bool
	Stored   any // the Store's own
	// Result is where a proposer on this node wants the answer, and otherwise nil.
	Result any
}

// Update is what one group adds to stable storage in a round.
type Update struct {
	Group   GroupID
	Vote    *Vote    // nil if unchanged
	Entries []*Entry // consecutive; they replace any saved from the first one's index on
	// Commit, unless zero, is an index known to be committed. A Store keeps it, unless
	// its machine is durable after each Apply. It must not become durable before Entries.
	Commit uint64
	// Refusal is set by a Store that saved nothing of this update. It stops the group.
	Refusal error
}

// Store is the stable storage of a Driver's groups.
type Store interface {
	// Save returns once all updates are durable. An error stops their groups.
	Save(updates []Update) error
}

// BulkStore is a Store whose entries can have Data.
type BulkStore interface {
	Store
	// Admit reports whether there is room for entries from another node, and may wait.
	Admit(entries []*Entry) bool
	// Load returns the data of an entry that is saved and not applied.
	Load(e *Entry) (*bulk.Buffer, error)
	// Discard is told of entries that Save has replaced.
	Discard(entries []*Entry)
	// Room returns the free bytes, which leaders are told. It must not wait.
	Room() uint64
	// Deletes is like Room, and returns how many changes that may use the reserve are sure to fit.
	Deletes() uint64
	// Activity returns how many disk requests have begun and ended. It must not wait.
	Activity() (begun, ended uint64)
}

// Machine is the state that a group replicates.
type Machine interface {
	// Apply is given every committed entry, in order and one at a time. A command's
	// own failure belongs in Entry.Result: an error stops the group.
	Apply(e *Entry) error
	// Behind says, again and again, that the log cannot bring this copy up to date.
	// It must not wait.
	Behind(leader cf.NodeID)
}

// Saved is what stable storage holds of a group. It is zero for a blank copy. All
// copies of a new group start from the same state, at an index above zero.
type Saved struct {
	Vote    Vote
	Applied Position // the last entry in the machine's state
	Peers   Peers    // as of Applied
	Commit  uint64   // see Update
	Entries []*Entry // those after Applied, in order
}

// From returns what is saved once the machine's state is replaced by a newer one,
// and the entries that must leave the Store in the same atomic step.
func (s Saved) From(applied Position, peers Peers) (next Saved, obsolete []*Entry) {
	cut := 1 + slices.IndexFunc(s.Entries, func(e *Entry) bool { return e.Position == applied })
	if cut == 0 && applied != s.Applied {
		cut = len(s.Entries) // they end earlier, or belong to a history that lost
	}
	return Saved{Vote: s.Vote, Applied: applied, Peers: peers, Entries: s.Entries[cut:]}, s.Entries[:cut]
}

// Config describes this node's copy of a group.
type Config struct {
	ID      GroupID
	Machine Machine
	Saved
	Goal Goal
	// Fresh says that the copy was made just now, and so has promised nothing.
	Fresh bool
}

// Goal is what a group's leader works towards. With no voters, it changes nothing.
type Goal struct {
	Peers
	Leader cf.NodeID // zero for any
}
