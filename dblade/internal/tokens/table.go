// Package tokens is a leader's record of what N-blades may believe of its member without asking.
//
// A change is logged and applied as if there were no tokens. What it edits is then known
// exactly, and each token in its way becomes a recall that its holder owes a receipt for. Until the
// receipt comes or the holder's lease ends, nobody is shown the change, or anything that was
// applied after it. So it takes effect at that moment, and a cached answer is an answer from just before.
//
// A token is granted after the read that it covers, unless the file was edited since that began.
// Every copy notes where in the log each file was last edited, by a hash of the file.
//
// The table is in no log. A lease is sublet from the leader's own, so after an election none
// runs, and no N-blade gets another before it has obeyed all that it missed. The new leader
// gathers what each holds, and recalls what was edited after the last statement that it obeyed:
// that covers a change whose leader died before the recall ended. A handover does not wait for
// leases, so the table goes along. If it is lost, the new leader shows nothing for one lease.
package tokens

import (
	"context"
	"math"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// DefaultCoolOff is how long a file that has had a recall must stay unchanged to get tokens again.
	DefaultCoolOff = 500 * time.Millisecond
	// maxContended bounds the files of a member that are remembered as such.
	maxContended = 4096
	// editBits sizes the hash by which edits are remembered. A collision costs only a token.
	editBits = 11
)

// Env is what the tables of a node share.
type Env struct {
	Context   context.Context
	Volumes   vldb.Source
	Fabric    cf.TokenFabric // nil on a node that is alone, which gives no leases
	Holders   cf.HolderFabric
	Scheduler sched.Scheduler
	Tasks     *sched.Tasks
	Limit     int64 // of Held
	CoolOff   time.Duration

	Held                                             atomic.Int64
	Granted, Recalled, RecallCalls, Expired          atomic.Uint64
	Gathered, Inherited, Handovers, Gatherings, Lost atomic.Uint64
}

// Leader is the copy that a table belongs to.
type Leader interface {
	ID() cf.MemberID
	Applied() uint64
	Group() *consensus.Group
}

// phase is how far a table has come in its term.
type phase uint8

const (
	following phase = iota // nobody has needed it as a leader's
	frozen                 // leases that it knows nothing of may run
	serving
)

// Table is safe for concurrent use. Its methods ignore a term that is past.
type Table struct {
	*Env
	leader Leader
	// calm is the term while it serves and no receipt is due, and otherwise zero.
	calm atomic.Uint64

	mu       sync.Mutex
	term     uint64
	phase    phase
	thaw     sched.Instant
	sessions []*session
	begun    uint32 // sessions in this term
	// gathering has the nodes that get no session until they have said what they hold.
	gathering []cf.NodeID
	opens     map[cf.NodeID]*opens
	estate    *estate
	waiting   []sched.Signal
	contended map[cf.TokenKey]sched.Instant
	shedding  uint64 // picks the tokens that make room next

	// Places in the log. Edits up to floor are unknown, and one at restored changed everything.
	floor, restored uint64
	newest, stated  uint64                // of an edit, and in a statement
	edited          [1 << editBits]uint64 // by a hash of the key
	stepped         [64]uint64            // by the bit of the inode's footprint
}

// New returns the table of a copy that is about to apply the entries after an index.
func New(env *Env, leader Leader, applied uint64) *Table {
	return &Table{Env: env, leader: leader, floor: applied, opens: map[cf.NodeID]*opens{}, contended: map[cf.TokenKey]sched.Instant{}}
}

// Close forgets all tokens, and fails the calls that wait.
func (t *Table) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.enter(math.MaxUint64)
	t.estate = nil
}

// enter forgets the tokens of an earlier term, and reports whether the table is in this one.
func (t *Table) enter(term uint64) bool {
	if term > t.term {
		for _, s := range t.sessions {
			t.Held.Add(-int64(len(s.held)))
		}
		if now := t.Scheduler.Now(); t.phase == serving {
			noted := max(t.newest, t.stated+1) - 1 // the newest entry may have more edits to come
			t.estate = &estate{t.term, noted, t.sessions, t.opens, now + consensus.Outlast(cf.TokenLease)}
		}
		t.term, t.phase, t.sessions, t.begun, t.gathering = term, following, nil, 0, nil
		t.opens = map[cf.NodeID]*opens{}
		t.review()
	}
	return term == t.term
}

