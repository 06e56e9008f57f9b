package transport

import (
	"strconv"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

// counters belongs to one peer.
type counters struct {
	sent, received    atomic.Uint64 // bytes
	calls, failed     atomic.Uint64
	served            atomic.Uint64
	messages, dropped atomic.Uint64
	sessions          atomic.Uint64
}

type peerMetric struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(*peer) float64
}

func peerDesc(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("sheaf_fabric_"+name, help, []string{"peer", "address"}, nil)
}

func counter(name, help string, of func(*peer) *atomic.Uint64) peerMetric {
	return peerMetric{peerDesc(name, help), prometheus.CounterValue, func(p *peer) float64 { return float64(of(p).Load()) }}
}

// gauge is zero while the peer is down.
func gauge(name, help string, of func(*session) int) peerMetric {
	return peerMetric{peerDesc(name, help), prometheus.GaugeValue, func(p *peer) float64 {
		if s := p.session.Load(); s != nil {
			return float64(of(s))
		}
		return 0
	}}
}

var peerMetrics = []peerMetric{
	gauge("peer_up", "Whether the peer is connected.", func(*session) int { return 1 }),
	gauge("queued_bytes", "Bytes of messages that wait to be sent.", func(s *session) int { return int(s.messages.backlog.Load() + s.urgent.backlog.Load()) }),
	gauge("calls_in_flight", "Calls that wait for a reply.", func(s *session) int { sent, _ := s.caller.load(); return sent }),
	gauge("calls_waiting", "Calls that wait for credit.", func(s *session) int { _, waiting := s.caller.load(); return waiting }),
	counter("sessions_total", "Times that the peer was connected.", func(p *peer) *atomic.Uint64 { return &p.sessions }),
	counter("sent_bytes_total", "Bytes sent, with those of TLS.", func(p *peer) *atomic.Uint64 { return &p.sent }),
	counter("received_bytes_total", "Bytes received, with those of TLS.", func(p *peer) *atomic.Uint64 { return &p.received }),
	counter("calls_total", "Calls to the peer.", func(p *peer) *atomic.Uint64 { return &p.calls }),
	counter("calls_failed_total", "Calls to the peer that got no reply.", func(p *peer) *atomic.Uint64 { return &p.failed }),
	counter("calls_served_total", "Calls from the peer.", func(p *peer) *atomic.Uint64 { return &p.served }),
	counter("messages_total", "Messages queued for the peer.", func(p *peer) *atomic.Uint64 { return &p.messages }),
	counter("messages_dropped_total", "Messages to the peer that were not queued, and from it that had no receiver.", func(p *peer) *atomic.Uint64 { return &p.dropped }),
}

var refusalsDesc = prometheus.NewDesc("sheaf_fabric_refusals_total", "Connections that this node refused.", []string{"reason"}, nil)

// collector reads the counters when asked, so a removed peer's series go with it.
type collector struct{ t *Transport }

func (collector) Describe(out chan<- *prometheus.Desc) {
	for _, m := range peerMetrics {
		out <- m.desc
	}
	out <- refusalsDesc
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	for id, p := range *c.t.peers.Load() {
		for _, m := range peerMetrics {
			out <- prometheus.MustNewConstMetric(m.desc, m.kind, m.value(p), strconv.FormatUint(uint64(id), 10), p.address.String())
		}
	}
	for r := Refusal(1); r < refusalEnd; r++ {
		out <- prometheus.MustNewConstMetric(refusalsDesc, prometheus.CounterValue, float64(c.t.complaints.counts[r].Load()), refusals[r].label)
	}
}
