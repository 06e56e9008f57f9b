package consensus

import (
	"cmp"
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/tracker"

	"github.com/sheafnas/sheaf/cf"
)

const defaultWindow = 48 << 20

// window is the memory of a driver's applied entries. A majority alone would
// outrun the slowest follower and push it out of the window, so proposals wait
// while followers that keep moving lack half of it.
type window struct {
	limit   int
	kept    int
	lagging int
}

func (g *Group) mustWaitForFollower() bool {
	w := &g.driver.window
	return w.lagging > w.limit/2 && g.lag > w.limit/64
}

func (g *Group) setLag(bytes int) {
	g.driver.window.lagging += bytes - g.lag
	g.lag = bytes
}

// trim forgets the applied entries up to an index.
func (g *Group) trim(through uint64) {
	g.driver.window.kept -= g.tail.drop(min(through, g.tail.applied.Index))
}

// noteProgress reads how far a leader's followers are.
func (g *Group) noteProgress() {
	if !g.leading {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	v := &g.view
	if len(v.followers) == 0 {
		g.setLag(0)
		return
	}
	now, last := g.driver.sched.Now(), g.tail.last()
	slowest, slowestMoving := last, last
	g.node.WithProgress(func(id uint64, _ raft.ProgressType, p tracker.Progress) {
		f := v.follower(cf.NodeID(id))
		if f == nil {
			return
		}
		if p.Match > f.match || p.Match >= last {
			f.moved = now
		}
		f.match, f.streaming, f.floor = p.Match, p.State == tracker.StateReplicate, 0
		if p.Next <= g.tail.floor.Index {
			f.floor = g.tail.floor.Index
		}
		slowest = min(slowest, f.match)
		if f.keepsUp(now) {
			slowestMoving = min(slowestMoving, f.match)
		}
	})
	v.trim = max(v.trim, min(slowest, g.tail.commit))
	g.setLag(g.tail.bytesAfter(slowestMoving))
}

// evict brings the window within its limit, at the cost of the followers that are away.
func (d *Driver) evict() {
	w := &d.window
	if w.kept <= w.limit {
		return
	}
	spare := func(g *Group) int { return g.tail.bytesAfter(0) - max(g.lag, g.tail.bytesAfter(g.tail.applied.Index)) }
	groups := slices.Clone(d.all())
	slices.SortStableFunc(groups, func(a, b *Group) int { return cmp.Compare(spare(b), spare(a)) })
	for _, g := range groups {
		for w.kept > w.limit-w.limit/8 && spare(g) > 0 {
			g.trim(g.tail.floor.Index + 1)
		}
	}
}
