package cache

import (
	"cmp"
	"context"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// session is what the N-blade holds of one member.
type session struct {
	member cf.MemberID
	// Those who answer read until, then epoch, and then the token.
	until  atomic.Int64  // the end of the lease
	epoch  atomic.Uint64 // a new one drops all tokens
	credit atomic.Int32  // see maxCredit

	mu       sync.Mutex
	standing cf.Standing
	index    uint64 // as in cf.Statement
	leader   cf.NodeID
	holds    bool // it has had a token in this epoch
}

func (c *Cache) session(member cf.MemberID) *session {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.sessions[member]
}

// openSession keeps no more sessions than the map has members.
func (c *Cache) openSession(member cf.MemberID) *session {
	if s := c.session(member); s != nil {
		return s
	}
	m := c.config.Volumes.Map()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sessions[member] == nil {
		if n := len(c.sessions); n&(n-1) == 0 {
			maps.DeleteFunc(c.sessions, func(id cf.MemberID, _ *session) bool {
				return m.Member(id) == nil && id.Volume() <= m.Cluster.LastVolume
			})
		}
		c.sessions[member] = &session{member: member}
		c.dropAll(c.sessions[member])
	}
	return c.sessions[member]
}

func (c *Cache) dropAll(s *session) {
	s.epoch.Store(c.serial.Add(1))
	s.holds = false
}

// held returns a token that may be used now, or nothing. The session may be nil.
func (c *Cache) held(s *session, key cf.TokenKey) grip {
	if s == nil || c.sched.Now() >= sched.Instant(s.until.Load()) || c.resigned.Load() {
		return grip{}
	}
	return c.tokens.find(s.epoch.Load(), key)
}

func (c *Cache) receipt(s *session) cf.Receipt {
	s.mu.Lock()
	defer s.mu.Unlock()
	return cf.Receipt{Member: s.member, Node: c.config.Node, Life: c.life, Standing: s.standing}
}

// grant is a token as it came with an answer.
type grant struct {
	key cf.TokenKey
	grip
}

type grants [2]grant

func (all *grants) of(key cf.TokenKey) grip {
	for _, g := range all {
		if g.key == key {
			return g.grip
		}
	}
	return grip{}
}

// obey follows a statement. One that has a lease answers a call that was sent to a node at a time.
func (c *Cache) obey(s *session, statement *cf.Statement, from cf.NodeID, sent sched.Instant) (granted grants) {
	s.mu.Lock()
	defer s.mu.Unlock()
	ours, theirs := &s.standing, statement.Standing
	if theirs.Session == 0 || cmp.Or(cmp.Compare(theirs.Term, ours.Term), cmp.Compare(theirs.Session, ours.Session)) < 0 {
		return granted
	}
	switch missed := theirs.Through - min(theirs.Through, ours.Through); {
	case theirs.Session != ours.Session:
		s.until.Store(0)
		c.dropAll(s)
		*ours, s.index = theirs, 0
	case missed > uint64(len(statement.Recalled)):
		c.dropAll(s)
	default:
		for _, lost := range statement.Recalled[uint64(len(statement.Recalled))-missed:] {
			c.tokens.remove(s.epoch.Load(), lost)
		}
		c.counts.recalls.Add(missed)
	}
	ours.Term, ours.Through, s.index = theirs.Term, max(ours.Through, theirs.Through), max(s.index, statement.Index)
	if statement.Lease > 0 {
		s.leader = from
		s.until.Store(max(s.until.Load(), int64(sent+statement.Lease)))
	}
	if theirs.Through < ours.Through { // a recall has overtaken it, which may be of these
		return granted
	}
	for i, key := range statement.Granted {
		granted[i], s.holds = grant{key, c.tokens.add(s.epoch.Load(), key, c.serial.Add(1))}, true
	}
	return granted
}

// Recall implements cf.Grantee.
func (c *Cache) Recall(_ context.Context, statement cf.Statement) (cf.Receipt, error) {
	s := c.openSession(statement.Member)
	statement.Lease, statement.Granted = 0, nil
	c.obey(s, &statement, 0, 0)
	return c.receipt(s), nil
}

// Gather implements cf.Grantee.
func (c *Cache) Gather(_ context.Context, leader cf.Succession) (cf.Holding, error) {
	held, s := cf.Holding{Node: c.config.Node}, c.session(leader.Member)
	if s == nil {
		return held, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if leader.Term > s.standing.Term {
		s.standing.Term = leader.Term
		s.until.Store(0)
	}
	if held.Standing, held.Index = s.standing, s.index; s.holds {
		held.Tokens = c.tokens.list(s.epoch.Load())
	}
	return held, nil
}

// deal is a call that carries a cf.Dealing.
type deal struct {
	cache   *Cache
	session *session
	node    cf.NodeID
	sent    sched.Instant
	call    cf.Call
	dealing cf.Dealing
}

var deals = sync.Pool{New: func() any { return new(deal) }}

func (c *Cache) beginDeal(node cf.NodeID, call *cf.Call) *deal {
	d, s := deals.Get().(*deal), c.openSession(call.Member)
	d.cache, d.session, d.node, d.sent, d.call = c, s, node, c.sched.Now(), *call
	d.call.Tokens, d.dealing.Receipt = &d.dealing, c.receipt(s)
	if d.dealing.Statement.Reset(); c.resigned.Load() {
		d.call.Tokens = nil // or changes would wait out a new lease
	}
	return d
}

// end obeys what came back with an answer.
func (d *deal) end() grants {
	granted := d.cache.obey(d.session, &d.dealing.Statement, d.node, d.sent)
	d.cache, d.session, d.call = nil, nil, cf.Call{}
	deals.Put(d)
	return granted
}
