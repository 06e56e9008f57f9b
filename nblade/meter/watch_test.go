package meter

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

func (f *fixture) watch(watcher uint64, filter Filter) *Report {
	f.t.Helper()
	report, err := f.Watch(Query{Watcher: watcher, Filter: filter, Lease: time.Minute, Rows: MaxRows})
	if err != nil {
		f.t.Fatal(err)
	}
	return report
}

func callsOf[K any](rows []Row[K]) (text string) {
	for _, row := range rows {
		text += fmt.Sprintf("%v:%d ", row.Key, row.Calls)
	}
	return text
}

func TestEachWatcherSeesItsCallsOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 2)
		f.call(ann, 0, Sample{Op: f.read, File: file(1, 7)}) // before anybody watches
		for id, filter := range []Filter{{}, {Volume: 2}, {Client: bob}, {Volume: 1, Client: bob}} {
			same(t, "the span at the beginning", f.watch(uint64(id), filter).Span, 0)
		}
		for range 3 {
			f.call(ann, time.Millisecond, Sample{Op: f.read, File: file(1, 7), Read: 10})
		}
		f.watch(9, Filter{})
		f.call(bob, 5*time.Millisecond, Sample{Op: f.write, File: file(2, 7), Written: 4})
		f.call(bob, 0, Sample{Op: f.write, Failed: true})
		time.Sleep(time.Second)

		r := f.watch(0, Filter{})
		same(t, "the span", r.Span, time.Second)
		same(t, "the mean", r.Total.Mean(), 1600*time.Microsecond)
		same(t, "the total", [...]uint64{r.Total.Calls, r.Total.Errors, r.Total.Read, r.Total.Written}, [...]uint64{5, 1, 30, 4})
		same(t, "operations", callsOf(r.Operations), "nfs3 READ:3 nfs4.1 WRITE:2 ")
		same(t, "clients", callsOf(r.Clients), "192.0.2.1:3 2001:db8::2:2 ")
		same(t, "volumes", callsOf(r.Volumes), "1:3 2:1 ")
		same(t, "files", callsOf(r.Files), "{{7 0} 1 0}:3 {{7 0} 2 0}:1 ")
		for id, want := range map[uint64]uint64{0: 0, 1: 1, 2: 2, 3: 0, 9: 2} {
			same(t, fmt.Sprint("calls for watcher ", id), f.watch(id, Filter{}).Total.Calls, want)
		}

		var carried Report
		encoded, err := json.Marshal(r)
		if err = errors.Join(err, json.Unmarshal(encoded, &carried)); err != nil || !reflect.DeepEqual(r, &carried) {
			t.Errorf("the report did not survive as %s: %v", encoded, err)
		}
	})
}

func TestWatchersAreBoundedAndExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 1)
		refusal := func(id uint64, filter Filter) error {
			_, err := f.Watch(Query{Watcher: id, Filter: filter, Lease: time.Minute})
			return err
		}
		for id := range uint64(MaxWatchers - 1) {
			f.watch(id, Filter{Volume: cf.VolumeID(id % MaxFilters)})
		}
		same(t, "one more filter", refusal(100, Filter{Client: ann}), ErrFilters)
		same(t, "the last watcher", refusal(100, Filter{}), nil)
		same(t, "one more watcher", refusal(101, Filter{}), ErrCrowded)
		_, err := f.Watch(Query{Watcher: 100})
		same(t, "after one has left", errors.Join(err, refusal(101, Filter{})), nil)

		time.Sleep(59 * time.Second)
		f.watch(101, Filter{})
		time.Sleep(59 * time.Second)
		same(t, "the span of the one that kept asking", f.watch(101, Filter{}).Span, 59*time.Second)
		same(t, "tallies", len(*f.tallies.Load()), 1)
		time.Sleep(61 * time.Second)
		same(t, "tallies in the end", f.tallies.Load(), nil)
	})
	_, err := (*Meter)(nil).Watch(Query{Lease: time.Second})
	same(t, "without a meter", err, ErrOff)
}

func TestAStuckCallComesFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 1)
		post := f.NewPost()
		post.Show(bob, &Sample{Op: f.write, File: file(1, 9), Arrived: f.Now()})
		f.watch(1, Filter{})
		f.watch(2, Filter{Client: ann})
		f.call(ann, 0, Sample{Op: f.read, File: file(1, 7)})
		time.Sleep(3 * time.Second)
		r := f.watch(1, Filter{})
		same(t, "clients", callsOf(r.Clients), "2001:db8::2:0 192.0.2.1:1 ")
		same(t, "in flight", r.Total.InFlight, 1)
		same(t, "the stuck calls", fmt.Sprint(r.Stuck), "[{2001:db8::2 nfs4.1 WRITE {{9 0} 1 0} 3s}]")
		same(t, "those of another client", len(f.watch(2, Filter{}).Stuck), 0)
		post.Clear()
		same(t, "in flight afterwards", f.watch(1, Filter{}).Total.InFlight, 0)
	})
}

func TestHeavyHittersOutliveAFlood(t *testing.T) {
	for seed := range uint64(3) {
		synctest.Test(t, func(t *testing.T) {
			const calls = 50_000
			f, random := newFixture(t, 1), rand.New(rand.NewPCG(seed, 1))
			popular := rand.NewZipf(random, 1.1, 1, 1<<24)
			truth := map[uint64]uint64{}
			f.watch(1, Filter{})
			for range calls {
				n := popular.Uint64()
				truth[n]++
				f.call(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 0, Sample{Op: f.read, File: file(1, n)})
			}
			r := f.watch(1, Filter{})
			same(t, "the total", r.Total.Calls, calls)
			same(t, "the busiest client", r.Clients[0].Key, netip.MustParseAddr("10.0.0.0"))
			if len(truth) < 10*MaxRows || len(r.Files) > MaxRows {
				t.Fatalf("%d files gave %d rows", len(truth), len(r.Files))
			}
			counted := map[uint64]uint64{}
			for _, row := range r.Files {
				counted[row.Key.ID.Inode] = row.Calls
			}
			for inode, want := range truth {
				if got := counted[inode]; got > want || want-got > 2*calls/MaxRows {
					t.Errorf("seed %d: file %d has %d of its %d calls", seed, inode, got, want)
				}
			}
		})
	}
}

func TestQuantilesAreWithinAQuarter(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for scale := 8 * time.Microsecond; scale < time.Minute; scale *= 3 {
		var c Counts
		times := make([]time.Duration, 1000)
		for i := range times {
			times[i] = scale/2 + time.Duration(random.Int64N(int64(scale)))
			c.count(&Sample{}, times[i], bucketOf(times[i]))
		}
		slices.Sort(times)
		if got, want := c.Percentile99(), times[989]; (got - want).Abs() > want/4 {
			t.Errorf("the 99th percentile is %v, want about %v", got, want)
		}
	}
	same(t, "the bucket of an hour", bucketOf(time.Hour), histogramBuckets-1)
}
