package sim

import (
	"context"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/cache"
	"github.com/sheafnas/sheaf/tools/history"
	"github.com/sheafnas/sheaf/vldb/route"
)

// CacheBytes is the size of every simulated N-blade's cache.
const CacheBytes = 2 << 20

// startCache gives a node its router, over a cache as in an N-blade.
func (c *Cluster) startCache(n *Node, fabric *cf.Switch) {
	var err error
	if n.Cache, err = cache.New(cache.Config{Node: n.ID, Bytes: CacheBytes, Volumes: n, Fabric: fabric, Scheduler: n.Process}); err != nil {
		panic(err)
	}
	n.Router = route.New(n.Cache, n.Process)
	n.Metrics.MustRegister(n.Cache)
	fabric.AttachGrantee(watchedCache{n.Cache, c, n})
}

// watchedCache is a cache as the fabric offers it.
type watchedCache struct {
	*cache.Cache
	cluster *Cluster
	node    *Node
}

func (w watchedCache) Recall(ctx context.Context, statement cf.Statement) (cf.Receipt, error) {
	if tamper := w.cluster.TamperWithRecalls; tamper != nil {
		return tamper(w.node, statement)
	}
	return w.Cache.Recall(ctx, statement)
}

// forgeReceipt is a Cluster.TamperWithRecalls that obeys nothing.
func forgeReceipt(n *Node, s cf.Statement) (cf.Receipt, error) {
	return cf.Receipt{Member: s.Member, Node: n.ID, Standing: s.Standing}, nil
}

// Watch is a client that only reads, and asks the same thing several times of one node, so that it would see a stale cache.
func (w *Workload) Watch(number int, end time.Duration) {
	kinds := []history.Kind{history.Read, history.Read, history.GetAttr, history.Lookup}
	for cl := w.NewClient(number); w.Now() < end; {
		if w.Chance(0.1) {
			cl.Prefer(w.Nodes[w.Rand.IntN(len(w.Nodes))])
		}
		kind, slot := kinds[w.Rand.IntN(len(kinds))], w.Rand.IntN(len(cells))
		for range 8 {
			w.do(number, cl, kind, slot)
			w.Outside.Sleep(w.Between(0, 20*time.Millisecond))
		}
	}
}
