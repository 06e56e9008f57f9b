package admin

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/meter"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// load is some calls on any number of nodes. Each node has counted over a span
// of its own, so counts become rates before they are added.
type load struct {
	meter.Counts
	calls, read, written, errors float64 // per second
}

func (l *load) add(c *meter.Counts, span time.Duration) {
	l.Add(c)
	l.calls += float64(c.Calls) / span.Seconds()
	l.read += float64(c.Read) / span.Seconds()
	l.written += float64(c.Written) / span.Seconds()
	l.errors += float64(c.Errors) / span.Seconds()
}

func (l *load) row(name string) topRow {
	return topRow{
		Name: name, Ops: l.calls, Read: l.read, Written: l.written, Errors: l.errors,
		Mean: l.Mean().Seconds(), P99: l.Percentile99().Seconds(), InFlight: l.InFlight, Longest: l.Longest.Seconds(),
	}
}

type loads[K comparable] map[K]*load

func (ls loads[K]) add(span time.Duration, rows ...meter.Row[K]) {
	for i := range rows {
		if ls[rows[i].Key] == nil {
			ls[rows[i].Key] = new(load)
		}
		ls[rows[i].Key].add(&rows[i].Counts, span)
	}
}

// first breaks ties by the keys, so that equal rows keep their places from frame to frame.
func (ls loads[K]) first(order meter.Order, limit int) []K {
	keys := slices.SortedFunc(maps.Keys(ls), func(a, b K) int {
		if rank := order.Compare(&ls[a].Counts, &ls[b].Counts); rank != 0 {
			return rank
		}
		return cmp.Compare(fmt.Sprint(a), fmt.Sprint(b))
	})
	return keys[:min(len(keys), limit)]
}

func (ls loads[K]) rows(keys []K, name func(K) string) []topRow {
	rows := make([]topRow, len(keys))
	for i, key := range keys {
		rows[i] = ls[key].row(name(key))
	}
	return rows
}

// topSum is the reports of all nodes together.
type topSum struct {
	span       time.Duration // the shortest: a longer one is of a node that has missed a frame
	total      load
	nodes      loads[string]
	volumes    loads[cf.VolumeID]
	clients    loads[netip.Addr]
	operations loads[meter.Operation]
	files      loads[meter.File]
	stuck      []stuckAt
	silent     []string
	notes      []string
}

type stuckAt struct {
	meter.StuckCall
	node string
}

func sumUp(answers []meterAnswer) *topSum {
	s := &topSum{
		nodes: loads[string]{}, volumes: loads[cf.VolumeID]{}, clients: loads[netip.Addr]{}, operations: loads[meter.Operation]{}, files: loads[meter.File]{},
		silent: []string{}, notes: []string{},
	}
	for _, a := range answers {
		switch {
		case a.err != nil:
			s.leaveOut(a.node, a.err.Error())
		case a.report.Span <= 0:
			s.leaveOut(a.node, "it has only now begun to count")
		default:
			s.add(a.node, a.report)
		}
	}
	slices.SortStableFunc(s.stuck, func(a, b stuckAt) int { return cmp.Compare(b.Age, a.Age) })
	s.stuck = s.stuck[:min(len(s.stuck), meter.MaxStuck)]
	return s
}

func (s *topSum) leaveOut(node, why string) {
	s.silent, s.notes = append(s.silent, node), append(s.notes, fmt.Sprintf("%s is left out: %s", node, why))
}

func (s *topSum) add(node string, r *meter.Report) {
	s.span = min(cmp.Or(s.span, r.Span), r.Span)
	s.total.add(&r.Total, r.Span)
	s.nodes.add(r.Span, meter.Row[string]{Key: node, Counts: r.Total})
	s.volumes.add(r.Span, r.Volumes...)
	s.clients.add(r.Span, r.Clients...)
	s.operations.add(r.Span, r.Operations...)
	s.files.add(r.Span, r.Files...)
	for _, call := range r.Stuck {
		s.stuck = append(s.stuck, stuckAt{call, node})
	}
}

// frame seeks the paths only of the files that it shows.
func (s *topSum) frame(m *vldb.Map, order meter.Order, limit int, findPaths func([]meter.File) map[meter.File]value.Path) *topFrame {
	files := s.files.first(order, limit)
	sought := slices.Clone(files)
	for _, call := range s.stuck {
		sought = append(sought, call.File)
	}
	paths := findPaths(sought)
	volumeName := func(id cf.VolumeID) string {
		if v := m.Volume(id); v != nil {
			return v.Name
		}
		return "(deleted)"
	}
	fileName := func(f meter.File) string { return cmp.Or(paths[f].String(), fmt.Sprintf("(inode %d)", f.ID.Inode)) }
	f := &topFrame{
		Seconds: s.span.Seconds(), By: order, Total: s.total.row("total"), Stuck: []stuckView{}, SilentNodes: s.silent, Notes: s.notes,
		Nodes:      s.nodes.rows(s.nodes.first(order, limit), func(name string) string { return name }),
		Volumes:    s.volumes.rows(s.volumes.first(order, limit), volumeName),
		Clients:    s.clients.rows(s.clients.first(order, limit), netip.Addr.String),
		Operations: s.operations.rows(s.operations.first(order, limit), meter.Operation.String),
		Files:      s.files.rows(files, fileName),
	}
	for i := range f.Volumes {
		f.Volumes[i].Volume = f.Volumes[i].Name
	}
	for i, file := range files {
		f.Files[i].Volume, f.Files[i].Inode, f.Files[i].Path = volumeName(file.Volume), file.ID.Inode, paths[file]
	}
	for _, call := range s.stuck {
		view := stuckView{Seconds: call.Age.Seconds(), Operation: call.Operation.String(), Client: call.Client, Node: call.node}
		if call.File.Volume != 0 {
			view.Volume, view.File = volumeName(call.File.Volume), fileName(call.File)
		}
		f.Stuck = append(f.Stuck, view)
	}
	return f
}
