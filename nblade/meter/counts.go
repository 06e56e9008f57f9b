package meter

import (
	"cmp"
	"encoding/json"
	"math/bits"
	"time"
)

// Counts is what a watcher learns of some calls.
type Counts struct {
	Calls   uint64        `json:"calls,omitempty"`
	Errors  uint64        `json:"errors,omitempty"`
	Read    uint64        `json:"read,omitempty"`
	Written uint64        `json:"written,omitempty"`
	Time    time.Duration `json:"time,omitempty"` // of all calls together
	// InFlight is the calls that have not ended, and are in no other field. The oldest has waited for Longest.
	InFlight int           `json:"in_flight,omitempty"`
	Longest  time.Duration `json:"longest,omitempty"`

	Times Histogram `json:"times"`
}

func (c *Counts) count(sample *Sample, took time.Duration, bucket int) {
	c.Calls++
	c.Read += uint64(sample.Read)
	c.Written += uint64(sample.Written)
	c.Time += took
	c.Times[bucket]++
	if sample.Failed {
		c.Errors++
	}
}

// Add merges other calls in.
func (c *Counts) Add(other *Counts) {
	c.Calls += other.Calls
	c.Errors += other.Errors
	c.Read += other.Read
	c.Written += other.Written
	c.Time += other.Time
	c.InFlight += other.InFlight
	c.Longest = max(c.Longest, other.Longest)
	for i, count := range &other.Times {
		c.Times[i] += count
	}
}

// Mean returns the time of the average call, or zero.
func (c *Counts) Mean() time.Duration { return c.Time / time.Duration(max(c.Calls, 1)) }

// Percentile99 estimates the time within which 99 of 100 calls ended, or returns zero.
func (c *Counts) Percentile99() time.Duration { return min(c.Times.Quantile(0.99), c.Time) }

// Order is a way to rank Counts.
type Order string

// The orders.
const (
	ByCalls   Order = "ops"
	ByBytes   Order = "bytes"
	ByLatency Order = "latency"
	ByErrors  Order = "errors"
)

// Orders lists them.
var Orders = []Order{ByCalls, ByBytes, ByLatency, ByErrors}

// Stuck is the age from which a call in flight is news.
const Stuck = time.Second

// Compare puts the greater first, and before all others those with a call that is stuck.
func (o Order) Compare(a, b *Counts) int {
	if max(a.Longest, b.Longest) >= Stuck && a.Longest != b.Longest {
		return cmp.Compare(b.Longest, a.Longest)
	}
	return cmp.Or(cmp.Compare(o.rank(b), o.rank(a)), cmp.Compare(b.Calls, a.Calls))
}

func (o Order) rank(c *Counts) uint64 {
	switch o {
	case ByBytes:
		return c.Read + c.Written
	case ByLatency:
		return uint64(c.Mean())
	case ByErrors:
		return c.Errors
	default:
		return c.Calls
	}
}

// A Histogram's unit is about a microsecond. Its buckets end at about two minutes.
const (
	unitBits         = 10
	histogramBuckets = 104
)

// Histogram counts times in four buckets for each doubling, so none is wider than a quarter of its start.
type Histogram [histogramBuckets]uint32

func bucketOf(took time.Duration) int {
	units := uint64(took) >> unitBits
	shift := max(bits.Len64(units)-3, 0)
	return min(4*shift+int(units>>shift), histogramBuckets-1)
}

func startOf(bucket int) time.Duration {
	shift := max(bucket/4-1, 0)
	return time.Duration(bucket-4*shift) << (shift + unitBits)
}

// Quantile estimates the time within which a share of the calls ended. Without calls it is zero.
func (h *Histogram) Quantile(share float64) time.Duration {
	var all float64
	for _, count := range h {
		all += float64(count)
	}
	rest := share * all
	for i, count := range h {
		if count > 0 && rest <= float64(count) {
			return startOf(i) + time.Duration(float64(startOf(i+1)-startOf(i))*rest/float64(count))
		}
		rest -= float64(count)
	}
	return 0
}

// MarshalJSON writes the buckets that are not empty, each as its number and then its count.
func (h *Histogram) MarshalJSON() ([]byte, error) {
	pairs := []uint32{}
	for i, count := range h {
		if count > 0 {
			pairs = append(pairs, uint32(i), count)
		}
	}
	return json.Marshal(pairs)
}

// UnmarshalJSON implements json.Unmarshaler.
func (h *Histogram) UnmarshalJSON(data []byte) error {
	var pairs []uint32
	err := json.Unmarshal(data, &pairs)
	for *h = (Histogram{}); len(pairs) >= 2; pairs = pairs[2:] {
		h[min(pairs[0], histogramBuckets-1)] += pairs[1]
	}
	return err
}
