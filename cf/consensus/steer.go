package consensus

import (
	"slices"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/cf/wire"
)

const (
	// Copies campaign in turn, electionStep apart. The first waits electionMargin for
	// the others' promises, which began a little later than its own.
	electionMargin = 30 * time.Millisecond
	electionStep   = 200 * time.Millisecond
	// maxStall is how long a leader stays while nothing that it logs is committed.
	maxStall = 5 * time.Second
	// settleTime is how long the wanted leader must be current before it gets its place back.
	settleTime   = time.Second
	handoverTime = 400 * time.Millisecond
)

// course is where a group is heading.
type course struct {
	quietUntil sched.Instant // no campaign before this

	since     sched.Instant // when it last took office
	committed uint64
	advanced  sched.Instant // when committed last grew, or was the whole log
	changing  *proposal     // of peers

	successor cf.NodeID // unless zero, a handover is under way
	deadline  sched.Instant
}

// Aim sets the goal.
func (g *Group) Aim(goal Goal) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.view.goal = goal
}

// Shun has the copy leave leading to the others for a time, if any of them can.
func (g *Group) Shun(d time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.view.shunned = g.driver.sched.Now() + d
}

// Resign hands over all groups that another copy can take, and takes no new ones.
// It returns when they have their new leaders, or the time is up.
func (d *Driver) Resign(timeout time.Duration) {
	d.leaving.Store(true)
	deadline := d.sched.Now() + timeout
	var going []*Group
	for d.options.Network != nil && d.sched.Now() < deadline {
		d.inRound(func() {
			d.steer()
			for _, g := range d.all() {
				if g.leading && g.course.successor != 0 && !slices.Contains(going, g) {
					going = append(going, g)
				}
			}
			going = slices.DeleteFunc(going, func(g *Group) bool { return !g.leading && g.Leader() != 0 || g.Err() != nil })
		})
		if len(going) == 0 {
			return
		}
		d.sched.Sleep(10 * time.Millisecond)
	}
}

func (d *Driver) steer() {
	d.ticking.Store(false)
	now := d.sched.Now()
	for _, g := range d.all() {
		switch {
		case g.Err() != nil:
		case g.leading:
			g.govern(now)
		case g.isTimeToCampaign(now):
			g.campaign()
		}
		g.tidy()
	}
}

// setOut is a copy's first move.
func (g *Group) setOut(fresh bool) {
	d := g.driver
	g.mu.Lock()
	first := g.view.goal.Leader
	g.mu.Unlock()
	switch {
	case slices.Equal(g.tail.peers.Voters, []cf.NodeID{d.self}):
		g.step(func() { _ = g.node.Campaign() }) // it has no way to fail
	case !fresh || !g.tail.peers.votes(d.self):
	case first == d.self:
		g.campaign()
	default:
		g.course.quietUntil = d.sched.Now() + d.sched.Jitter(electionStep)
		if first != 0 {
			g.course.quietUntil += leaseTime
			d.sendUrgent(first, kindHello, func(c *wire.Codec) { wire.Number(c, &g.id) })
		}
	}
}

func (g *Group) greeted() {
	if g.Err() == nil && !g.leading && g.term == g.tail.floor.Term {
		g.campaign()
	}
}

func (g *Group) isTimeToCampaign(now sched.Instant) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	v := &g.view
	if now < v.promised {
		return false
	}
	turn := 0
	for _, node := range g.candidates(v) {
		if node == g.driver.self {
			break
		}
		if node != v.leader {
			turn++
		}
	}
	if v.promised < v.shunned {
		turn = len(v.peers.Voters) + 2
	}
	return now >= max(v.promised, g.course.quietUntil)+electionMargin+time.Duration(turn)*electionStep
}

// candidates returns the voters in the order in which they should lead. It differs
// between groups, so that the groups of a dead node are spread over the others.
func (g *Group) candidates(v *view) []cf.NodeID {
	order := slices.DeleteFunc(slices.Sorted(slices.Values(v.peers.Voters)), func(n cf.NodeID) bool { return n == v.goal.Leader })
	if len(order) > 0 {
		first := int(uint64(g.id) * 0x9e3779b97f4a7c15 >> 40 % uint64(len(order)))
		order = slices.Concat(order[first:], order[:first])
	}
	if v.peers.votes(v.goal.Leader) {
		order = slices.Insert(order, 0, v.goal.Leader)
	}
	return order
}

func (g *Group) campaign() {
	d := g.driver
	if g.tail.peers.votes(d.self) && !d.leaving.Load() && g.mayElect(false) {
		g.course.quietUntil = d.sched.Now() + electionStep + d.sched.Jitter(2*electionStep)
		g.step(func() { _ = g.node.Campaign() }) // it has no way to fail
	}
}

func (g *Group) takeOffice() {
	d := g.driver
	now := d.sched.Now()
	d.elections.Add(1)
	g.course = course{since: now, advanced: now}
	g.mu.Lock()
	g.accede(now)
	g.enrolFollowers()
	g.mu.Unlock()
	d.beat([]*Group{g}, map[cf.NodeID][]claim{})
}

