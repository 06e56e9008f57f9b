package dblade

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/pcpi"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// metrics is a prometheus.Collector that reads the aggregate once for each scrape.
type metrics struct {
	blade                *Blade
	flushes, checkpoints prometheus.Histogram
	held, markers        prometheus.Histogram
	brokenHolds          prometheus.Counter
	figures              []figure
}

type figure struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(*Blade, *wafl.Stats) uint64
}

func newMetrics() *metrics {
	histogram := func(name, help string, shortest time.Duration, buckets int) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(shortest.Seconds(), 2, buckets),
		})
	}
	hold := func(name, help string) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: name, Help: help, Buckets: []float64{.001, .002, .003, .004, .006, .008, .01, .0125, .015, .02, .03, .05, .1, .25, .5, 1, 2.5},
		})
	}
	m := &metrics{
		flushes:     histogram("sheaf_log_flush_seconds", "Time to write and flush one frame of the log, with its large writes.", 50*time.Microsecond, 18),
		checkpoints: histogram("sheaf_consistency_point_seconds", "Time to take a consistency point.", time.Millisecond, 17),
		held:        hold("sheaf_snapshot_held_seconds", "Time that a change waited at the markers of a snapshot."),
		markers:     hold("sheaf_snapshot_marker_seconds", "Time from a member's first marker to its release."),
		brokenHolds: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "sheaf_snapshot_holds_broken_total", Help: "Times that markers ended without a release, which fails their attempt.",
		}),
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
	add(gauge, "sheaf_aggregate_replies_bytes", "Blocks in use for the replies that are kept for retransmissions.",
		func(b *Blade, _ *wafl.Stats) (bytes uint64) {
			for _, r := range b.allReplicas() {
				bytes += r.member().ReplyBytes()
			}
			return bytes
		})
	add(gauge, "sheaf_cache_size_bytes", "Blocks that fit in the cache.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.agg.CacheStats().Size })
	add(counter, "sheaf_cache_hits_total", "Uses of a block that needed no read of the disk.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.agg.CacheStats().Hits })
	add(counter, "sheaf_cache_misses_total", "Blocks that were read from the disk into the cache, on demand or ahead.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.agg.CacheStats().Misses })
	add(gauge, "sheaf_cache_used_bytes", "Blocks in the cache.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Cached })
	add(gauge, "sheaf_cache_dirty_bytes", "Blocks that wait for a consistency point.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Dirty })
	add(gauge, "sheaf_log_used_bytes", "Log that a restart would replay.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.LogUsed })
	add(counter, "sheaf_log_written_bytes_total", "Bytes written to the log.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.Logged })
	add(counter, "sheaf_log_entries_total", "Entries that the copies on this node have logged.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.store.Entries.Load() })
	add(counter, "sheaf_log_entry_bytes_total", "Bytes of those entries: their commands and their data.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.store.EntryBytes.Load() })
	add(counter, "sheaf_member_operations_total", "Operations that the members led by this node have answered, for N-blades and for other members.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.served.Load() })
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
	add(counter, "sheaf_blocks_repaired_total", "Damaged blocks that were written again from another copy.",
		func(_ *Blade, s *wafl.Stats) uint64 { return s.MendedBlocks })
	add(counter, "sheaf_copies_rebuilt_total", "Damaged copies that were fetched again whole.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.rebuilds.Load() })
	add(counter, "sheaf_catch_up_received_bytes_total", "Bytes fetched by copies that the log could not bring up to date.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.revive.Received.Load() })
	add(counter, "sheaf_catch_up_sent_bytes_total", "Bytes sent to such copies.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.revive.Sent.Load() })
	add(counter, "sheaf_member_elections_won_total", "Times that this node became the leader of a member.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.driver.Elections() })
	add(counter, "sheaf_claims_granted_total", "Locks, reservations and delegations that were granted.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.claims.Granted.Load() })
	add(counter, "sheaf_claims_denied_total", "Locks and reservations that were denied.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.claims.Denied.Load() })
	add(counter, "sheaf_claims_dropped_total", "Claims that ended without a release: their holder was gone, or they were revoked or broken.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.claims.Dropped.Load() })
	add(counter, "sheaf_files_recalled_total", "Files whose delegations were recalled.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.claims.Recalls.Load() })
	add(counter, "sheaf_claims_deferred_total", "Reservations and deletions that waited because the opens of some client were unknown.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.claims.Deferred.Load() })
	add(counter, "sheaf_orphans_freed_total", "Files that were freed later than their last name was removed.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.claims.OrphansFreed.Load() })
	add(counter, "sheaf_spans_committed_total", "Operations on several members that this node led to their commit.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.spans.Committed.Load() })
	add(counter, "sheaf_spans_retried_total", "Attempts at such operations that started again because their files had changed.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.spans.Retried.Load() })
	add(counter, "sheaf_spans_undone_total", "Shares of such operations that were rolled back.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.spans.Undone.Load() })
	add(counter, "sheaf_spans_recovered_total", "Shares that their lead did not release, and that were kept or rolled back after a question.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.spans.Recovered.Load() })
	add(counter, "sheaf_epoch_turns_total", "Turns that this node took as a coordinator of epochs.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.spans.Turns.Load() })
	add(counter, "sheaf_directory_handovers_total", "Steps in which a directory that splits gave names to another member.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.spans.Handovers.Load() })
	add(gauge, "sheaf_aggregate_spans_bytes", "Blocks in use for undo records, and for records whose epoch is not purged yet.",
		func(b *Blade, _ *wafl.Stats) (bytes uint64) {
			for _, r := range b.allReplicas() {
				bytes += r.member().SpanBytes()
			}
			return bytes
		})
	addTokenMetrics(add)
	addQuotaMetrics(add)
	add(gauge, "sheaf_members_held", "Members with a copy on this node.", copiesThat(func(*Blade, cf.CopyStatus) bool { return true }))
	add(gauge, "sheaf_members_led", "Members that this node leads.", copiesThat(func(b *Blade, s cf.CopyStatus) bool { return s.Leader == b.config.Node }))
	add(gauge, "sheaf_members_catching_up", "Copies on this node that are being fetched or repaired.", copiesThat(func(_ *Blade, s cf.CopyStatus) bool { return s.CatchingUp }))
	add(gauge, "sheaf_members_stopped", "Copies on this node that have stopped.", copiesThat(func(_ *Blade, s cf.CopyStatus) bool { return s.Fault != "" }))
	return m
}

func countErrors(err error) uint64 {
	if err != nil {
		return 1
	}
	return 0
}

func copiesThat(match func(*Blade, cf.CopyStatus) bool) func(*Blade, *wafl.Stats) uint64 {
	return func(b *Blade, _ *wafl.Stats) (n uint64) {
		for _, r := range b.allReplicas() {
			if match(b, r.status()) {
				n++
			}
		}
		return n
	}
}

func observer(h prometheus.Histogram) func(time.Duration) {
	return func(d time.Duration) { h.Observe(d.Seconds()) }
}

func (m *metrics) holds() pcpi.Observer {
	return pcpi.Observer{Waited: observer(m.held), Stood: observer(m.markers), Broken: m.brokenHolds.Inc}
}

// Describe implements prometheus.Collector.
func (m *metrics) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(m, out) }

// Collect implements prometheus.Collector.
func (m *metrics) Collect(out chan<- prometheus.Metric) {
	for _, metric := range []prometheus.Metric{m.flushes, m.checkpoints, m.held, m.markers, m.brokenHolds} {
		out <- metric
	}
	stats := m.blade.agg.Stats()
	for _, f := range m.figures {
		out <- prometheus.MustNewConstMetric(f.desc, f.kind, float64(f.value(m.blade, &stats)))
	}
}
