package node

import (
	"context"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/nblade/limit"
)

const (
	tellNeeds cf.Method[limit.Report, struct{}] = "limits.report"
	// needsTimeout ends the wait for a node, by when the report would no longer count there.
	needsTimeout = time.Second
)

// startLimiter starts the N-blade's limiter, and connects it to those of the other nodes.
func (n *Node) startLimiter() *limit.Limiter {
	var underWay sync.Map // of node ids: each gets one report at a time
	tell := func(report limit.Report) {
		for _, node := range n.otherNBlades() {
			if _, busy := underWay.LoadOrStore(node, true); !busy {
				go func() {
					defer underWay.Delete(node)
					_, _ = tellNeeds.Ask(n.life, n.control, node, needsTimeout, report) // the next makes up for it
				}()
			}
		}
	}
	l := limit.New(limit.Config{Volumes: n.db, Scheduler: sched.System{}, Tell: tell})
	tellNeeds.Handle(n.control, func(_ context.Context, from cf.NodeID, report limit.Report) (struct{}, error) {
		l.Hear(from, report)
		return struct{}{}, nil
	})
	l.Start()
	n.limiter, n.closers = l, append(n.closers, func() error { l.Close(); return nil })
	return l
}

// otherNBlades returns those that are up.
func (n *Node) otherNBlades() (others []cf.NodeID) {
	for _, node := range n.db.Map().Nodes {
		if node.ID != n.id && node.Role.HasNBlade() && n.members.Up(node.ID) {
			others = append(others, node.ID)
		}
	}
	return others
}
