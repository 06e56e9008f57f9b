package testbed

import "regexp"

var sentByService = regexp.MustCompile(`direction="sent",service="([^"]*)"`)

// Sent returns by service the fabric messages, calls and replies too, that all nodes have sent.
// Asking can itself cause a few of service stripes, by which a node learns the space of the volumes.
func (c *Cluster) Sent() (map[string]float64, error) {
	sent := map[string]float64{}
	for _, n := range c.Nodes {
		err := n.eachSeries("sheaf_fabric_service_messages_total", func(labels string, count float64) error {
			if match := sentByService.FindStringSubmatch(labels); match != nil {
				sent[match[1]] += count
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return sent, nil
}
