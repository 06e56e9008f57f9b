package node

import (
	"net/http"
	"runtime"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	dto "github.com/prometheus/client_model/go"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/exporter"
)

// maxScrapes bounds the scrapes that are answered at once.
const maxScrapes = 4

// serveMetrics serves what needs no authentication. It does so from before the node
// has found the others until after it has stopped serving clients.
func (n *Node) serveMetrics() error {
	remembered, err := n.dir.Ports()
	if err != nil {
		return err
	}
	listeners, port, err := n.listenTCP("metrics", n.settings.Node.Ports.Metrics, remembered.Metrics, config.StandardMetricsPort)
	if err != nil {
		return err
	}
	n.Admin.Host.Ports.Metrics = port
	n.metrics.MustRegister(exporter.New(func() *admin.Survey { return n.Admin.Survey(n.life) }, n.background.Go))
	routes := openRoutes(n.allMetrics(), n.health, n.readiness)
	for _, l := range listeners {
		n.serveHTTP(shareFairly(l), routes, scrapeTimeout)
	}
	return nil
}

func openRoutes(metrics prometheus.Gatherer, health, readiness func() error) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.Handle("GET /healthz", probe(health))
	mux.Handle("GET /readyz", probe(readiness))
	return mux
}

func (n *Node) allMetrics() prometheus.Gatherer {
	return prometheus.Gatherers{n.processMetrics(), prometheus.GathererFunc(n.gatherParts)}
}

// processMetrics are those that a node has at any time.
func (n *Node) processMetrics() prometheus.Gatherer {
	passes := func(name, help string, check func() error) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return exporter.OneIf(check() == nil) })
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		passes("sheaf_healthy", "1 unless this node has a fault that lasts until it is restarted, as /healthz.", n.health),
		passes("sheaf_ready", "1 if this node serves clients now, as /readyz.", n.readiness),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "sheaf_build_info", Help: "Always 1. Its labels say which release this node runs.",
			ConstLabels: prometheus.Labels{"version": admin.Version(), "goversion": runtime.Version()},
		}, func() float64 { return 1 }),
	)
	return registry
}

func (n *Node) gatherParts() ([]*dto.MetricFamily, error) {
	if !n.whole() {
		return nil, nil
	}
	return n.metrics.Gather()
}
