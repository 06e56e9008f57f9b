package consensus

import (
	"fmt"
	"slices"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

func (g *Group) changePeers(next Peers, index uint64) {
	last := g.tail.peers
	if g.tail.peers = next; g.node == nil {
		return
	}
	// A copy that is dropped will be destroyed, so a restart must not wait for its vote.
	if err := g.driver.options.Store.Save([]Update{{Group: g.id, Commit: index}}); err != nil {
		g.stop(fmt.Errorf("saving the log: %w", err))
		return
	}
	change := func(kind raftpb.ConfChangeType, node cf.NodeID) {
		g.step(func() { g.node.ApplyConfChange(&raftpb.ConfChange{Type: kind.Enum(), NodeId: new(uint64(node))}) })
	}
	for _, node := range next.Voters {
		if !last.votes(node) {
			change(raftpb.ConfChangeAddNode, node)
		}
	}
	for _, node := range next.Learners {
		if !slices.Contains(last.Learners, node) {
			change(raftpb.ConfChangeAddLearnerNode, node)
		}
	}
	for _, node := range slices.Concat(last.Voters, last.Learners) {
		if !next.Has(node) {
			change(raftpb.ConfChangeRemoveNode, node)
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.view.peers, g.view.peersAt = next, index; g.leading && len(next.Voters) < len(last.Voters) {
		g.view.former = &last
	}
	g.enrolFollowers()
}

// knowsPeers reports whether a majority has applied a leader's last change of peers.
func (v *view) knowsPeers() bool {
	knowing := 0
	for _, node := range v.peers.Voters {
		if f := v.follower(node); f == nil || f.report.applied >= v.peersAt {
			knowing++
		}
	}
	return knowing > len(v.peers.Voters)/2
}

// changePending reports whether the leader's last change of peers is still on its way.
func (g *Group) changePending() bool {
	p := g.course.changing
	return p != nil && p.err == nil && (p.entry.Index == 0 || p.entry.Index > g.tail.applied.Index)
}

// approachGoal proposes the next change of peers. Each moves one node, so that a
// majority before it and a majority after it always share one.
func (g *Group) approachGoal(v *view, now sched.Instant) {
	next, found := v.nextPeers(g.driver.self)
	if !found {
		return
	}
	present := 0
	for _, node := range next.Voters {
		if f := v.follower(node); f == nil || f.keepsUp(now) {
			present++
		}
	}
	if present > len(next.Voters)/2 {
		g.course.changing = &proposal{group: g, entry: Entry{Peers: &next}}
		g.waiting = append(g.waiting, g.course.changing)
		g.activate()
	}
}

// nextPeers adds before it takes away: a learner, then its vote, then the old voter.
func (v *view) nextPeers(self cf.NodeID) (next Peers, found bool) {
	have, goal := v.peers, v.goal
	if len(goal.Voters) == 0 {
		return next, false
	}
	for _, node := range slices.Concat(goal.Voters, goal.Learners) {
		if !have.Has(node) {
			return have.withLearner(node), true
		}
	}
	for _, node := range have.Learners {
		if !goal.Has(node) {
			return have.without(node), true
		}
		if f := v.follower(node); goal.votes(node) && f != nil && f.currentSince != 0 {
			next = have.without(node)
			next.Voters = append(next.Voters, node)
			return next, true
		}
	}
	for _, node := range have.Voters {
		if len(have.Voters) <= len(goal.Voters) || goal.votes(node) || node == self {
			continue
		}
		if goal.Has(node) {
			return have.withLearner(node), true
		}
		return have.without(node), true
	}
	return next, false
}

// holds reports whether some peers are the goal's.
func (goal Goal) holds(p Peers) bool {
	lacks := func(nodes, wanted []cf.NodeID) bool {
		return len(nodes) != len(wanted) || slices.ContainsFunc(wanted, func(n cf.NodeID) bool { return !slices.Contains(nodes, n) })
	}
	return !lacks(p.Voters, goal.Voters) && !lacks(p.Learners, goal.Learners)
}

func (p Peers) without(node cf.NodeID) Peers {
	is := func(other cf.NodeID) bool { return other == node }
	return Peers{Voters: slices.DeleteFunc(slices.Clone(p.Voters), is), Learners: slices.DeleteFunc(slices.Clone(p.Learners), is)}
}

func (p Peers) withLearner(node cf.NodeID) Peers {
	p = p.without(node)
	p.Learners = append(p.Learners, node)
	return p
}

// Status is one copy's knowledge of its group.
type Status struct {
	Term, Applied uint64
	Leader        cf.NodeID // zero if none is known
	// Peers, from a leader, still has a dropped voter until the others can elect without it.
	Peers Peers
	// Current is the copies that are there and keep up, this one too. Only a leader knows them.
	Current []cf.NodeID
}

// Status returns the present state.
func (g *Group) Status() Status {
	g.mu.Lock()
	defer g.mu.Unlock()
	v, now := &g.view, g.driver.sched.Now()
	s := Status{Term: v.term, Applied: v.applied.Index, Leader: v.knownLeader(now), Peers: v.peers}
	if v.leading {
		s.Current = []cf.NodeID{g.driver.self}
		if v.former != nil && !v.knowsPeers() {
			s.Peers = *v.former
		}
	}
	for i := range v.followers {
		if f := &v.followers[i]; f.answers(now) && f.streaming && f.floor == 0 && now-f.moved < maxStall {
			s.Current = append(s.Current, f.id)
		}
	}
	return s
}
