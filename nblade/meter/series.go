package meter

import (
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// MaxVolumes bounds the volumes that have series of their own: the first to be used.
const MaxVolumes = 64

const cacheLine = 64

// bounds are those of the exported histograms.
var bounds = [...]time.Duration{
	50 * time.Microsecond, 100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond,
	25 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond,
	500 * time.Millisecond, time.Second, 5 * time.Second, 30 * time.Second,
}

// shard fills three cache lines, and a quick call touches only the first.
type shard struct {
	nanoseconds, read, written, errors atomic.Uint64

	buckets [len(bounds) + 1]atomic.Uint64 // not cumulative
	_       [3*cacheLine - 8*(4+len(bounds)+1)]byte
}

func (s *shard) add(sample *Sample, took time.Duration) {
	bucket := 0
	for bucket < len(bounds) && took > bounds[bucket] {
		bucket++
	}
	s.buckets[bucket].Add(1)
	s.nanoseconds.Add(uint64(took))
	if sample.Read != 0 {
		s.read.Add(uint64(sample.Read))
	}
	if sample.Written != 0 {
		s.written.Add(uint64(sample.Written))
	}
	if sample.Failed {
		s.errors.Add(1)
	}
}

// series counts one operation on one volume.
type series []shard

// volume has a series for each Op that has been used.
type volume [maxOps]atomic.Pointer[series]

func (m *Meter) seriesOf(sample *Sample) series {
	v := m.index.Load().find(sample.File.Volume)
	if v == nil {
		v = m.admit(sample.File.Volume)
	}
	place := &v[sample.Op]
	if s := place.Load(); s != nil {
		return *s
	}
	place.CompareAndSwap(nil, new(make(series, m.shards)))
	return *place.Load()
}

type entry struct {
	id     cf.VolumeID
	volume *volume // nil in a free slot
}

// index finds a volume by its id. Ids are given out in order, so the first slot is nearly always the one.
// An index is replaced, and never changed.
type index struct {
	entries []entry
	slots   []entry // a power of two, and at most half full
}

func newIndex(entries []entry) *index {
	x := &index{entries, make([]entry, 2<<bits.Len(uint(len(entries))))}
	for _, e := range entries {
		*x.slotOf(e.id) = e
	}
	return x
}

func (x *index) slotOf(id cf.VolumeID) *entry {
	for i := int(id); ; i++ {
		if slot := &x.slots[i&(len(x.slots)-1)]; slot.id == id || slot.volume == nil {
			return slot
		}
	}
}

func (x *index) find(id cf.VolumeID) *volume { return x.slotOf(id).volume }

// admit adds a volume to the index.
func (m *Meter) admit(id cf.VolumeID) *volume {
	m.mu.Lock()
	defer m.mu.Unlock()
	known := m.volumes.Map()
	x := m.prune(known)
	if v := x.find(id); v != nil {
		return v
	}
	if known.Volume(id) == nil { // deleted during the call
		return m.none
	}
	v := m.other
	if len(x.entries) <= MaxVolumes { // one of them is none
		v = new(volume)
	}
	m.index.Store(newIndex(append(slices.Clone(x.entries), entry{id, v})))
	return v
}

// prune forgets deleted volumes, and lets those without series try for the places. The caller holds m.mu.
func (m *Meter) prune(known *vldb.Map) *index {
	x := m.index.Load()
	deleted := func(e entry) bool { return e.id != 0 && known.Volume(e.id) == nil }
	if slices.ContainsFunc(x.entries, deleted) {
		x = newIndex(slices.DeleteFunc(slices.Clone(x.entries), func(e entry) bool { return deleted(e) || e.volume == m.other }))
		m.index.Store(x)
	}
	return x
}
