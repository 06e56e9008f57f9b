// Package traffic counts what a node sends and receives on the fabric, by service.
//
// It wraps the node's cf.Network, so real nodes and simulated ones count alike. A message,
// a call and a reply each count once at either end, with their heads and data and without
// the transport's frames. The counts start at zero with the process.
package traffic

import (
	"context"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
)

// Count is an amount of traffic.
type Count struct{ Messages, Bytes uint64 }

type counter struct{ messages, bytes atomic.Uint64 }

func (c *counter) add(bytes int) {
	c.messages.Add(1)
	c.bytes.Add(uint64(bytes))
}

func (c *counter) load() Count { return Count{c.messages.Load(), c.bytes.Load()} }

// Meter is a cf.Network and a prometheus.Collector.
type Meter struct {
	network  cf.Network
	services [1 << 8]struct{ sent, received counter }
}

// NewMeter counts what passes through it to and from a network.
func NewMeter(network cf.Network) *Meter { return &Meter{network: network} }

// Of returns the traffic of a service.
func (m *Meter) Of(service cf.Service) (sent, received Count) {
	return m.services[service].sent.load(), m.services[service].received.load()
}

func sizeOf(message cf.Message) int {
	size := len(message.Head)
	for _, b := range message.Data {
		size += len(b.Data)
	}
	return size
}

// Send implements cf.Network.
func (m *Meter) Send(to cf.NodeID, service cf.Service, message cf.Message) bool {
	m.services[service].sent.add(sizeOf(message))
	return m.network.Send(to, service, message)
}

// Receive implements cf.Network.
func (m *Meter) Receive(service cf.Service, receiver func(cf.NodeID, cf.Message)) {
	m.network.Receive(service, func(from cf.NodeID, message cf.Message) {
		m.services[service].received.add(sizeOf(message))
		receiver(from, message)
	})
}

// Call implements cf.Network.
func (m *Meter) Call(ctx context.Context, to cf.NodeID, service cf.Service, x *cf.Exchange) error {
	counts := &m.services[service]
	counts.sent.add(len(x.Head) + len(x.Data))
	err := m.network.Call(ctx, to, service, x)
	if err == nil {
		counts.received.add(len(x.Reply) + len(x.Into))
	}
	return err
}

// Serve implements cf.Network.
func (m *Meter) Serve(service cf.Service, handler cf.Handler) {
	counts := &m.services[service]
	m.network.Serve(service, func(ctx context.Context, r *cf.Request) bool {
		call := len(r.Head)
		if r.Data != nil {
			call += len(r.Data.Data)
		}
		if done := handler(ctx, r); !done && r.NoWait {
			return false // it comes again
		}
		reply := len(r.Reply)
		if r.ReplyData != nil {
			reply += len(r.ReplyData.Data)
		}
		counts.received.add(call)
		counts.sent.add(reply)
		return true
	})
}

var (
	labels       = []string{"service", "direction"}
	messagesDesc = prometheus.NewDesc("sheaf_fabric_service_messages_total", "Messages, calls and replies of a service.", labels, nil)
	bytesDesc    = prometheus.NewDesc("sheaf_fabric_service_bytes_total", "Bytes in the messages, calls and replies of a service.", labels, nil)
)

// Describe implements prometheus.Collector.
func (m *Meter) Describe(out chan<- *prometheus.Desc) {
	out <- messagesDesc
	out <- bytesDesc
}

// Collect implements prometheus.Collector.
func (m *Meter) Collect(out chan<- prometheus.Metric) {
	collect := func(service cf.Service, direction string, c Count) {
		out <- prometheus.MustNewConstMetric(messagesDesc, prometheus.CounterValue, float64(c.Messages), service.String(), direction)
		out <- prometheus.MustNewConstMetric(bytesDesc, prometheus.CounterValue, float64(c.Bytes), service.String(), direction)
	}
	for service := cf.Service(1); service.Valid(); service++ {
		sent, received := m.Of(service)
		collect(service, "sent", sent)
		collect(service, "received", received)
	}
}