func (t *Table) lastEdit(key cf.TokenKey) *uint64 { return &t.edited[key.Hash()>>(64-editBits)] }

// editedSince errs on the side of true.
func (t *Table) editedSince(key cf.TokenKey, index uint64) bool {
	return max(t.floor, *t.lastEdit(key)) > index
}

// Edit notes that a log entry is about to show something new of an inode, and recalls a token from all who hold it.
// The class is zero for an inode that no token covers.
func (t *Table) Edit(at consensus.Position, inode uint64, lost cf.Token) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.enter(at.Term)
	t.newest, t.stepped[bits.TrailingZeros64(uint64(wafl.FootprintOf(inode)))] = at.Index, at.Index
	if lost.Class == 0 {
		return
	}
	*t.lastEdit(lost.Key) = at.Index
	_, contended := t.contended[lost.Key]
	contended = contended && t.coolsOff(lost.Key)
	for _, s := range t.sessions {
		contended = t.recall(s, lost, at.Index) || contended
	}
	if contended {
		if len(t.contended) == maxContended {
			clear(t.contended)
		}
		t.contended[lost.Key] = t.Scheduler.Now() + t.CoolOff
	}
}

// EditAll is Edit for an entry that replaces every file.
func (t *Table) EditAll(at consensus.Position) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.enter(at.Term)
	t.floor, t.restored, t.newest = at.Index, at.Index, at.Index
	for _, s := range t.sessions {
		t.recallAll(s)
		t.owe(s, at.Index)
	}
}

func (t *Table) coolsOff(key cf.TokenKey) bool {
	until, found := t.contended[key]
	if found && t.Scheduler.Now() >= until {
		delete(t.contended, key)
		return false
	}
	return found
}

// Sight is what a call has seen of a member.
type Sight struct {
	Term   uint64
	Inodes wafl.Footprint
	// Via, unless zero, is an N-blade that will obey its recalls before it passes the answer on.
	Via    cf.NodeID
	NoWait bool
}

// Everything is the footprint of a change, whose result may depend on all that came before it.
const Everything = ^wafl.Footprint(0)

// Await returns once no N-blade can answer from before what a call has seen.
func (t *Table) Await(seen Sight) error {
	if t.calm.Load() == seen.Term {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	index := t.restored
	for rest := uint64(seen.Inodes); rest != 0; rest &= rest - 1 {
		index = max(index, t.stepped[bits.TrailingZeros64(rest)])
	}
	for t.lead(seen.Term) {
		now := t.Scheduler.Now()
		switch until := t.obstructedUntil(index, seen.Via, now); {
		case until <= now:
			return nil
		case seen.NoWait:
			return cf.ErrWouldBlock
		default:
			t.pause(until - now)
		}
	}
	return cf.ErrUnavailable
}

// obstructedUntil asks for the receipts that the entries up to an index wait for, and returns when they are needless.
func (t *Table) obstructedUntil(index uint64, via cf.NodeID, now sched.Instant) (until sched.Instant) {
	if t.expire(now); t.phase == frozen {
		return t.thaw
	}
	for _, s := range t.sessions {
		if ends := s.debtEnds(index); ends > now && s.node != via {
			until = max(until, ends)
			t.demand(s)
		}
	}
	return until
}

func (t *Table) pause(limit time.Duration) {
	changed := t.Scheduler.NewSignal()
	t.waiting = append(t.waiting, changed)
	t.mu.Unlock()
	defer t.mu.Lock()
	changed.WaitFor(limit)
}

// review follows any step towards calm.
func (t *Table) review() {
	calm := t.phase == serving
	for _, s := range t.sessions {
		calm = calm && len(s.debts) == 0
	}
	if calm {
		t.calm.Store(t.term)
	} else {
		t.calm.Store(0)
	}
	for _, s := range t.waiting {
		s.Notify()
	}
	t.waiting = nil
}

// expire ends the waits that time has made needless.
func (t *Table) expire(now sched.Instant) {
	ended := t.phase == frozen && now >= t.thaw
	if ended {
		t.phase = serving
	}
	for _, s := range t.sessions {
		if s.forgive(func(d debt) bool { return d.ends <= now }) {
			ended = true
			t.Expired.Add(1)
		}
	}
	if ended {
		t.review()
	}
}
