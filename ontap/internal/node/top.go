package node

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/meter"
)

const askMeter cf.Method[meter.Query, *meter.Report] = "node.watch"

func (c cluster) Watch(ctx context.Context, node cf.NodeID, q meter.Query) (*meter.Report, error) {
	return askMeter.Ask(ctx, c.control, node, reportTimeout, q)
}

// startMeter offers the N-blade's meter to all nodes and returns it. It is nil if requests are not to be measured.
func (n *Node) startMeter() (m *meter.Meter) {
	if !n.settings.Metrics.NoRequests {
		m = meter.New(n.db)
	}
	askMeter.Handle(n.control, func(_ context.Context, _ cf.NodeID, q meter.Query) (*meter.Report, error) { return m.Watch(q) })
	return m
}
