// Package claims is what a member's leader does about opens, locks and delegations.
//
// Claims are in the member's log, and every copy judges them alike. The leader only
// clears the way: it has the N-blades end expired clients and recall delegations, and logs
// what has become void. Whatever it cannot find out counts as still held.
//
// Plain opens are in no log. Three things depend on there being none: a reservation, a
// delegation, and freeing a file that has lost its last name. For each, the leader closes
// the file to new opens, asks the N-blades, and logs its decision in the same term. An
// N-blade counts an open before it sends it here. So an open is either counted when the
// question comes, or waits and then meets the logged result.
//
// While a displaced client has not reclaimed, nobody knows its opens. Then those three
// wait, and nothing else does.
package claims

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

// maxRounds bounds how often one call clears the way, before its caller must send it again.
const maxRounds = 64

// Env is what the arbiters of a node share.
type Env struct {
	Context   context.Context
	Volumes   vldb.Source
	Holders   cf.HolderFabric
	Scheduler sched.Scheduler
	Tasks     *sched.Tasks

	Granted, Denied, Dropped, Recalls, Deferred, OrphansFreed atomic.Uint64

	censuses vldb.Censuses
}

func (e *Env) census() *vldb.Census { return e.censuses.Of(e.Volumes.Map()) }

// Logger logs a change of files past the markers of snapshots, as for a client.
type Logger func(c *cf.Call, change cf.Change, res *cf.Outcome) error

// Arbiter serves the claims of one member.
type Arbiter struct {
	*Env
	member *member.Member
	log    Logger
	chores chores
	// informed is the last term in which the map was found to have all of the member's holders.
	informed atomic.Uint64

	mu       sync.Mutex
	closed   map[uint64]*closure // by inode
	recalled map[cf.FileID]sched.Instant
	watchers map[uint64][]cf.NodeID // by inode
}

// New returns the arbiter of a member.
func New(env *Env, m *member.Member, log Logger) *Arbiter {
	return &Arbiter{
		Env: env, member: m, log: log, closed: map[uint64]*closure{},
		recalled: map[cf.FileID]sched.Instant{}, watchers: map[uint64][]cf.NodeID{},
	}
}

func (a *Arbiter) ref(file cf.FileID) cf.FileRef {
	return cf.FileRef{Volume: a.member.ID().Volume(), File: file}
}

func (a *Arbiter) now() cf.Time { return cf.Time(a.Scheduler.Wall().UnixNano()) }

// checkHolder refuses a holder that the map has moved past. With known, it also waits for
// a map that has the holder, so that a census includes every client that has been let in.
func (a *Arbiter) checkHolder(h cf.Holder, known bool) error {
	if h.Client == 0 {
		return nil
	}
	m := a.Volumes.Map()
	switch record := m.Client(h.Client); {
	case isAhead(m, h):
		if known {
			return cf.ErrUnavailable
		}
	case record == nil || record.Turn > h.Turn || record.Lapsed && record.Protocol != vldb.NLM:
		return cf.ErrFenced
	}
	return nil
}

func isAhead(m *vldb.Map, h cf.Holder) bool {
	record := m.Client(h.Client)
	return h.Client > m.Cluster.LastClient || record != nil && record.Turn < h.Turn
}

// Past makes an attempt, and repeats it for as long as what is in its way can be cleared.
// It returns an *member.Obstacle that has only what could not.
func (a *Arbiter) Past(c *cf.Call, attempt func() error) error {
	for range maxRounds {
		err := attempt()
		if err == nil {
			return nil
		}
		obstacle, met := errors.AsType[*member.Obstacle](err)
		if !met {
			return err
		}
		if c.NoWait {
			return cf.ErrWouldBlock
		}
		if err := a.clear(obstacle.Rows); err != nil {
			return err
		}
	}
	return cf.ErrUnavailable
}

// Change implements cf.Files.
func (a *Arbiter) Change(c *cf.Call, change cf.Change, res *cf.Outcome) error {
	if err := a.checkHolder(c.Holder, false); err != nil {
		return err
	}
	// A denial is logged like any refusal, so that a late copy of the request cannot succeed.
	if err := a.Clear(c, change); err != nil && !errors.Is(err, cf.ErrDenied) {
		return err
	}
	switch op := change.(type) {
	case *cf.Remove:
		return a.unlinking(c, change, &op.Fate, res)
	case *cf.Rename:
		return a.unlinking(c, change, &op.Fate, res)
	case *cf.Span:
		if _, victim := op.Files(); victim != (cf.FileID{}) {
			return a.unlinking(c, change, &op.Fate, res)
		}
		return a.log(c, change, res)
	default:
		return a.log(c, change, res)
	}
}

// Clear clears the way for a change.
func (a *Arbiter) Clear(c *cf.Call, change cf.Change) error {
	return a.Past(c, func() error { return a.member.Survey(c, change) })
}

// GetAttr implements cf.Files for a call that peeks.
func (a *Arbiter) GetAttr(c *cf.Call, file cf.FileID, res *cf.Attr) error {
	return a.Past(c, func() error {
		err := a.member.GetAttr(c, file, res)
		if obstacle, met := errors.AsType[*member.Obstacle](err); met && !c.NoWait && a.peek(&obstacle.Rows[0], res) {
			return nil
		}
		return err
	})
}

// peek shows what the holder of a write delegation has not sent yet (RFC 8881, 10.4.3). The
// change attribute moves for good, so that it never steps back.
func (a *Arbiter) peek(w *member.Row, res *cf.Attr) (ok bool) {
	record := a.Volumes.Map().Client(w.Holder.Client)
	if record == nil || record.Lapsed {
		return false
	}
	seen, err := a.Holders.Holders(record.Node).Peek(a.Context, cf.Held{FileRef: a.ref(w.File), Claim: w.Claim})
	if err != nil || !seen.Modified {
		return err == nil && a.member.GetAttr(&cf.Call{}, w.File, res) == nil
	}
	var touched cf.Outcome
	err = a.log(&cf.Call{Member: a.member.ID(), Holder: w.Holder}, &cf.SetAttr{File: w.File, Attr: cf.NewAttr{Fields: cf.SetMtimeNow}}, &touched)
	*res = touched.File.After
	res.Size = min(seen.Size, cf.MaxFileSize)
	return err == nil
}
