package tokens

import (
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// demandPause separates the calls to an N-blade that gives no receipt.
const demandPause = 20 * time.Millisecond

// session is what one N-blade holds.
type session struct {
	node cf.NodeID
	id   uint64
	held map[cf.TokenKey]cf.Class

	through   uint64     // the number of the last recall
	recalled  []cf.Token // those without a receipt, up to that one
	debts     []debt     // in order
	demanding bool

	// The leases of one life of the N-blade end at leased, and those of all others at formerly.
	life             uint64
	leased, formerly sched.Instant
}

// debt says that a log entry may be shown once a recall has its receipt, or a time has come.
// Any later lease comes with the recall, so that time stays as it is.
type debt struct {
	index, recall uint64
	ends          sched.Instant
}

func (s *session) leaseEnds() sched.Instant { return max(s.leased, s.formerly) }

func (s *session) debtEnds(index uint64) (ends sched.Instant) {
	for _, d := range s.debts {
		if d.index <= index {
			ends = max(ends, d.ends)
		}
	}
	return ends
}

// forgive reports whether any debt matched.
func (s *session) forgive(match func(debt) bool) bool {
	before := len(s.debts)
	s.debts = slices.DeleteFunc(s.debts, match)
	return len(s.debts) < before
}

func (t *Table) session(node cf.NodeID) *session {
	for _, s := range t.sessions {
		if s.node == node {
			return s
		}
	}
	return nil
}

func (t *Table) addSession(node cf.NodeID, id uint64) *session {
	s := &session{node: node, id: id, held: map[cf.TokenKey]cf.Class{}}
	t.sessions = append(t.sessions, s)
	return s
}

// hold reports false if the node has given out all the tokens that it may.
func (t *Table) hold(s *session, token cf.Token) bool {
	if s.held[token.Key] == 0 && t.Held.Add(1) > t.Limit {
		t.Held.Add(-1)
		return false
	}
	s.held[token.Key] |= token.Class
	return true
}

func (t *Table) release(s *session) {
	t.Held.Add(-int64(len(s.held)))
	s.held = map[cf.TokenKey]cf.Class{}
}

// recall takes a token back for the entry at an index, and reports whether the session had it.
func (t *Table) recall(s *session, token cf.Token, index uint64) bool {
	had := s.held[token.Key]
	switch {
	case had&token.Class == 0:
		return false
	case had&^token.Class == 0:
		delete(s.held, token.Key)
		t.Held.Add(-1)
	default:
		s.held[token.Key] &^= token.Class
	}
	t.number(s, token)
	t.owe(s, index)
	return true
}

func (t *Table) number(s *session, token cf.Token) {
	if t.Recalled.Add(1); len(s.recalled) == cf.MaxRecalled {
		t.recallAll(s)
		return
	}
	s.through, s.recalled = s.through+1, append(s.recalled, token)
}

// recallAll numbers a recall that it never sends, so that the N-blade finds it has missed one.
func (t *Table) recallAll(s *session) {
	t.Recalled.Add(uint64(len(s.held)))
	t.release(s)
	s.through, s.recalled = s.through+1, s.recalled[:0]
}

// owe keeps an entry from being shown until the session's recalls so far are obeyed.
func (t *Table) owe(s *session, index uint64) {
	if s.leaseEnds() <= t.Scheduler.Now() {
		return
	}
	owed := debt{index, s.through, s.leaseEnds()}
	if last := len(s.debts) - 1; last >= 0 && (s.debts[last].index == index || last == cf.MaxRecalled) {
		owed.index, s.debts = min(index, s.debts[last].index), s.debts[:last]
	}
	s.debts = append(s.debts, owed)
	t.calm.Store(0)
}

// acknowledge takes note of a receipt, unless it is for another session or leader.
func (t *Table) acknowledge(s *session, r cf.Standing) {
	if r.Term != t.term || r.Session != s.id || r.Through > s.through {
		return
	}
	if open := s.through - r.Through; open < uint64(len(s.recalled)) {
		s.recalled = slices.Delete(s.recalled, 0, len(s.recalled)-int(open))
	}
	if s.forgive(func(d debt) bool { return d.recall <= r.Through }) {
		t.review()
	}
}

func (t *Table) state(s *session, into *cf.Statement) {
	into.Member, into.Standing = t.leader.ID(), cf.Standing{Term: t.term, Session: s.id, Through: s.through}
	into.Recalled = append(into.Recalled[:0], s.recalled...)
}

// demand calls an N-blade for as long as it has debts. One call carries all that has come up during the last.
func (t *Table) demand(s *session) {
	if s.demanding {
		return
	}
	s.demanding = t.Tasks.Go(func() {
		for statement, due := t.nextDemand(s); due; statement, due = t.nextDemand(s) {
			t.RecallCalls.Add(1)
			receipt, err := t.Fabric.Grantee(s.node).Recall(t.Context, statement)
			if err != nil || receipt.Term != statement.Term || receipt.Session != statement.Session {
				t.Scheduler.Sleep(demandPause)
			} else {
				t.Hear(&receipt)
			}
		}
	})
}

func (t *Table) nextDemand(s *session) (statement cf.Statement, due bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.expire(t.Scheduler.Now())
	if s.demanding = t.session(s.node) == s && len(s.debts) > 0 && !t.Tasks.Closed(); s.demanding {
		t.state(s, &statement)
	}
	return statement, s.demanding
}