// stepDown ends a leader's term. The library does so only on word of a later one.
func (g *Group) stepDown() {
	g.course.quietUntil = g.driver.sched.Now() + promiseTime
	g.stepMessage(&raftpb.Message{Type: raftpb.MsgAppResp.Enum(), From: new(uint64(g.driver.self)), Term: new(g.term + 1)})
}

// govern is a leader's tick.
func (g *Group) govern(now sched.Instant) {
	c, t := &g.course, &g.tail
	if t.commit > c.committed || t.commit == t.last() {
		c.committed, c.advanced = t.commit, now
	}
	if g.isAtRest(now) {
		return
	}
	g.noteProgress()
	g.mu.Lock()
	for i := range g.view.followers {
		if f := &g.view.followers[i]; !f.keepsUp(now) || f.report.applied == 0 {
			f.currentSince = 0
		} else if f.currentSince == 0 {
			f.currentSince = now
		}
	}
	v := g.view
	v.followers = slices.Clone(v.followers)
	g.mu.Unlock()

	unbacked := now-silence/2 > max(v.backedUntil(g.driver.self), c.since+leaseTime)
	// Raft never takes back what a follower has acknowledged, except in a new term.
	misled := slices.ContainsFunc(v.followers, func(f follower) bool { return f.report.lost })
	if unbacked || misled || now-c.advanced > maxStall || v.renounced && now > c.deadline {
		g.stepDown()
		return
	}
	g.prod(&v, now)
	if c.successor != 0 && !v.renounced && now > c.deadline {
		c.successor = 0
	} else if c.successor == 0 && t.applied.Term == g.term && !g.changePending() {
		if c.successor = g.pickSuccessor(&v, now); c.successor != 0 {
			c.deadline = now + handoverTime
		} else {
			g.approachGoal(&v, now)
		}
	}
}

// isAtRest finds, at little cost, the leaders with nothing to do: all copies are
// there and have applied everything, and the goal is reached.
func (g *Group) isAtRest(now sched.Instant) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	v, self, last := &g.view, g.driver.self, g.tail.last()
	for i := range v.followers {
		f := &v.followers[i]
		r := &f.report
		if f.currentSince == 0 || !f.keepsUp(now) || f.match != last || r.applied != last || r.term != v.term || !r.promises || r.lost {
			return false
		}
		f.moved = now
	}
	return v.goal.holds(v.peers) && (v.goal.Leader == 0 || v.goal.Leader == self) && v.trim == last &&
		g.course.successor == 0 && now >= v.shunned && !g.driver.leaving.Load() && now < v.backedUntil(self)
}

// prod sends Raft's own heartbeats while some follower lacks anything.
func (g *Group) prod(v *view, now sched.Instant) {
	lacking := false
	for i := range v.followers {
		f, t := &v.followers[i], &g.tail
		if !f.answers(now) {
			if f.streaming {
				g.node.ReportUnreachable(uint64(f.id))
			}
			continue
		}
		// What a copy has applied was committed, so it is in our log too.
		if r := f.report; r.promises && r.applied > f.match && r.applied <= t.last() {
			g.stepMessage(&raftpb.Message{Type: raftpb.MsgAppResp.Enum(), From: new(uint64(f.id)), Term: new(v.term), Index: &r.applied})
		}
		lacking = lacking || f.report.term != v.term || f.report.applied < t.commit || f.match < t.last() || !f.streaming
	}
	if lacking && g.leading {
		g.step(g.node.Tick)
	}
}

func (g *Group) pickSuccessor(v *view, now sched.Instant) cf.NodeID {
	self := g.driver.self
	wanted := func(node cf.NodeID) bool { return len(v.goal.Voters) == 0 || v.goal.votes(node) }
	mustGo := g.driver.leaving.Load() || now < v.shunned || !wanted(self)
	if !mustGo && (v.goal.Leader == 0 || v.goal.Leader == self) {
		return 0
	}
	for _, node := range g.candidates(v) {
		f := v.follower(node)
		if f == nil || f.currentSince == 0 || !f.report.willing || !wanted(node) {
			continue
		}
		if mustGo || node == v.goal.Leader && now-f.currentSince >= settleTime {
			return node
		}
	}
	return 0
}

// advanceHandover lets the successor campaign once every proposer has its answer.
func (g *Group) advanceHandover() {
	c, last := &g.course, g.tail.last()
	if c.successor == 0 || g.tail.applied.Index < last || g.node.HasReady() {
		return
	}
	g.mu.Lock()
	v := &g.view
	f := v.follower(c.successor)
	ready := !v.renounced && f != nil && f.match == last
	if ready {
		v.renounced = true
		g.renewLease()
	}
	g.mu.Unlock()
	if ready {
		c.deadline = g.driver.sched.Now() + handoverTime
		g.step(func() { g.node.TransferLeader(uint64(c.successor)) })
	}
}
