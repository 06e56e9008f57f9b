package nfs4

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// dataPaths counts the bytes of one direction by the way that they took.
type dataPaths struct{ direct, local, forwarded prometheus.Counter }

type layoutMetrics struct {
	events, bytes                        *prometheus.CounterVec
	granted, recalled, returned, revoked prometheus.Counter
	read, written                        dataPaths
	fenced                               prometheus.Counter
}

func newLayoutMetrics() *layoutMetrics {
	m := &layoutMetrics{
		events: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sheaf_pnfs_layouts_total", Help: "What has happened to layouts.",
		}, []string{"event"}),
		bytes: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sheaf_nfs4_data_bytes_total", Help: "Bytes of READ and WRITE, by whether this node leads their member.",
		}, []string{"direction", "path"}),
		fenced: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "sheaf_pnfs_fenced_total", Help: "Reads and writes under a layout that were sent back to the metadata server.",
		}),
	}
	event := func(name string) prometheus.Counter { return m.events.WithLabelValues(name) }
	paths := func(direction string) dataPaths {
		return dataPaths{m.bytes.WithLabelValues(direction, "direct"), m.bytes.WithLabelValues(direction, "local"), m.bytes.WithLabelValues(direction, "forwarded")}
	}
	m.granted, m.recalled, m.returned, m.revoked = event("granted"), event("recalled"), event("returned"), event("revoked")
	m.read, m.written = paths("read"), paths("write")
	return m
}

// countPath follows a read or write of the current file.
func (c *compound) countPath(paths *dataPaths, file routing.File, way *routing.Direct, offset uint64, length int) {
	here, near := length, paths.local
	if way == nil {
		here = c.fs.LedBy(c.state.table.Node(), &c.caller, file, offset, length)
	}
	if c.current.isDirect() {
		near = paths.direct
	}
	if near.Add(float64(here)); here < length {
		paths.forwarded.Add(float64(length - here))
	}
}
