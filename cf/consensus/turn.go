package consensus

import (
	"cmp"
	"fmt"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/sheafnas/sheaf/cf"
)

// turn is what one group does around one Save.
type turn struct {
	ready   raft.Ready
	pending []slot // entries that are being saved
	update  int    // index in Driver.updates, or -1
	vote    Vote
	commit  uint64
}

// prepare takes what Raft wants done, and reports whether there is anything.
func (g *Group) prepare() bool {
	if !g.takeReady() {
		g.dropArrivals()
		return false
	}
	d, t := g.driver, &g.turn
	t.update, t.vote, t.commit = -1, g.tail.vote, g.tail.commit
	if state := t.ready.HardState; !raft.IsEmptyHardState(state) {
		t.vote, t.commit = Vote{Term: state.GetTerm(), For: state.GetVote()}, state.GetCommit()
	}
	update := Update{Group: g.id, Entries: g.takeEntries()}
	if t.vote != g.tail.vote {
		update.Vote = &t.vote
	}
	if len(update.Entries) == 0 {
		g.tail.commit = t.commit
	} else {
		g.tail.commit = min(t.commit, update.Entries[0].Index-1)
		if len(g.tail.peers.Voters) > 1 {
			update.Commit = t.commit
		}
	}
	if update.Vote != nil || len(update.Entries) > 0 {
		t.update, d.updates = len(d.updates), append(d.updates, update)
	}
	// A leader's entries travel while it saves them (Ongaro's thesis, 10.2.1).
	g.noteProgress()
	g.sendAll(true)
	g.probed = false
	return true
}

func (g *Group) takeReady() bool {
	defer g.survive()
	if g.propose(); g.Err() != nil || !g.node.HasReady() {
		return false
	}
	g.turn.ready = g.node.Ready()
	return true
}

// takeEntries finds our entries for Raft's, which hold only positions and weights.
func (g *Group) takeEntries() (entries []*Entry) {
	t := &g.turn
	// Raft appends proposals in order, after any other entries.
	others := len(t.ready.Entries) - len(g.proposed)
	entries = make([]*Entry, len(t.ready.Entries))
	for i, e := range t.ready.Entries {
		s, at := slot{raft: e}, Position{Index: e.GetIndex(), Term: e.GetTerm()}
		if i >= others {
			s.waiter = g.proposed[i-others]
			s.entry = &s.waiter.entry
		} else if s.entry = g.arriving[at]; s.entry == nil {
			s.entry = new(Entry) // it opens our term
		}
		delete(g.arriving, at)
		s.entry.Position, entries[i] = at, s.entry
		t.pending = append(t.pending, s)
	}
	clear(g.proposed)
	g.proposed = g.proposed[:0]
	g.dropArrivals()
	return entries
}

// conclude goes on once the turn's update is durable, or has failed.
func (g *Group) conclude(failure error) {
	d, t := g.driver, &g.turn
	if t.update < 0 {
		failure = nil
	} else if failure = cmp.Or(failure, d.updates[t.update].Refusal); failure != nil {
		g.stop(fmt.Errorf("saving the log: %w", failure))
	}
	if failure != nil {
		for _, s := range t.pending {
			s.entry.Data.Release()
		}
	} else {
		g.tail.vote, g.tail.commit = t.vote, t.commit
		if replaced := g.tail.append(t.pending); len(replaced) > 0 && d.bulk != nil {
			d.bulk.Discard(replaced)
		}
	}
	clear(t.pending)
	t.pending = t.pending[:0]
	if g.Err() != nil {
		g.tail.unload()
		return
	}
	g.mu.Lock()
	g.view.last = g.tail.last()
	g.mu.Unlock()
	g.sendAll(false)
	g.step(func() { g.node.Advance(t.ready) })
	t.ready = raft.Ready{}
}

// apply gives the machine what is committed and saved.
func (g *Group) apply() {
	t := &g.tail
	for g.Err() == nil && t.applied.Index < t.commit {
		s := t.slot(t.applied.Index + 1)
		e := s.entry
		if err := g.machine.Apply(e); err != nil {
			g.stop(fmt.Errorf("applying log entry %d: %w", e.Index, err))
			return
		}
		t.applied, e.Stored = e.Position, nil
		g.driver.window.kept += s.bytes
		if e.Peers != nil {
			g.changePeers(*e.Peers, e.Index)
		}
		s.finish(nil)
		if e.Unloaded {
			t.unsendable = e.Index
		}
	}
}

// tidy publishes a turn's results, and lets go of the entries that nobody needs.
func (g *Group) tidy() {
	if g.Err() != nil {
		return
	}
	t := &g.tail
	g.mu.Lock()
	v := &g.view
	opened := v.applied.Term != t.applied.Term
	v.started, v.applied, v.last, v.peers = true, t.applied, t.last(), t.peers
	if opened {
		g.renewLease()
	}
	trim := v.trim
	g.mu.Unlock()
	if len(t.peers.Voters)+len(t.peers.Learners) == 1 {
		trim = t.applied.Index
	}
	g.trim(max(trim, t.unsendable))
	if g.leading {
		g.advanceHandover()
	}
}

// sendAll sends the turn's messages that may leave before the Save, or the others.
func (g *Group) sendAll(early bool) {
	var unreachable []uint64
	for _, m := range g.turn.ready.Messages {
		kind := m.GetType()
		if early != (kind == raftpb.MsgApp || kind == raftpb.MsgHeartbeat) || g.onlyTellsCommit(m) {
			continue
		}
		if !g.send(m) && kind == raftpb.MsgApp {
			unreachable = append(unreachable, m.GetTo())
		}
	}
	for _, node := range unreachable {
		g.node.ReportUnreachable(node)
	}
}

// onlyTellsCommit finds the messages that can be left out. They would double the traffic.
func (g *Group) onlyTellsCommit(m *raftpb.Message) bool {
	if m.GetType() != raftpb.MsgApp || len(m.Entries) > 0 || g.probed || g.driver.options.Prompt {
		return false
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	f := g.view.follower(cf.NodeID(m.GetTo()))
	return f != nil && f.streaming
}

// entryAt returns an entry of the log or of this turn, or nil if it has been replaced.
func (g *Group) entryAt(at Position) (e *Entry) {
	if pending := g.turn.pending; len(pending) > 0 && at.Index >= pending[0].entry.Index {
		if i := at.Index - pending[0].entry.Index; i < uint64(len(pending)) {
			e = pending[i].entry
		}
	} else if at.Index > g.tail.floor.Index && at.Index <= g.tail.last() {
		e = g.tail.slot(at.Index).entry
	}
	if e == nil || e.Position != at {
		return nil
	}
	return e
}
