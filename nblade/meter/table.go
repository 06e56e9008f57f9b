package meter

import (
	"slices"
	"time"
)

// MaxRows bounds each table of a watcher.
const MaxRows = 512

// Row is the calls that have something in common.
type Row[K any] struct {
	Key K `json:"key"`
	Counts
}

// table keeps the heaviest keys of a stream (Misra and Gries, "Finding repeated elements").
//
// Up to MaxRows keys it is exact. One more takes the median weight off every row, and drops
// the rows that have none left. At least half the rows pay that in full, so all such cuts
// together, and with them what any key has lost, are at most 2/MaxRows of the stream's weight.
// No count is ever too high.
type table[K comparable] struct {
	slots [2 * MaxRows]uint16 // by hash: one more than the place of a row, or zero
	heads []head[K]           // apart from the counts, so that a search or a cut reads little memory
	rows  []Counts
	free  []uint16 // places that a cut has emptied
}

type head[K comparable] struct {
	key    K
	hash   uint64
	weight uint64 // zero in a free place
}

// weightOf lets a file with a few large or slow calls stand beside one with many quick ones.
func weightOf(sample *Sample, took time.Duration) uint64 {
	return 1 + (uint64(sample.Read)+uint64(sample.Written))>>15 + uint64(took/time.Millisecond)
}

// row adds to the weight of a key, and returns its counts until the next call.
func (t *table[K]) row(key K, hash, weight uint64) *Counts {
	slot := t.slotOf(key, hash)
	if *slot == 0 {
		if len(t.heads) == MaxRows && len(t.free) == 0 {
			t.cut()
			slot = t.slotOf(key, hash)
		}
		*slot = t.place(key, hash) + 1
	}
	t.heads[*slot-1].weight += weight
	return &t.rows[*slot-1]
}

func (t *table[K]) slotOf(key K, hash uint64) *uint16 {
	for i := hash >> 32; ; i++ {
		slot := &t.slots[i%uint64(len(t.slots))]
		if *slot == 0 || t.heads[*slot-1].hash == hash && t.heads[*slot-1].key == key {
			return slot
		}
	}
}

func (t *table[K]) place(key K, hash uint64) uint16 {
	if last := len(t.free) - 1; last >= 0 {
		place := t.free[last]
		t.free, t.heads[place], t.rows[place] = t.free[:last], head[K]{key: key, hash: hash}, Counts{}
		return place
	}
	t.heads, t.rows = append(t.heads, head[K]{key: key, hash: hash}), append(t.rows, Counts{})
	return uint16(len(t.heads) - 1)
}

func (t *table[K]) cut() {
	var weights [MaxRows]uint64
	for i := range t.heads {
		weights[i] = t.heads[i].weight
	}
	slices.Sort(weights[:])
	median := weights[MaxRows/2]
	clear(t.slots[:])
	for i := range t.heads {
		h := &t.heads[i]
		if h.weight -= min(h.weight, median); h.weight == 0 {
			t.free = append(t.free, uint16(i))
		} else {
			*t.slotOf(h.key, h.hash) = uint16(i + 1)
		}
	}
}

func (t *table[K]) add(other *table[K]) {
	for i, h := range other.heads {
		if h.weight > 0 {
			t.row(h.key, h.hash, h.weight).Add(&other.rows[i])
		}
	}
}

func (t *table[K]) reset() {
	clear(t.slots[:])
	t.heads, t.rows, t.free = t.heads[:0], t.rows[:0], t.free[:0]
}

// top returns the first rows in an order.
func (t *table[K]) top(order Order, limit int) []Row[K] {
	var places []int
	for i := range t.heads {
		if t.heads[i].weight > 0 {
			places = append(places, i)
		}
	}
	slices.SortFunc(places, func(a, b int) int { return order.Compare(&t.rows[a], &t.rows[b]) })
	rows := make([]Row[K], min(len(places), limit))
	for i := range rows {
		rows[i] = Row[K]{t.heads[places[i]].key, t.rows[places[i]]}
	}
	return rows
}

// mix is Fibonacci hashing: the high bits of its result are good.
func mix(word uint64) uint64 { return word * 0x9e3779b97f4a7c15 }
