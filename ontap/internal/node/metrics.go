package node

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

// maxScrapes bounds the scrapes that are answered at once.
const maxScrapes = 4

// metricsHandler serves what needs no authentication.
func (n *Node) metricsHandler() http.Handler {
	n.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), capacity{n.Admin})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(n.metrics, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if !n.Admin.Status().Healthy {
			http.Error(w, "not healthy: run `sheaf cluster status` on the node", http.StatusServiceUnavailable)
			return
		}
		_, _ = w.Write([]byte("ok\n")) // the caller may have left
	})
	return mux
}

var (
	healthy     = prometheus.NewDesc("sheaf_healthy", "1 if the node, its disk and all members are well, else 0.", nil, nil)
	volumeSize  = volumeGauge("size_bytes", "The most that the volume may hold.")
	volumeUsed  = volumeGauge("used_bytes", "What the volume holds.")
	volumeFree  = volumeGauge("free_bytes", "What can still be written to the volume, also limited by its aggregate.")
	volumeFiles = volumeGauge("files", "The files and directories in the volume.")
)

func volumeGauge(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("sheaf_volume_"+name, help, []string{"volume"}, nil)
}

// capacity measures at each scrape, so a deleted or renamed volume leaves no series behind.
type capacity struct{ service *admin.Service }

func (capacity) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{healthy, volumeSize, volumeUsed, volumeFree, volumeFiles} {
		out <- d
	}
}

func (c capacity) Collect(out chan<- prometheus.Metric) {
	gauge := func(d *prometheus.Desc, n uint64, labels ...string) {
		out <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(n), labels...)
	}
	if c.service.Status().Healthy {
		gauge(healthy, 1)
	} else {
		gauge(healthy, 0)
	}
	for _, v := range c.service.DB.Map().Volumes {
		gauge(volumeSize, v.Size, v.Name)
		if usage, err := c.service.VOD.Usage(v.ID); err == nil {
			gauge(volumeUsed, usage.Used, v.Name)
			gauge(volumeFree, usage.Free, v.Name)
			gauge(volumeFiles, usage.Files, v.Name)
		}
	}
}
