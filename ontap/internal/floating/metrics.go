package floating

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"
)

var (
	heldDesc       = prometheus.NewDesc("sheaf_floating_held", "1 if this node has the floating address, else 0.", []string{"address"}, nil)
	servedDesc     = prometheus.NewDesc("sheaf_floating_served", "1 if some node is known to serve the floating address, else 0.", []string{"address"}, nil)
	rememberedDesc = prometheus.NewDesc("sheaf_floating_connections", "Connections to floating addresses that this node knows of, on any node.", nil, nil)
)

// metrics reads the gauges at each scrape, so a removed address leaves no series behind.
type metrics struct {
	service *Service
	moves   *prometheus.CounterVec
	tickles prometheus.Counter
}

func newMetrics(s *Service) *metrics {
	m := &metrics{
		service: s,
		moves: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sheaf_floating_moves_total", Help: "Floating addresses that this node reassigned while it led the volume database.",
		}, []string{"cause"}),
		tickles: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "sheaf_floating_tickles_total", Help: "TCP ACKs sent to make clients reconnect.",
		}),
	}
	for _, c := range []cause{causeVacant, causeSilent, causeLeaving, causeUnfit, causeBalance} {
		m.moves.WithLabelValues(string(c))
	}
	return m
}

func (m *metrics) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{heldDesc, servedDesc, rememberedDesc} {
		out <- d
	}
	m.moves.Describe(out)
	m.tickles.Describe(out)
}

func (m *metrics) Collect(out chan<- prometheus.Metric) {
	v := m.service.view.Load()
	for _, s := range m.service.Status() {
		addr := s.Prefix.Addr()
		out <- flag(heldDesc, slices.Contains(v.held, addr), addr.String())
		out <- flag(servedDesc, s.Served, addr.String())
	}
	out <- prometheus.MustNewConstMetric(rememberedDesc, prometheus.GaugeValue, float64(v.remembered))
	m.moves.Collect(out)
	m.tickles.Collect(out)
}

func flag(d *prometheus.Desc, set bool, label string) prometheus.Metric {
	value := 0.0
	if set {
		value = 1
	}
	return prometheus.MustNewConstMetric(d, prometheus.GaugeValue, value, label)
}
