package consensus

import (
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/sched"
)

// Raft's limits, in the units of weigh.
const (
	maxMessageWeight  = 2 << 10
	maxInflightWeight = 16 << 10
	maxInflight       = 256
)

// Group is this node's copy of one Raft group.
type Group struct {
	id      GroupID
	driver  *Driver
	machine Machine
	err     atomic.Pointer[error]
	lease   atomic.Pointer[lease] // nil unless it leads
	room    atomic.Int64          // see TakeRoom
	deletes atomic.Int64          // see TakeDelete
	spent   atomic.Bool

	mu   sync.Mutex
	view view

	// The rest belongs to whoever runs the round.
	node     *raft.RawNode
	tail     tail
	term     uint64
	leading  bool
	active   bool // in Driver.active
	waiting  []*proposal
	proposed []*proposal // given to Raft, and not yet seen with an index
	arriving map[Position]*Entry
	probed   bool // a follower has answered a heartbeat in this round
	lag      int  // this group's part of window.lagging
	turn     turn
	course   course
	offer    Accession // the last handover to this copy, which may not have come about
}

// Proposal is a command on its way to the log.
type Proposal struct {
	Command []byte       // not empty; it is copied
	Data    *bulk.Buffer // may be nil; the group takes over one hold
	Stored  any          // see Entry
	Result  any
	Term    uint64 // unless zero, the only term in which it may be logged
}

type proposal struct {
	group *Group
	entry Entry
	term  uint64
	err   error
	done  sched.Signal // nil for the driver's own
}

func (p *proposal) finish(err error) {
	if p.err, p.entry.Result = err, nil; p.done != nil {
		p.done.Notify()
	}
}

func newGroup(d *Driver, config Config) *Group {
	g := &Group{id: config.ID, driver: d, machine: config.Machine, arriving: map[Position]*Entry{}}
	g.setRoom(math.MaxInt64, math.MaxInt64)
	g.view.goal = config.Goal
	if !config.Fresh {
		g.view.promised = d.sched.Now() + promiseTime
	}
	return g
}

func (g *Group) start(config Config) {
	d := g.driver
	if err := g.tail.restore(config.Saved); err != nil {
		g.stop(err)
		return
	}
	if g.apply(); g.Err() != nil {
		return
	}
	var err error
	g.node, err = raft.NewRawNode(&raft.Config{
		ID:                        uint64(d.self),
		ElectionTick:              math.MaxInt32 / 2, // only a leader is ticked, to send heartbeats
		HeartbeatTick:             1,
		Storage:                   &g.tail,
		Applied:                   g.tail.applied.Index,
		MaxSizePerMsg:             maxMessageWeight,
		MaxInflightBytes:          maxInflightWeight,
		MaxInflightMsgs:           maxInflight,
		MaxCommittedSizePerReady:  math.MaxUint64,
		PreVote:                   true,
		DisableProposalForwarding: true,
		Logger:                    raftLogger{d.options.Log.With("group", config.ID)},
	})
	if err != nil {
		g.stop(err)
		return
	}
	g.observe()
	g.tidy()
	g.setOut(config.Fresh)
}

// Propose logs a command and returns once it is applied. The machine gets Result
// as Entry.Result. A copy that does not lead, or stops leading, fails with an error
// that wraps cf.ErrUnavailable. After an error other than ErrNotLogged, the command
// may still be applied.
func (g *Group) Propose(p Proposal) error {
	done := g.driver.signals.Get().(sched.Signal)
	defer g.driver.signals.Put(done)
	queued := &proposal{
		group: g, term: p.Term, done: done,
		entry: Entry{Command: slices.Clone(p.Command), Data: p.Data, Stored: p.Stored, Result: p.Result},
	}
	g.driver.submit(work{proposal: queued})
	done.Wait()
	return queued.err
}

// Err returns why the group stopped, or nil while it runs.
func (g *Group) Err() error {
	if err := g.err.Load(); err != nil {
		return *err
	}
	return nil
}

// Stop ends the group, also one that has failed, and returns what Start needs to
// go on. Its machine is not applied to afterwards.
func (g *Group) Stop() (saved Saved) {
	g.driver.inRound(func() {
		g.stop(ErrStopped)
		g.driver.remove(g)
		saved = g.tail.saved()
	})
	return saved
}

func (g *Group) stop(cause error) {
	if !g.err.CompareAndSwap(nil, &cause) {
		return
	}
	g.mu.Lock()
	g.view.leading, g.view.leader, g.view.followers = false, 0, nil
	g.lease.Store(nil)
	g.mu.Unlock()
	g.leading = false
	g.abandon(cause)
	g.setLag(0)
	g.trim(g.tail.applied.Index)
	g.tail.unload()
	g.dropArrivals()
}

