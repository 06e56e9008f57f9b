package testbed

import (
	"slices"
	"strings"
)

// Sent returns the fabric messages of some services, calls and replies too, that all nodes have sent.
func (c *Cluster) Sent(services ...string) (sum float64, err error) {
	for _, n := range c.Nodes {
		err := n.eachSeries("sheaf_fabric_service_messages_total", func(labels string, count float64) error {
			named := slices.ContainsFunc(services, func(s string) bool { return strings.Contains(labels, `service="`+s+`"`) })
			if named && strings.Contains(labels, `direction="sent"`) {
				sum += count
			}
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	return sum, nil
}
