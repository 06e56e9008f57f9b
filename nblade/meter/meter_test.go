package meter

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

var ann, bob = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::2")

// fixture is a meter that knows two operations, and is its own map.
type fixture struct {
	*Meter
	t           testing.TB
	known       atomic.Pointer[vldb.Map]
	read, write Op
}

func (f *fixture) Map() *vldb.Map { return f.known.Load() }

// newFixture has the volumes v1, v2 and so on.
func newFixture(t testing.TB, volumes int) *fixture {
	f, m := &fixture{t: t}, new(vldb.Map)
	for id := 1; id <= volumes; id++ {
		m.Volumes = append(m.Volumes, &vldb.Volume{ID: cf.VolumeID(id), Name: fmt.Sprint("v", id)})
	}
	f.known.Store(m)
	f.Meter = New(f)
	f.read, f.write = f.Define("nfs3", "READ"), f.Define("nfs4.1", "WRITE")
	return f
}

func file(volume cf.VolumeID, inode uint64) File {
	return File{Volume: volume, ID: cf.FileID{Inode: inode}}
}

// call records a sample that has taken some time.
func (f *fixture) call(client netip.Addr, took time.Duration, s Sample) {
	source := f.Source(client)
	s.Arrived = f.Now() - Instant(took)
	source.Record(s)
}

// scrape returns each series by its name without the prefix and its labels' values, and fails on one that is there twice.
func (f *fixture) scrape() map[string]float64 {
	f.t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(f.Meter)
	families, err := registry.Gather()
	if err != nil {
		f.t.Fatal(err)
	}
	all := map[string]float64{}
	for _, family := range families {
		for _, series := range family.GetMetric() {
			name := strings.TrimPrefix(family.GetName(), "sheaf_nfs_")
			for _, label := range series.GetLabel() {
				name += " " + label.GetValue()
			}
			h := series.GetHistogram()
			all[name] = series.GetCounter().GetValue() + float64(h.GetSampleCount())
			for _, bucket := range h.GetBucket() {
				all[fmt.Sprint(name, " <=", bucket.GetUpperBound())], all[name+" sum"] = float64(bucket.GetCumulativeCount()), h.GetSampleSum()
			}
		}
	}
	return all
}

func (f *fixture) expect(want map[string]float64) {
	f.t.Helper()
	all := f.scrape()
	for name, value := range want {
		if got, there := all[name]; !there || got != value {
			f.t.Errorf("%s is %v (there: %v), want %v", name, got, there, value)
		}
	}
}

func same[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestSeriesHoldWhatWasRecorded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, 2)
		f.call(ann, 250*time.Millisecond, Sample{Op: f.read, File: file(1, 7), Read: 100})
		f.call(bob, 500*time.Millisecond, Sample{Op: f.read, File: file(1, 8), Read: 20})
		f.call(ann, time.Minute, Sample{Op: f.read, File: file(1, 7), Failed: true})
		f.call(ann, 0, Sample{Op: f.write, File: file(2, 7), Written: 3})
		f.call(ann, 0, Sample{Op: f.write, Failed: true})
		const reads = "request_duration_seconds READ nfs3 v1"
		f.expect(map[string]float64{
			reads: 3, reads + " sum": 60.75, reads + " <=0.1": 0, reads + " <=0.25": 1, reads + " <=0.5": 2, reads + " <=30": 2,
			"errors_total READ nfs3 v1": 1, "errors_total WRITE nfs4.1 v2": 0, "errors_total WRITE nfs4.1 (none)": 1,
			"bytes_total read v1": 120, "bytes_total write v1": 0, "bytes_total write v2": 3,
		})
	})
}

func TestVolumeLabelsAreBoundedAndFollowTheMap(t *testing.T) {
	f := newFixture(t, MaxVolumes+10)
	readAll := func() {
		for id := range cf.VolumeID(MaxVolumes + 10) {
			f.call(ann, 0, Sample{Op: f.read, File: file(id+1, 1), Read: 1})
		}
	}
	labels := func() (names []string) {
		for name := range f.scrape() {
			if volume, ok := strings.CutPrefix(name, "bytes_total read "); ok {
				names = append(names, volume)
			}
		}
		return names
	}
	readAll()
	same(t, "labels", len(labels()), MaxVolumes+1)
	f.expect(map[string]float64{"bytes_total read v64": 1, "bytes_total read (other)": 10})

	// v1 is deleted, and v2 takes its name.
	f.known.Store(&vldb.Map{Volumes: slices.Concat([]*vldb.Volume{{ID: 2, Name: "v1"}}, f.Map().Volumes[2:])})
	same(t, "labels after a deletion", len(labels()), MaxVolumes)
	same(t, "the old name is there", slices.Contains(labels(), "v2"), false)
	readAll()
	f.expect(map[string]float64{
		"bytes_total read v1": 2, "bytes_total read v65": 1, "bytes_total read (other)": 19, "request_duration_seconds READ nfs3 (none)": 1,
	})
}

func TestNoCallIsLostBetweenScrapesAndReports(t *testing.T) {
	const connections, calls = 6, 5000
	f := newFixture(t, 3)
	f.watch(1, Filter{})
	var all sync.WaitGroup
	for c := range connections {
		all.Go(func() {
			source := f.Source(ann)
			for i := range calls {
				source.Record(Sample{Op: f.read, File: file(cf.VolumeID(1+c%3), uint64(i)), Read: 1, Arrived: f.Now()})
			}
		})
	}
	var seen uint64
	for range 20 {
		seen += f.watch(1, Filter{}).Total.Calls
		f.scrape()
	}
	all.Wait()
	same(t, "calls that the watcher saw", seen+f.watch(1, Filter{}).Total.Calls, connections*calls)
	f.expect(map[string]float64{"bytes_total read v1": 2 * calls, "request_duration_seconds READ nfs3 v3": 2 * calls})
}

func TestRecordingDoesNotAllocate(t *testing.T) {
	f := newFixture(t, 1)
	source, post := f.Source(ann), f.NewPost()
	many := func() {
		for inode := range uint64(4 * MaxRows) { // so the table of files is cut too
			sample := Sample{Op: f.read, File: file(1, inode), Read: 1, Arrived: f.Now()}
			post.Show(ann, &sample)
			post.Clear()
			source.Record(sample)
		}
	}
	same(t, "allocations", testing.AllocsPerRun(5, many), 0)
	f.watch(1, Filter{})
	same(t, "allocations while somebody watches", testing.AllocsPerRun(5, many), 0)
}

// BenchmarkCall is all that measuring adds to a call, with both readings of the clock.
func BenchmarkCall(b *testing.B) {
	for _, watched := range []bool{false, true} {
		for _, batch := range []int{1, 16} {
			b.Run(fmt.Sprintf("watched=%v/batch=%d", watched, batch), func(b *testing.B) {
				f := newFixture(b, 1)
				if watched {
					f.watch(1, Filter{})
				}
				b.ReportAllocs()
				b.RunParallel(func(pb *testing.PB) {
					source, samples, arrived := f.Source(ann), make([]Sample, 0, batch), f.Now()
					for i := uint64(0); pb.Next(); i++ {
						if samples = append(samples, Sample{Op: f.read, File: file(1, i%20000), Read: 4096, Arrived: arrived}); len(samples) == batch {
							source.Record(samples...)
							samples, arrived = samples[:0], f.Now()
						}
					}
				})
			})
		}
	}
}
