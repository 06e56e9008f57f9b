package cache

import (
	"maps"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

const (
	renewEvery = 200 * time.Millisecond
	// renewWithin is what is left of a lease when it is due.
	renewWithin = 600 * time.Millisecond
	// Each answer from the cache pays for one renewal, up to maxCredit. So renewals
	// never cost more calls than they have saved, and end a few seconds after the last use.
	maxCredit = 8
	// leaveWait bounds the wait for leaders to hear that the N-blade stops.
	leaveWait = 200 * time.Millisecond
)

func (c *Cache) hit(s *session, what kind) {
	if c.counts.hits[what].Add(1); s.credit.Load() < maxCredit {
		if s.credit.Add(1); c.resting.Load() && c.resting.Swap(false) {
			c.wantWork.Notify()
		}
	}
}

// keepLeases makes one call to each node that leads members whose answers are in use.
func (c *Cache) keepLeases() {
	for !c.tasks.Closed() {
		c.resting.Store(true)
		inUse := c.byLeader(func(s *session) bool { return s.credit.Load() > 0 })
		if len(inUse) == 0 || c.resigned.Load() {
			c.wantWork.Wait()
			continue
		}
		c.resting.Store(false)
		soon := int64(c.sched.Now() + renewWithin)
		for _, node := range slices.Sorted(maps.Keys(inUse)) {
			if slices.ContainsFunc(inUse[node], func(s *session) bool { return s.until.Load() < soon }) && !c.setRenewing(node, true) {
				c.tasks.Go(func() {
					defer c.setRenewing(node, false)
					c.renew(node, inUse[node], false)
				})
			}
		}
		c.wantWork.WaitFor(renewEvery)
	}
}

func (c *Cache) setRenewing(node cf.NodeID, is bool) (was bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	was, c.renewing[node] = c.renewing[node], is
	return was
}

func (c *Cache) byLeader(match func(*session) bool) map[cf.NodeID][]*session {
	c.mu.RLock()
	defer c.mu.RUnlock()
	found := map[cf.NodeID][]*session{}
	for _, member := range slices.Sorted(maps.Keys(c.sessions)) {
		if s := c.sessions[member]; match(s) {
			s.mu.Lock()
			found[s.leader] = append(found[s.leader], s)
			s.mu.Unlock()
		}
	}
	return found
}

func (c *Cache) renew(node cf.NodeID, all []*session, leaving bool) {
	for some := range slices.Chunk(all, cf.MaxRenewals) {
		renewal, sent := cf.Renewal{Leaving: leaving}, c.sched.Now()
		for _, s := range some {
			s.credit.Add(-1)
			renewal.Receipts = append(renewal.Receipts, c.receipt(s))
		}
		c.counts.renewals.Add(1)
		statements, err := c.config.Fabric.Grantor(node).Renew(c.ctx, renewal)
		if err != nil || len(statements) != len(some) {
			return // the leases run out, and the next call finds the leader
		}
		for i, s := range some {
			if c.obey(s, &statements[i], node, sent); statements[i].Leader != 0 {
				s.mu.Lock()
				s.leader = statements[i].Leader
				s.mu.Unlock()
			}
		}
	}
}

// Resign stops answering from the cache, and tells the leaders, so that no change waits for the leases of a node that stops.
func (c *Cache) Resign() {
	c.resigned.Store(true)
	recent := int64(c.sched.Now() - cf.TokenLease)
	leased, told := c.byLeader(func(s *session) bool { return s.until.Load() > recent }), c.sched.NewSignal()
	nodes := slices.Sorted(maps.Keys(leased))
	if c.tasks.Go(func() {
		sched.Each(c.sched, len(nodes), func(i int) { c.renew(nodes[i], leased[nodes[i]], true) })
		told.Notify()
	}) {
		told.WaitFor(leaveWait)
	}
}
