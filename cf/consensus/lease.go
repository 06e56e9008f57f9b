package consensus

import (
	"bytes"
	"math"
	"slices"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

const (
	beatInterval = 150 * time.Millisecond
	leaseTime    = time.Second
	promiseTime  = 1200 * time.Millisecond
	// silence is how long a follower may leave beats unanswered, or stand still,
	// before the leader goes on without it.
	silence = 500 * time.Millisecond
	forever = sched.Instant(math.MaxInt64)
)

type lease struct {
	term  uint64
	until sched.Instant
}

// view is what can be known of a group, and promised for it, without waiting for a round.
type view struct {
	started bool
	term    uint64
	leader  cf.NodeID
	leading bool
	applied Position
	last    uint64
	trim    uint64 // all copies have the log up to here
	peers   Peers
	peersAt uint64 // the index that changed them last
	former  *Peers // before a leader last dropped a voter
	goal    Goal

	promised sched.Instant // no vote or campaign before this
	heard    sched.Instant // when a leader was last known to be there
	fresh    sched.Instant // when it was last known to have all that a leader had applied
	// electing is set while Raft steps what may become a vote.
	electing bool
	shunned  sched.Instant // it leaves leading to others until then

	accession Accession
	renounced bool
	followers []follower
}

// follower is what a leader knows of another copy.
type follower struct {
	id cf.NodeID

	// From Raft.
	match     uint64
	streaming bool
	floor     uint64 // unless zero, the log cannot help it before it has this index
	moved     sched.Instant

	// From its echoes.
	report   report
	room     uint64
	deletes  uint64
	answered sched.Instant
	backs    sched.Instant // when the newest beat that it made a promise on was sent

	currentSince sched.Instant // zero while it is not current
}

func (f *follower) answers(now sched.Instant) bool { return now-f.answered < silence }

func (f *follower) keepsUp(now sched.Instant) bool {
	return f.answers(now) && f.streaming && f.floor == 0 && now-f.moved < silence
}

func (v *view) follower(id cf.NodeID) *follower {
	for i := range v.followers {
		if v.followers[i].id == id {
			return &v.followers[i]
		}
	}
	return nil
}

// enrolFollowers matches a leader's followers to its peers. The caller holds mu.
func (g *Group) enrolFollowers() {
	v := &g.view
	if !v.leading {
		return
	}
	v.followers = slices.DeleteFunc(v.followers, func(f follower) bool { return !v.peers.Has(f.id) })
	g.setRoom(math.MaxInt64, math.MaxInt64)
	for _, id := range slices.Concat(v.peers.Voters, v.peers.Learners) {
		if id != g.driver.self && v.follower(id) == nil {
			v.followers = append(v.followers, follower{id: id})
		}
	}
	g.renewLease()
}

// backedUntil returns the end of the time for which a majority has promised.
func (v *view) backedUntil(self cf.NodeID) sched.Instant {
	var room [8]sched.Instant
	until := room[:0]
	for _, id := range v.peers.Voters {
		if f := v.follower(id); f != nil {
			until = append(until, f.backs+leaseTime)
		} else if id == self {
			until = append(until, forever)
		}
	}
	slices.Sort(until)
	if i := len(until) - len(v.peers.Voters)/2 - 1; i >= 0 {
		return until[i]
	}
	return 0
}

// renewLease publishes the lease. A leader has none before it has applied an entry
// of its own term, and so all that earlier ones acknowledged. The caller holds mu.
func (g *Group) renewLease() {
	v := &g.view
	if !v.leading || v.renounced || v.applied.Term != v.term {
		g.lease.Store(nil)
		return
	}
	g.lease.Store(&lease{term: v.term, until: v.backedUntil(g.driver.self)})
}

// Lease returns the present term if the machine is sure to hold all that was ever
// acknowledged. Otherwise it returns cf.ErrUnavailable, a cf.Redirect, or Err.
func (g *Group) Lease() (term uint64, err error) {
	if l := g.lease.Load(); l != nil && (l.until == forever || g.driver.sched.Now() < l.until) {
		return l.term, nil
	}
	if err := g.Err(); err != nil {
		return 0, err
	}
	return 0, g.notLeading()
}

func (g *Group) notLeading() error {
	if leader := g.Leader(); leader != 0 && leader != g.driver.self {
		return cf.Redirect(leader)
	}
	return cf.ErrUnavailable
}

// Leader returns the node that seems to lead, or zero.
func (g *Group) Leader() cf.NodeID {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.view.knownLeader(g.driver.sched.Now())
}

func (v *view) knownLeader(now sched.Instant) cf.NodeID {
	if v.leading || now-v.heard < promiseTime {
		return v.leader
	}
	return 0
}

// InTouch reports whether this copy has been up to date, as or with a leader, within a time.
func (g *Group) InTouch(within time.Duration) bool {
	now := g.driver.sched.Now()
	if l := g.lease.Load(); l != nil && now < l.until {
		return true
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.view.fresh != 0 && now-g.view.fresh < within
}

// accepts keeps from Raft what would break a promise, or its invariants.
func (g *Group) accepts(m *raftpb.Message) bool {
	switch m.GetType() {
	case raftpb.MsgVote, raftpb.MsgPreVote:
		return g.mayElect(bytes.Equal(m.Context, forced))
	case raftpb.MsgPreVoteResp:
		return m.GetReject() || g.mayElect(false)
	case raftpb.MsgTimeoutNow:
		g.noteOffer(cf.NodeID(m.GetFrom()), m.GetTerm())
		return g.mayElect(true)
	case raftpb.MsgHeartbeat:
		return m.GetCommit() <= g.tail.last() // or this copy has lost entries, which its echo says
	case raftpb.MsgApp, raftpb.MsgAppResp, raftpb.MsgHeartbeatResp, raftpb.MsgVoteResp:
		return true
	default:
		return false
	}
}

// mayElect reports whether the copy is free to vote or campaign. If so it makes no
// promise until Raft has stepped. A handover frees it: that leader has no lease.
func (g *Group) mayElect(handover bool) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	v, now := &g.view, g.driver.sched.Now()
	bound := now < v.promised || v.leading && !v.renounced && now < v.backedUntil(g.driver.self)
	v.electing = handover || !bound
	return v.electing
}
