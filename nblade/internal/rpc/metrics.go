package rpc

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/nblade/internal/fair"
)

// bound names a limit in the metrics.
type bound uint8

const (
	boundConnections bound = iota
	boundClientConnections
	boundRecordSize
	boundReplySize
	boundStall
	boundDatagramRate
	boundAdvances
	boundCount
)

var boundLabels = [boundCount]string{
	boundConnections:       "connections",
	boundClientConnections: "client_connections",
	boundRecordSize:        "record_size",
	boundReplySize:         "reply_size",
	boundStall:             "stall",
	boundDatagramRate:      "udp_rate",
	boundAdvances:          "limit_advances",
}

// metrics holds counters with their labels resolved, so that counting is one
// atomic add. No label comes from the network.
type metrics struct {
	calls             *prometheus.CounterVec
	waits             *prometheus.CounterVec
	refused           [reasonCount]prometheus.Counter
	notCalls, dropped prometheus.Counter
	bounds            [boundCount]prometheus.Counter
	received, sent    prometheus.Counter
	connections       prometheus.Gauge
	turnWaits         prometheus.Counter

	all []prometheus.Collector
}

func newMetrics() *metrics {
	m := new(metrics)
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		vec := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
		m.all = append(m.all, vec)
		return vec
	}
	m.calls = counters("sheaf_rpc_calls_total", "Calls received.", "program", "version", "procedure")
	m.waits = counters("sheaf_rpc_waits_total", "Times that a connection was not read because a budget was spent.", "budget")

	errs := counters("sheaf_rpc_errors_total", "Messages that got an RPC error or no reply.", "error")
	for r := notRefused + 1; r < reasonCount; r++ {
		m.refused[r] = errs.WithLabelValues(reasons[r].label)
	}
	m.notCalls, m.dropped = errs.WithLabelValues("not_a_call"), errs.WithLabelValues("dropped")

	refusals := counters("sheaf_rpc_refusals_total", "Connections closed and replies withheld to keep a bound.", "bound")
	for b, label := range boundLabels {
		m.bounds[b] = refusals.WithLabelValues(label)
	}

	bytes := counters("sheaf_rpc_bytes_total", "Bytes of calls and replies.", "direction")
	m.received, m.sent = bytes.WithLabelValues("received"), bytes.WithLabelValues("sent")

	m.connections = prometheus.NewGauge(prometheus.GaugeOpts{Name: "sheaf_rpc_connections", Help: "Open TCP connections."})
	m.all = append(m.all, m.connections)
	return m
}

// watch reports how much of a budget is in use, and returns its counter of waits.
func (m *metrics) watch(name string, held func() int) prometheus.Counter {
	m.all = append(m.all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name:        "sheaf_rpc_budget_used",
		Help:        "How much of a budget all connections hold.",
		ConstLabels: prometheus.Labels{"budget": name},
	}, func() float64 { return float64(held()) }))
	return m.waits.WithLabelValues(name)
}

func (m *metrics) watchFairness(q *fair.Queue) {
	m.turnWaits = prometheus.NewCounter(prometheus.CounterOpts{
		Name: "sheaf_fair_waits_total", Help: "Times that a heavy client's call waited for the sake of a light client.",
	})
	m.all = append(m.all, m.turnWaits,
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "sheaf_fair_restrained_clients", Help: "Heavy clients whose calls under way are bounded."},
			func() float64 { clients, _ := q.Restrained(); return float64(clients) }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "sheaf_fair_allowance", Help: "That bound, in calls. Each 64 KiB counts as one more."},
			func() float64 { _, allowance := q.Restrained(); return float64(allowance) }))
}
