package dblade

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// metrics is a prometheus.Collector that reads the aggregate once for each scrape.
type metrics struct {
	blade                *Blade
	flushes, checkpoints prometheus.Histogram
	figures              []figure
}

type figure struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(*Blade, *wafl.Stats) uint64
}

func newMetrics() *metrics {
	histogram := func(name, help string, shortest time.Duration) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(shortest.Seconds(), 2, 14),
		})
	}
	m := &metrics{
		flushes:     histogram("sheaf_log_flush_seconds", "Time to write and flush one frame of the log, with its large writes.", 50*time.Microsecond),
		checkpoints: histogram("sheaf_consistency_point_seconds", "Time to take a consistency point.", time.Millisecond),
	}
	add := func(kind prometheus.ValueType, name, help string, value func(*Blade, *wafl.Stats) uint64) {
		m.figures = append(m.figures, figure{prometheus.NewDesc(name, help, nil, nil), kind, value})
	}
	const gauge, counter = prometheus.GaugeValue, prometheus.CounterValue
	add(gauge, "sheaf_aggregate_size_bytes", "Size of the aggregate, with the room that it can grow into.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Size })
	add(gauge, "sheaf_aggregate_used_bytes", "Blocks in use.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Used })
	add(gauge, "sheaf_aggregate_free_bytes", "Space left for clients, without the reserve.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Free })
	add(gauge, "sheaf_aggregate_queued_deletes", "Parts of deleted files whose blocks are not free yet.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.QueuedDeletes })
	add(gauge, "sheaf_cache_used_bytes", "Blocks in the cache.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Cached })
	add(gauge, "sheaf_cache_dirty_bytes", "Blocks that wait for a consistency point.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Dirty })
	add(gauge, "sheaf_log_used_bytes", "Log that a restart would replay.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.LogUsed })
	add(counter, "sheaf_log_written_bytes_total", "Bytes written to the log.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Logged })
	add(counter, "sheaf_disk_read_bytes_total", "Bytes read from the disk.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Read })
	add(counter, "sheaf_disk_written_bytes_total", "Bytes written to the disk, log included.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Written })
	add(counter, "sheaf_disk_damaged_reads_total", "Reads of a block that was unreadable or failed its checksum.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.DamagedBlocks })
	add(counter, "sheaf_io_errors_total", "Operations answered with an I/O error.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.errors.total.Load() })
	add(gauge, "sheaf_disk_out_of_service", "1 after a write or flush has failed.",
		func(b *Blade, _ *wafl.Stats) uint64 { return countErrors(b.agg.Fault()) })
	add(gauge, "sheaf_members_stopped", "Members that do not serve.", (*Blade).stoppedMembers)
	return m
}

func countErrors(err error) uint64 {
	if err != nil {
		return 1
	}
	return 0
}

func (b *Blade) stoppedMembers(*wafl.Stats) (n uint64) {
	for _, m := range *b.members.Load() {
		n += countErrors(m.Err())
	}
	return n
}

func observer(h prometheus.Histogram) func(time.Duration) {
	return func(d time.Duration) { h.Observe(d.Seconds()) }
}

// Describe implements prometheus.Collector.
func (m *metrics) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(m, out) }

// Collect implements prometheus.Collector.
func (m *metrics) Collect(out chan<- prometheus.Metric) {
	out <- m.flushes
	out <- m.checkpoints
	stats := m.blade.agg.Stats()
	for _, f := range m.figures {
		out <- prometheus.MustNewConstMetric(f.desc, f.kind, float64(f.value(m.blade, &stats)))
	}
}
