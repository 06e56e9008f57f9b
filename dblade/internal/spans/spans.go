// Package spans is what a member's leader does for operations that span members: mkdir,
// rmdir, link, rename, the removal of a file with another home, and all that a split directory needs.
//
// The member that the request came to leads. It surveys the facts, and sends them with the operation
// to the other members involved. Each checks its own facts, applies its share, and logs with it an undo
// record that holds the inodes. The lead logs its share last, with the reply and a record of the span.
// That entry is the commit: until it is durable, some share is lacking. The lead then releases the others.
//
// Nothing reads or changes a held inode, so nobody sees half an operation, or what is undone. The lead
// holds nothing, so a member that fails never blocks the directory that is given or loses a name.
//
// Every span has an epoch, and a member commits none that is more than one behind its own. A member
// that is left holding asks the lead. If that has no record, and is not still at work, it advances past the
// span's epoch first, so that its answer cannot be overtaken by a late commit. The share is then undone.
//
// Records have to outlast the holds that may ask about them, and the messages that may repeat a share.
// A coordinator finds the epochs of which neither can happen any more, and has them purged: see epochs.go.
//
// A span is an operation under way at its lead's markers until all have been released, and no
// member takes an image while it holds anything. So a snapshot has all of a span or none of it.
package spans

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

// maxAttempts bounds how often one call starts again, before its caller must send it again.
const maxAttempts = 16

// Env is what the leads of a node share.
type Env struct {
	Context   context.Context
	Router    *route.Router
	Scheduler sched.Scheduler
	Tasks     *sched.Tasks
	// SplitBlocks is the size at which a directory splits.
	SplitBlocks uint64

	Committed, Retried, Undone, Recovered, Handovers, Turns atomic.Uint64
}

// Local is the rest of what the member's leader does.
type Local struct {
	// Log makes a change of this member alone, or a share of a span, with no regard to markers.
	Log func(v *vldb.Volume, c *cf.Call, change cf.Change, res *cf.Outcome) error
	// Clear recalls the delegations that are in the way of a change, and Share is Log after that.
	Clear func(c *cf.Call, change cf.Change) error
	Share func(c *cf.Call, change cf.Change, res *cf.Outcome) error
	// Enter passes the markers that hold long operations. Unless it fails, Leave follows.
	Enter func() error
	Leave func()
}

// Lead serves the spans of one member, both its own and those of others.
type Lead struct {
	*Env
	member  *member.Member
	local   Local
	tickets atomic.Uint64
	heard   atomic.Uint32 // the highest epoch of another member

	mu       sync.Mutex
	underWay map[cf.Ticket]bool

	places   places
	splits   splits
	gaps     gaps
	recovery recovery
}

// New returns the lead of a member.
func New(env *Env, m *member.Member, local Local) *Lead {
	return &Lead{Env: env, member: m, local: local, underWay: map[cf.Ticket]bool{}}
}

// Change makes a client's change, alone if it can. Unless rest is nil, the caller runs it before the change leaves the markers.
func (l *Lead) Change(v *vldb.Volume, c *cf.Call, change cf.Change, res *cf.Outcome) (rest func(), err error) {
	if len(v.Members) == 1 {
		return nil, l.local.Log(v, c, change, res)
	}
	op := &operation{Lead: l, volume: v, call: c, change: change, res: res}
	if err = op.run(); op.last != nil {
		last := op.last
		rest = func() { l.finish(v, last) }
	}
	l.noteGrowth(v, res)
	return rest, err
}

// operation is one call. Its last attempt is released after the answer has left.
type operation struct {
	*Lead
	volume *vldb.Volume
	call   *cf.Call
	change cf.Change
	res    *cf.Outcome
	last   *attempt
}

func (op *operation) run() error {
	dir, name := nameOf(op.change)
	op.splits.await(op.Scheduler, dir)
	if answered, err := op.answeredElsewhere(dir, name); answered || err != nil {
		return err
	}
	if create, ok := op.change.(*cf.Create); ok && create.Type == cf.Directory && op.mkdir() {
		return nil
	}
	if err := op.alone(); !errors.Is(err, cf.ErrSpans) {
		return err
	}
	began := op.now()
	var refused *cf.Span
	for n := range maxAttempts {
		span, err := op.survey()
		switch {
		case err != nil:
		case span.Refusal == cf.OK:
			span.Began = began
			if err = op.try(span); errors.Is(err, cf.ErrNoSpace) || errors.Is(err, cf.ErrQuota) {
				return op.refuse(cf.StatusOf(err))
			}
		case refused != nil && isSteady(refused, span, n < maxAttempts/2):
			return op.refuse(span.Refusal)
		default:
			refused = span
			continue
		}
		if !errors.Is(err, cf.ErrOutdated) {
			return err
		}
		op.Retried.Add(1)
		op.Scheduler.Sleep(op.Scheduler.Jitter(time.Duration(1+n*n) * 100 * time.Microsecond))
	}
	return cf.ErrUnavailable
}

func (op *operation) alone() error { return op.local.Log(op.volume, op.call, op.change, op.res) }

// refuse logs a refusal, so that no other copy of the request gets another answer. One may have got its own first.
func (op *operation) refuse(status cf.Status) error {
	dir, name := nameOf(op.change)
	return op.local.Log(op.volume, op.call, &cf.Span{Refusal: status, Change: &cf.Forestall{Dir: dir, Name: name}}, op.res)
}

// nameOf returns the name by which a change was sent to this member, if any.
func nameOf(change cf.Change) (dir cf.FileID, name []byte) {
	switch op := change.(type) {
	case *cf.Create:
		if op.Found == (cf.FileID{}) {
			return op.Dir, op.Name
		}
	case *cf.Remove:
		return op.Dir, op.Name
	case *cf.Rename:
		return op.Dir, op.Name
	case *cf.Link:
		return op.Dir, op.Name
	case *cf.Forestall:
		return op.Dir, op.Name
	}
	return dir, nil
}

// ask runs an operation on a member. A Redirect, or damage, would be taken for our own.
func (l *Lead) ask(v *vldb.Volume, id cf.MemberID, op func(cf.Blade) error) error {
	for i := range v.Members {
		if v.Members[i].ID == id {
			return cf.StatusOf(l.Router.Try(&v.Members[i], op)).Err()
		}
	}
	return cf.ErrUnavailable // the map is behind
}

func (l *Lead) tell(change cf.Change) error { return l.member.Tell(l.now(), change) }

func (l *Lead) now() cf.Time { return cf.Time(l.Scheduler.Wall().UnixNano()) }
