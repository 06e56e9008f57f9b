package vod

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/vldb"
)

// maxMapAge is how long a node reports from its map without word from a leader.
const maxMapAge = 5 * time.Second

var (
	unfinishedJobs = prometheus.NewDesc("sheaf_jobs_unfinished", "The jobs that are queued or running.", []string{"kind"}, nil)
	snapshotCount  = prometheus.NewDesc("sheaf_volume_snapshots", "The snapshots of the volume.", []string{"volume"}, nil)
	newestSnapshot = prometheus.NewDesc("sheaf_volume_newest_snapshot_timestamp_seconds",
		"When the volume's newest snapshot was taken. Absent if it has none.", []string{"volume"}, nil)
	oldestSnapshot = prometheus.NewDesc("sheaf_volume_oldest_snapshot_timestamp_seconds",
		"When the volume's oldest snapshot was taken. Absent if it has none.", []string{"volume"}, nil)
	scheduleFailures = prometheus.NewDesc("sheaf_volume_schedule_failures",
		"The runs of the schedule that have failed since the last that did not.", []string{"volume", "schedule"}, nil)
)

// metrics reads the map at each scrape, so a volume that is gone leaves no series behind.
type metrics struct {
	source  vldb.Source
	replica Replica
	ended   *prometheus.CounterVec
}

func newMetrics(source vldb.Source, replica Replica, registry prometheus.Registerer) *metrics {
	m := &metrics{
		source: source, replica: replica,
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
	out <- oldestSnapshot
	out <- scheduleFailures
}

func (c *metrics) Collect(out chan<- prometheus.Metric) {
	if !c.replica.InTouch(maxMapAge) {
		return // its old map would contradict the other nodes
	}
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
		if v.State != vldb.Online {
			continue
		}
		out <- prometheus.MustNewConstMetric(snapshotCount, prometheus.GaugeValue, float64(len(v.Snapshots)), v.Name)
		if n := len(v.Snapshots); n > 0 {
			out <- prometheus.MustNewConstMetric(newestSnapshot, prometheus.GaugeValue, float64(v.Snapshots[n-1].Time)/1e9, v.Name)
			out <- prometheus.MustNewConstMetric(oldestSnapshot, prometheus.GaugeValue, float64(v.Snapshots[0].Time)/1e9, v.Name)
		}
	}
	for _, s := range m.Schedules {
		for _, volume := range m.VolumeNames(s.Volumes) {
			out <- prometheus.MustNewConstMetric(scheduleFailures, prometheus.GaugeValue, float64(s.Run.Failures), volume, s.Name)
		}
	}
}
