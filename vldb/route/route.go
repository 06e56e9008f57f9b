// Package route sends operations to the leaders of members, and cuts I/O into stripes.
//
// It remembers who led each member last, but that is only a hint: a copy answers
// only under its lease, so a stale hint costs a hop and never gives a wrong answer.
// Every operation can be sent again, changes by their cf.RequestID.
package route

import (
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// The pauses between attempts while a member has no leader.
const (
	firstPause = time.Millisecond
	MaxPause   = 50 * time.Millisecond
)

// Router is safe for concurrent use.
type Router struct {
	fabric cf.Fabric
	sched  sched.Scheduler
	// leaders is indexed by a hash of the member. A collision only spoils a hint.
	leaders [1 << 14]atomic.Uint64
	layouts layouts
	usages  usages
	quotas  recentQuotas
}

// New returns a router that knows no leaders yet.
func New(fabric cf.Fabric, s sched.Scheduler) *Router { return &Router{fabric: fabric, sched: s} }

func (r *Router) hint(id cf.MemberID) *atomic.Uint64 {
	return &r.leaders[uint64(id)*0x9e3779b97f4a7c15>>50]
}

// Try runs op on the member's leader. It asks each copy at most once, and returns
// an error that wraps cf.ErrUnavailable if none leads.
func (r *Router) Try(member *vldb.Member, op func(cf.Blade) error) (err error) {
	nodes, hint := member.Holders(), r.hint(member.ID)
	known := cf.NodeID(hint.Load())
	next := max(slices.Index(nodes, known), 0)
	for asked := 0; asked != 1<<len(nodes)-1; {
		for asked&(1<<next) != 0 {
			next = (next + 1) % len(nodes)
		}
		asked |= 1 << next
		var blade cf.Blade
		if blade, err = r.fabric.Blade(nodes[next]); err == nil {
			err = op(blade)
		}
		if err == nil || !errors.Is(err, cf.ErrUnavailable) {
			if nodes[next] != known {
				hint.Store(uint64(nodes[next]))
			}
			return err
		}
		if leader, told := errors.AsType[cf.Redirect](err); told && slices.Contains(nodes, cf.NodeID(leader)) {
			next = slices.Index(nodes, cf.NodeID(leader))
		}
	}
	return err
}

// Persist repeats an attempt while it fails with cf.ErrUnavailable, until patience
// runs out or abandoned, which may be nil, is closed.
func (r *Router) Persist(patience time.Duration, abandoned <-chan struct{}, attempt func() error) error {
	deadline := r.sched.Now() + patience
	for pause := firstPause; ; pause = min(2*pause, MaxPause) {
		err := attempt()
		if err == nil || !errors.Is(err, cf.ErrUnavailable) || r.sched.Now() >= deadline {
			return err
		}
		select {
		case <-abandoned:
			return err
		default:
			r.sched.Sleep(pause)
		}
	}
}

// Usage returns the space of a whole volume. Unless parts is nil, it receives that of each member.
func (r *Router) Usage(v *vldb.Volume, parts *[]cf.Usage) (cf.Usage, error) {
	each, failures := make([]cf.Usage, len(v.Members)), make([]error, len(v.Members))
	sched.Each(r.sched, len(v.Members), func(i int) {
		m := &v.Members[i]
		failures[i] = r.Try(m, func(b cf.Blade) error { return b.Usage(&cf.Call{Member: m.ID}, &each[i]) })
	})
	if parts != nil {
		*parts = each
	}
	total := cf.Usage{Size: v.Size}
	for i, part := range each {
		if failures[i] != nil {
			return cf.Usage{}, failures[i]
		}
		total.Used, total.Files = total.Used+part.Used, total.Files+part.Files
		total.Free = min(total.Free+part.Free/sharers(v, &v.Members[i]), v.Size)
	}
	total.Free = min(total.Free, v.Size-min(total.Used, v.Size))
	total.FreeFiles = total.Free / cf.InodeBytes
	return total, nil
}

// sharers returns the most members of a volume that count the free space of one of m's nodes.
func sharers(v *vldb.Volume, m *vldb.Member) (most uint64) {
	for _, node := range m.Copies {
		var n uint64
		for i := range v.Members {
			if slices.Contains(v.Members[i].Copies, node) {
				n++
			}
		}
		most = max(most, n)
	}
	return most
}
