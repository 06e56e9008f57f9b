package dblade

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/claims"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/pcpi"
	"github.com/sheafnas/sheaf/dblade/internal/spans"
	"github.com/sheafnas/sheaf/dblade/internal/stripes"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// replica is this node's copy of a member, over all the times that its group is
// stopped and started again.
type replica struct {
	id      cf.MemberID
	volume  *wafl.Volume
	running atomic.Pointer[run]
	ctx     context.Context // ends when the copy is to be destroyed, which cannot be called off
	cancel  context.CancelFunc

	mu       sync.Mutex
	busy     bool   // somebody has it to themselves, to heal or destroy it
	failures int    // of healing, in a row
	failure  error  // the last of them
	failedAt uint64 // the index that it had then
	retryAt  sched.Instant
	// ruined asks for the copy to be rebuilt, and lacking for the images that it lists and does
	// not have. After that has failed, hopeless says until when its damage is the client's to see.
	ruined, lacking bool
	hopeless        sched.Instant
	created         sched.Instant
}

// run is a copy from one start of its group to the stop.
type run struct {
	member  *member.Member
	keeper  *stripes.Keeper
	arbiter *claims.Arbiter
	lead    *spans.Lead
	gate    *pcpi.Gate
	sweeper sweeper
}

// replicaSet is in order of id.
type replicaSet []*replica

func compareID(r *replica, id cf.MemberID) int { return cmp.Compare(r.id, id) }

func (b *Blade) allReplicas() replicaSet { return *b.replicas.Load() }

func (b *Blade) replica(id cf.MemberID) *replica {
	all := b.allReplicas()
	if i, found := slices.BinarySearchFunc(all, id, compareID); found {
		return all[i]
	}
	return nil
}

func (b *Blade) addReplica(volume *wafl.Volume, saved consensus.Saved, fresh bool) *replica {
	r := &replica{id: cf.MemberID(volume.Key().ID), volume: volume, busy: true, created: b.sched.Now()}
	r.ctx, r.cancel = context.WithCancel(b.ctx)
	b.start(r, saved, fresh)
	all := b.allReplicas()
	i, _ := slices.BinarySearchFunc(all, r.id, compareID)
	b.replicas.Store(new(slices.Insert(slices.Clone(all), i, r)))
	r.release()
	return r
}

func (b *Blade) start(r *replica, saved consensus.Saved, fresh bool) {
	m := member.Start(member.Config{
		Aggregate: b.agg, Volume: r.volume, Driver: b.driver, Scheduler: b.sched, Saved: saved, Fresh: fresh, Goal: b.goal(r.id),
		Tokens: b.tokens,
		Behind: func(leader cf.NodeID) { b.heal(r, func() error { return b.catchUp(r, leader) }) },
	})
	next := &run{member: m, keeper: stripes.New(b.stripes, m), gate: pcpi.NewGate(b.sched, m.Lease, b.holds)}
	next.arbiter = claims.New(b.claims, m, func(c *cf.Call, change cf.Change, res *cf.Outcome) error { return b.log(next, c, change, res) })
	next.lead = b.newLead(next)
	r.running.Store(next)
}

func (b *Blade) goal(id cf.MemberID) consensus.Goal {
	m := b.config.Volumes.Map().Member(id)
	if m == nil {
		return consensus.Goal{}
	}
	wanted := m.Wanted()
	return consensus.Goal{Peers: consensus.Peers{Voters: wanted}, Leader: wanted[0]}
}

func (r *replica) member() *member.Member { return r.running.Load().member }

func (r *replica) status() (s cf.CopyStatus) {
	m := r.member()
	if g := m.Group(); g != nil {
		group := g.Status()
		s = cf.CopyStatus{Leader: group.Leader, Voters: group.Peers.Voters, Applied: group.Applied, Current: group.Current}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	s.CatchingUp = r.busy || s.Applied == 0
	if err := m.Err(); err != nil && !r.busy {
		s.Fault = err.Error()
	} else if r.failure != nil && s.Applied <= r.failedAt {
		s.Fault = "it cannot catch up: " + r.failure.Error()
	}
	return s
}

func (b *Blade) leads(id cf.MemberID) bool {
	r := b.replica(id)
	if r == nil {
		return false
	}
	_, err := r.member().Lease()
	return err == nil
}

func (b *Blade) canSpare(id cf.MemberID, node cf.NodeID) bool {
	if !b.leads(id) {
		return false
	}
	s, _ := b.InspectMember(b.ctx, id)
	rest := slices.DeleteFunc(s.Current, func(other cf.NodeID) bool { return other == node || !slices.Contains(s.Voters, other) })
	return len(rest) > len(s.Voters)/2
}

// others returns the other nodes that hold a member.
func (b *Blade) others(id cf.MemberID) []cf.NodeID {
	m := b.config.Volumes.Map().Member(id)
	if m == nil || b.config.Network == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(m.Holders()), func(node cf.NodeID) bool { return node == b.config.Node })
}