// abandon tells all proposers that this copy will not answer them.
func (g *Group) abandon(cause error) {
	refuse(&g.waiting, cause)
	refuse(&g.proposed, cause)
	for _, slots := range [][]slot{g.tail.slots, g.turn.pending} {
		for i := range slots {
			slots[i].finish(cause)
		}
	}
}

func refuse(proposals *[]*proposal, cause error) {
	for _, p := range *proposals {
		p.refuse(cause)
	}
	*proposals = nil
}

func (p *proposal) refuse(cause error) {
	p.entry.Data.Release()
	p.finish(fmt.Errorf("%w: %w", ErrNotLogged, cause))
}

func (g *Group) activate() {
	if !g.active {
		g.active = true
		g.driver.active = append(g.driver.active, g)
	}
}

// step runs Raft. Its panics are broken invariants, which must stop only this group.
func (g *Group) step(f func()) {
	if g.Err() != nil {
		return
	}
	defer g.survive()
	f()
	g.activate()
	g.observe()
}

func (g *Group) survive() {
	if broken := recover(); broken != nil {
		g.stop(fmt.Errorf("broken invariant in Raft: %v", broken))
	}
}

func (g *Group) stepMessage(m *raftpb.Message) {
	g.step(func() { _ = g.node.Step(m) }) // it refuses only answers from nodes that are no peers
}

// observe takes note of Raft's term and role, before anything is sent in their name.
func (g *Group) observe() {
	status := g.node.BasicStatus()
	term, leading := status.GetTerm(), status.RaftState == raft.StateLeader
	lost, won := g.leading && (!leading || term != g.term), leading && (!g.leading || term != g.term)
	g.mu.Lock()
	v := &g.view
	if term != v.term || status.Lead != raft.None {
		v.leader = cf.NodeID(status.Lead)
	}
	v.term, v.leading, v.electing = term, leading, false
	if lost || won {
		v.followers, v.former, v.renounced = nil, nil, false
		g.lease.Store(nil)
	}
	g.mu.Unlock()
	g.term, g.leading = term, leading
	if lost {
		g.setLag(0)
		g.setRoom(math.MaxInt64, math.MaxInt64)
		g.abandon(cf.ErrUnavailable)
	}
	if won {
		g.takeOffice()
	}
}

// propose gives Raft the proposals that are waiting.
func (g *Group) propose() {
	switch {
	case len(g.waiting) == 0:
		return
	case g.Err() != nil:
		refuse(&g.waiting, g.Err())
		return
	case !g.leading || g.course.successor != 0:
		refuse(&g.waiting, g.notLeading())
		return
	case g.mustWaitForFollower():
		g.driver.held = append(g.driver.held, g)
		return
	}
	entries := make([]*raftpb.Entry, 0, len(g.waiting))
	for _, p := range g.waiting {
		if p.term != 0 && p.term != g.term {
			p.refuse(cf.ErrUnavailable)
			continue
		}
		entries, g.proposed = append(entries, &raftpb.Entry{Data: weigh(&p.entry)}), append(g.proposed, p)
	}
	clear(g.waiting)
	if g.waiting = g.waiting[:0]; len(entries) == 0 {
		return
	}
	if err := g.node.Step(&raftpb.Message{Type: raftpb.MsgProp.Enum(), From: new(uint64(g.driver.self)), Entries: entries}); err != nil {
		refuse(&g.proposed, cf.ErrUnavailable)
	}
}

// receive steps a message from another node.
func (g *Group) receive(m *message) {
	if g.Err() != nil || g.tail.applied.Index == 0 || !g.accepts(m.raft) {
		m.release()
		return
	}
	for _, e := range m.entries {
		if g.arriving[e.Position] != nil {
			e.Data.Release()
		} else {
			g.arriving[e.Position] = e
		}
	}
	switch m.raft.GetType() {
	case raftpb.MsgVote:
		g.course.quietUntil = max(g.course.quietUntil, g.driver.sched.Now()+electionStep)
	case raftpb.MsgHeartbeatResp:
		g.probed = true
	case raftpb.MsgApp:
		g.mu.Lock()
		g.view.trim = max(g.view.trim, m.trim)
		g.mu.Unlock()
	default:
	}
	g.stepMessage(m.raft)
}

func (g *Group) dropArrivals() {
	for _, e := range g.arriving {
		e.Data.Release()
	}
	clear(g.arriving)
}
