// Package meter measures the calls that an N-blade answers, for Prometheus and for `sheaf top`.
//
// A front end says in a Sample what its call was. The RPC layer adds when the call
// arrived, and records the sample once, when the reply is about to leave. That takes
// two atomic additions, and no lock or allocation but for the first call of its kind.
//
// Nothing here grows by what comes from the network: operations are defined at the
// start, and a volume is known only from a handle whose tag was right. Clients and
// files are counted only for a watcher, in tables of a bounded size, under the lock of
// the connection's shard.
package meter

import (
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// maxShards bounds the copies of each counter, which keep processors off each other's cache lines.
const maxShards = 8

// Op is a kind of call. A call whose Op is zero is not measured.
type Op uint8

const maxOps = 1 << 8

// Operation is what an Op stands for.
type Operation struct {
	Protocol string `json:"protocol"`
	Name     string `json:"name"`
}

func (o Operation) String() string { return o.Protocol + " " + o.Name }

// File is what a call was about. The zero value is no file, in no volume.
type File struct {
	ID       cf.FileID     `json:"id"`
	Volume   cf.VolumeID   `json:"volume"`
	Snapshot cf.SnapshotID `json:"snapshot,omitempty"` // zero in the live volume
}

// Instant is a reading of a Meter's clock.
type Instant time.Duration

// Sample is one call.
type Sample struct {
	Arrived       Instant
	File          File
	Read, Written uint32 // bytes of the file
	Op            Op
	// Failed is for what an administrator should hear of, and not for an answer such as "no such file".
	Failed bool
}

// Meter holds the measurements of one N-blade. A nil Meter measures nothing.
type Meter struct {
	// Every call reads these, and they seldom change.
	epoch   time.Time
	shards  int
	index   atomic.Pointer[index]
	tallies atomic.Pointer[[]*tally] // nil unless somebody watches
	_       [cacheLine]byte

	volumes     vldb.Source
	sources     atomic.Uint32
	none, other *volume

	mu         sync.Mutex
	operations []Operation // by Op
	watchers   map[uint64]*watcher

	postsMu sync.Mutex // apart from mu, so that no new worker waits for a watcher's tables
	posts   map[*Post]struct{}
}

// New returns a meter for the volumes in a map.
func New(volumes vldb.Source) *Meter {
	m := &Meter{
		epoch: time.Now(), shards: min(runtime.GOMAXPROCS(0), maxShards), volumes: volumes, none: new(volume), other: new(volume),
		operations: make([]Operation, 1), watchers: map[uint64]*watcher{}, posts: map[*Post]struct{}{},
	}
	m.index.Store(newIndex([]entry{{0, m.none}}))
	return m
}

// Define returns the Op of an operation.
func (m *Meter) Define(protocol, name string) Op {
	if m == nil {
		return 0
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	operation := Operation{protocol, name}
	if i := slices.Index(m.operations, operation); i > 0 {
		return Op(i)
	}
	if len(m.operations) == maxOps {
		panic("meter: too many operations")
	}
	m.operations = append(m.operations, operation)
	return Op(len(m.operations) - 1)
}

// Now reads the monotonic clock, and not the wall clock too as time.Now would.
func (m *Meter) Now() Instant {
	if m == nil {
		return 0
	}
	return Instant(time.Since(m.epoch))
}

// Source records the calls of one connection. It may be used concurrently.
type Source struct {
	meter  *Meter
	client netip.Addr
	shard  int
}

// Source returns the source of a client's connection.
func (m *Meter) Source(client netip.Addr) Source {
	if m == nil {
		return Source{}
	}
	return Source{m, client, int(m.sources.Add(1) % uint32(m.shards))}
}

// Record counts calls that end now. Each has an Op.
func (s *Source) Record(samples ...Sample) {
	m := s.meter
	if m == nil || len(samples) == 0 {
		return
	}
	now := m.Now()
	for i := range samples {
		sample := &samples[i]
		m.seriesOf(sample)[s.shard].add(sample, time.Duration(now-sample.Arrived))
	}
	if tallies := m.tallies.Load(); tallies != nil {
		for _, t := range *tallies {
			t.record(s, samples, now)
		}
	}
}
