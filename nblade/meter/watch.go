package meter

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// Bounds of watching.
const (
	MaxWatchers = 32
	MaxFilters  = 8  // that differ, among them all
	MaxStuck    = 10 // calls in a Report
	maxLease    = 5 * time.Minute
)

// Why a meter cannot be watched.
var (
	ErrOff     = errors.New("requests are not measured: take `metrics: {requests: false}` out of the configuration file, and restart the node")
	ErrCrowded = fmt.Errorf("%d are watching already, which is the most: end another `sheaf top`, or close a web page", MaxWatchers)
	ErrFilters = fmt.Errorf("%d different choices of volume and client are being watched, which is the most: end another `sheaf top`", MaxFilters)
)

// Query asks for the calls since the last query of the same watcher.
type Query struct {
	Watcher uint64 `json:"watcher"` // chosen at random
	Filter  Filter `json:"filter"`  // that of the first query holds
	// Lease is how long to go on counting without another query. Zero ends the watch.
	Lease time.Duration `json:"lease"`
	Order Order         `json:"order"`
	Rows  int           `json:"rows"` // the most of each kind
}

// Report answers a Query.
type Report struct {
	Span       time.Duration      `json:"span"` // over which it was counted; zero if the watch only begins
	Total      Counts             `json:"total"`
	Operations []Row[Operation]   `json:"operations"`
	Volumes    []Row[cf.VolumeID] `json:"volumes"`
	Clients    []Row[netip.Addr]  `json:"clients"`
	Files      []Row[File]        `json:"files"`
	Stuck      []StuckCall        `json:"stuck"` // the oldest first
}

// StuckCall is a call that has been in flight for at least Stuck.
type StuckCall struct {
	Client    netip.Addr    `json:"client"`
	Operation Operation     `json:"operation"`
	File      File          `json:"file"`
	Age       time.Duration `json:"age"`
}

type watcher struct {
	tally   *tally
	unseen  tables // since its last report
	since   Instant
	expires Instant
	timer   *time.Timer
}

// Watch begins, continues or ends a watch.
func (m *Meter) Watch(q Query) (*Report, error) {
	if m == nil {
		return nil, ErrOff
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	w, lease, report := m.watchers[q.Watcher], min(q.Lease, maxLease), new(Report)
	switch {
	case lease <= 0:
		m.dismiss(q.Watcher)
		return report, nil
	case w != nil:
		m.distribute(w.tally)
		report = m.report(w, q)
		w.unseen.reset()
	case len(m.watchers) >= MaxWatchers:
		return nil, ErrCrowded
	default:
		if w = m.enrol(q); w == nil {
			return nil, ErrFilters
		}
	}
	w.since = m.Now()
	w.expires = w.since + Instant(lease)
	w.timer.Reset(lease)
	return report, nil
}

// enrol returns nil if there is no room for the watcher's filter.
func (m *Meter) enrol(q Query) *watcher {
	w, tallies := new(watcher), m.talliesInUse()
	switch i := slices.IndexFunc(tallies, func(t *tally) bool { return t.filter == q.Filter }); {
	case i >= 0:
		w.tally = tallies[i]
		m.distribute(w.tally) // what came before is not the newcomer's
	case len(tallies) < MaxFilters:
		w.tally = newTally(q.Filter, m.shards)
	default:
		return nil
	}
	w.timer = time.AfterFunc(maxLease, func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.watchers[q.Watcher] == w && m.Now() >= w.expires {
			m.dismiss(q.Watcher)
		}
	})
	m.watchers[q.Watcher] = w
	m.publishTallies()
	return w
}

func (m *Meter) dismiss(id uint64) {
	if w := m.watchers[id]; w != nil {
		w.timer.Stop()
		delete(m.watchers, id)
		m.publishTallies()
	}
}

func (m *Meter) talliesInUse() (tallies []*tally) {
	for _, w := range m.watchers {
		if !slices.Contains(tallies, w.tally) {
			tallies = append(tallies, w.tally)
		}
	}
	return tallies
}

func (m *Meter) publishTallies() {
	if tallies := m.talliesInUse(); tallies == nil {
		m.tallies.Store(nil)
	} else {
		m.tallies.Store(&tallies)
	}
}

// distribute empties a tally into each of its watchers, so that they need not keep step.
func (m *Meter) distribute(t *tally) {
	t.drain(func(counted *tables) {
		for _, w := range m.watchers {
			if w.tally == t {
				w.unseen.add(counted)
			}
		}
	})
}

func (m *Meter) report(w *watcher, q Query) *Report {
	t, rows := &w.unseen, min(max(q.Rows, 0), MaxRows)
	r := &Report{Span: max(time.Duration(m.Now()-w.since), 1), Stuck: m.addInFlight(w)}
	r.Volumes, r.Clients, r.Files = t.volumes.top(q.Order, rows), t.clients.top(q.Order, rows), t.files.top(q.Order, rows)
	for _, row := range t.operations.top(q.Order, maxOps) {
		r.Operations = append(r.Operations, Row[Operation]{m.operations[row.Key], row.Counts})
		r.Total.Add(&row.Counts)
	}
	return r
}

// addInFlight adds what the posts show to a watcher's rows, and returns the oldest of it.
func (m *Meter) addInFlight(w *watcher) (stuck []StuckCall) {
	var rows [4]*Counts
	now, filter := m.Now(), &w.tally.filter
	for _, call := range m.inFlight() {
		client, sample := call.client, call.Sample
		if !filter.hasClient(client) || !filter.hasVolume(sample.File.Volume) {
			continue
		}
		age := max(time.Duration(now-sample.Arrived), 0)
		for _, row := range w.unseen.rowsOf(client, &sample, weightOf(&sample, age), &rows) {
			row.InFlight++
			row.Longest = max(row.Longest, age)
		}
		if age >= Stuck {
			stuck = append(stuck, StuckCall{client, m.operations[sample.Op], sample.File, age})
		}
	}
	slices.SortFunc(stuck, func(a, b StuckCall) int { return cmp.Compare(b.Age, a.Age) })
	return stuck[:min(len(stuck), MaxStuck)]
}
