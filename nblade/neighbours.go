package nblade

import (
	"context"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/fair"
)

const (
	askAllowance     cf.Method[fair.Query, fair.Answer] = "fair.allowance"
	allowanceTimeout                                    = time.Second
)

// Neighbours lets an N-blade restrain a flood for the sake of another's clients. The zero value has none.
type Neighbours struct {
	Control *cf.Control
	Others  func() []cf.NodeID // the N-blades that are up
}

func (n Neighbours) connect(q *fair.Queue) {
	if n.Control == nil {
		return
	}
	askAllowance.Handle(n.Control, func(_ context.Context, from cf.NodeID, query fair.Query) (fair.Answer, error) {
		return q.Queried(from, query, time.Now()), nil
	})
	q.Consult(&consulting{Neighbours: n, queue: q})
}

// consulting implements fair.Neighbours.
type consulting struct {
	Neighbours
	queue    *fair.Queue
	underWay sync.Map // of node ids: each gets one query at a time
}

func (c *consulting) All() []cf.NodeID { return c.Others() }

func (c *consulting) Ask(node cf.NodeID, query fair.Query) {
	if _, busy := c.underWay.LoadOrStore(node, true); busy {
		return
	}
	go func() {
		defer c.underWay.Delete(node)
		if answer, err := askAllowance.Ask(context.Background(), c.Control, node, allowanceTimeout, query); err == nil {
			c.queue.Answered(node, answer, time.Now())
		}
	}()
}
