package gossip

import "github.com/prometheus/client_golang/prometheus"

var (
	membersDesc = prometheus.NewDesc("sheaf_gossip_members", "Nodes that the gossip has heard of.", []string{"state"}, nil)
	healthDesc  = prometheus.NewDesc("sheaf_gossip_health_score", "Zero while this node's probes are answered in time.", nil, nil)
)

type collector struct{ g *Gossip }

func (collector) Describe(out chan<- *prometheus.Desc) {
	out <- membersDesc
	out <- healthDesc
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	counts := map[State]float64{Alive: 0, Left: 0, Failed: 0}
	for _, m := range c.g.Members() {
		counts[m.State]++
	}
	for state, count := range counts {
		out <- prometheus.MustNewConstMetric(membersDesc, prometheus.GaugeValue, count, string(state))
	}
	out <- prometheus.MustNewConstMetric(healthDesc, prometheus.GaugeValue, float64(c.g.serf.Memberlist().GetHealthScore()))
}
