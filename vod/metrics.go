package vod

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/vldb"
)

var (
	unfinishedJobs = prometheus.NewDesc("sheaf_jobs_unfinished", "The jobs that are queued or running.", []string{"kind"}, nil)
	snapshotCount  = prometheus.NewDesc("sheaf_volume_snapshots", "The snapshots of the volume.", []string{"volume"}, nil)
	newestSnapshot = prometheus.NewDesc("sheaf_volume_newest_snapshot_timestamp_seconds",
		"When the volume's newest snapshot was taken. Absent if it has none.", []string{"volume"}, nil)
)

// metrics reads the map at each scrape, so a volume that is gone leaves no series behind.
type metrics struct {
	source vldb.Source
	ended  *prometheus.CounterVec
}

func newMetrics(source vldb.Source, registry prometheus.Registerer) *metrics {
	m := &metrics{
		source: source,
		ended: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sheaf_jobs_ended_total", Help: "The cluster's jobs that this node has seen end.",
		}, []string{"kind", "outcome"}),
	}
	for kind := range works {
		for _, outcome := range []vldb.JobState{vldb.Done, vldb.Failed, vldb.Cancelled} {
			m.ended.WithLabelValues(string(kind), string(outcome)) // so that the first failure is an increase
		}
	}
	if registry != nil {
		registry.MustRegister(m, m.ended)
	}
	return m
}

func (*metrics) Describe(out chan<- *prometheus.Desc) {
	out <- unfinishedJobs
	out <- snapshotCount
	out <- newestSnapshot
}

func (c *metrics) Collect(out chan<- prometheus.Metric) {
	m, unfinished := c.source.Map(), map[vldb.JobKind]float64{vldb.NodeDrain: 0}
	for kind := range works {
		unfinished[kind] = 0
	}
	for _, j := range m.Jobs {
		unfinished[j.Kind]++
	}
	for kind, n := range unfinished {
		out <- prometheus.MustNewConstMetric(unfinishedJobs, prometheus.GaugeValue, n, string(kind))
	}
	for _, v := range m.Volumes {
		out <- prometheus.MustNewConstMetric(snapshotCount, prometheus.GaugeValue, float64(len(v.Snapshots)), v.Name)
		if n := len(v.Snapshots); n > 0 {
			out <- prometheus.MustNewConstMetric(newestSnapshot, prometheus.GaugeValue, float64(v.Snapshots[n-1].Time)/1e9, v.Name)
		}
	}
}
