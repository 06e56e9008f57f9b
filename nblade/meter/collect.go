package meter

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// Labels that no volume can have as its name.
const (
	NoVolume     = "(none)"  // of calls such as EXCHANGE_ID, and those with a bad handle
	OtherVolumes = "(other)" // of those past MaxVolumes
)

var (
	durations = prometheus.NewDesc("sheaf_nfs_request_duration_seconds",
		"The time from a call's arrival until its reply is ready to leave. A COMPOUND is named by its main operation.",
		[]string{"protocol", "operation", "volume"}, nil)
	failures = prometheus.NewDesc("sheaf_nfs_errors_total",
		"Calls that failed or were put off, apart from ordinary answers such as NOENT.",
		[]string{"protocol", "operation", "volume"}, nil)
	traffic = prometheus.NewDesc("sheaf_nfs_bytes_total",
		"Bytes of files that clients have read and written.",
		[]string{"volume", "direction"}, nil)
)

// Describe implements prometheus.Collector.
func (*Meter) Describe(out chan<- *prometheus.Desc) {
	out <- durations
	out <- failures
	out <- traffic
}

// Collect implements prometheus.Collector. Volumes get their names here, so series follow a renaming.
func (m *Meter) Collect(out chan<- prometheus.Metric) {
	m.mu.Lock()
	known := m.volumes.Map()
	entries, operations := m.prune(known).entries, m.operations
	m.mu.Unlock()
	for _, e := range entries {
		if e.volume != m.none && e.volume != m.other {
			e.volume.collect(out, operations, known.Volume(e.id).Name)
		}
	}
	m.none.collect(out, operations, NoVolume)
	m.other.collect(out, operations, OtherVolumes)
}

func (v *volume) collect(out chan<- prometheus.Metric, operations []Operation, name string) {
	var read, written uint64
	used := false
	for op, operation := range operations {
		s := v[op].Load()
		if s == nil {
			continue
		}
		sum := s.sum()
		used, read, written = true, read+sum.read, written+sum.written
		buckets, calls := make(map[float64]uint64, len(bounds)), uint64(0)
		for i, count := range sum.buckets {
			if calls += count; i < len(bounds) {
				buckets[bounds[i].Seconds()] = calls
			}
		}
		out <- prometheus.MustNewConstHistogram(durations, calls, sum.seconds, buckets, operation.Protocol, operation.Name, name)
		out <- prometheus.MustNewConstMetric(failures, prometheus.CounterValue, float64(sum.errors), operation.Protocol, operation.Name, name)
	}
	if used && name != NoVolume {
		out <- prometheus.MustNewConstMetric(traffic, prometheus.CounterValue, float64(read), name, "read")
		out <- prometheus.MustNewConstMetric(traffic, prometheus.CounterValue, float64(written), name, "write")
	}
}

type seriesSum struct {
	seconds               float64
	read, written, errors uint64
	buckets               [len(bounds) + 1]uint64
}

func (s series) sum() (sum seriesSum) {
	for i := range s {
		part := &s[i]
		sum.seconds += float64(part.nanoseconds.Load()) / float64(time.Second)
		sum.read += part.read.Load()
		sum.written += part.written.Load()
		sum.errors += part.errors.Load()
		for b := range part.buckets {
			sum.buckets[b] += part.buckets[b].Load()
		}
	}
	return sum
}
