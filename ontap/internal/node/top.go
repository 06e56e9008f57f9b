package node

import "github.com/sheafnas/sheaf/nblade/meter"

// startMeter returns the N-blade's meter, or nil if requests are not to be measured.
func (n *Node) startMeter() *meter.Meter {
	if n.settings.Metrics.NoRequests {
		return nil
	}
	return meter.New(n.db)
}
