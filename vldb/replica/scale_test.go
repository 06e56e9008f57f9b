package replica

import (
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// seed gives a founded copy that is not started some volumes, each with snapshots of the longest names.
func seed(t testing.TB, r *Replica, volumes, snapshots int) {
	next := r.machine.current.Load().state
	apply := func(c vldb.Command) {
		var err error
		next.Map, err = next.Map.After(c)
		must(t, err)
	}
	apply(&vldb.RecordAggregate{Node: vldb.Founder})
	for i := range volumes {
		apply(newVolume(fmt.Sprint("v", i)))
		apply(&vldb.SetState{Volume: cf.VolumeID(i + 1), State: vldb.Online})
		var all []*vldb.Snapshot
		for id := range cf.SnapshotID(snapshots) {
			all = append(all, &vldb.Snapshot{ID: id + 1, Name: fmt.Sprintf("%064d", id), Schedule: "hourly", Time: 1 << 60, Bytes: 1 << 40})
		}
		next.Map.Volumes[i].SetSnapshots(all)
	}
	next.Map.Cluster.LastSnapshot = cf.SnapshotID(snapshots)
	must(t, r.machine.advance(r.machine.store.newBatch(), next))
}

// snapshot does to the first volume what a runner does.
func snapshot(t testing.TB, commit func(vldb.Command) (*vldb.Map, error), name string) *vldb.Map {
	m, err := commit(&vldb.CreateSnapshot{Volumes: []cf.VolumeID{1}, Name: name})
	must(t, err)
	claim := vldb.Claim{Job: m.Cluster.LastJob, Runner: vldb.Runner{Node: 1, Run: 1}}
	if m.Job(claim.Job).State == vldb.Queued {
		m, err = commit(&vldb.StartJob{Claim: claim})
		must(t, err)
	}
	m, err = commit(&vldb.RecordSnapshot{Claim: claim, Attempt: m.Cluster.LastSnapshot, Bytes: []uint64{0}})
	must(t, err)
	return m
}

func TestACommandWritesOnlyTheRecordsThatItChanges(t *testing.T) {
	r := open(t, vfs.NewMem())
	must(t, r.Found(vldb.Found{Cluster: "lab", ID: [16]byte{1}, Node: "n1"}))
	seed(t, r, 2, 1000)
	m, written := r.Map(), []string(nil)
	must(t, r.Close())
	commit := func(c vldb.Command) (*vldb.Map, error) {
		next, err := m.After(c)
		must(t, err)
		written = nil
		for _, r := range changes(m, next) {
			if v, ok := r.value.(*vldb.Volume); ok && v.Snapshots != nil {
				t.Error("a volume's record holds its snapshots")
			}
			written = append(written, fmt.Sprint(r.key, " ", r.value != nil))
		}
		m = next
		return m, nil
	}
	expect := func(want ...string) {
		if t.Helper(); !reflect.DeepEqual(written, want) {
			t.Errorf("got %q, want %q", written, want)
		}
	}
	const volume = "volume/0000000000000001 true"
	snapshot(t, commit, "new")
	expect("job/0000000000000003 false", "history/0000000000000003 true", volume, "volumesnapshot/00000001000003e9 true")
	_, _ = commit(&vldb.RenameSnapshot{Volume: 1, Snapshot: 7, Name: "seven"})
	expect(volume, "volumesnapshot/0000000100000007 true")
	_, _ = commit(&vldb.DeleteSnapshots{Volume: 1, Snapshots: []cf.SnapshotID{0x300, 2}})
	expect("cluster true", "job/0000000000000004 true", volume, "volumesnapshot/0000000100000002 false", "volumesnapshot/0000000100000300 false")
	_, _ = commit(&vldb.SetState{Volume: 2, State: vldb.Deleting})
	if _, _ = commit(&vldb.DropVolume{Volume: 2}); len(written) != 3+1000 {
		t.Errorf("dropping a volume touched %d records", len(written))
	}
}

// fetchWhileBusy has two blank copies catch up at once with a leader that keeps taking snapshots.
func fetchWhileBusy(t testing.TB, volumes int) (took time.Duration) {
	c := newCluster(t, 3, func(r *Replica) { seed(t, r, volumes, vldb.MaxSnapshots-1) })
	leader, began := c.copies[0], time.Now()
	for i := 1; i < 3; i++ {
		_, err := leader.Commit(&vldb.AdmitNode{Name: fmt.Sprint("n", i+1)})
		must(t, err)
		must(t, c.copies[i].Join([16]byte{1}, cf.NodeID(i+1)))
		c.start(i)
	}
	for !c.copies[1].Map().Cluster.Founded() || !c.copies[2].Map().Cluster.Founded() {
		m := snapshot(t, leader.Commit, "busy")
		_, err := leader.Commit(&vldb.DeleteSnapshots{Volume: 1, Snapshots: []cf.SnapshotID{m.Cluster.LastSnapshot}})
		must(t, err)
		_, err = leader.Commit(&vldb.EndJob{Claim: vldb.Claim{Job: m.Cluster.LastJob + 1, Runner: m.Cluster.Runner}})
		must(t, err)
		if time.Sleep(10 * time.Millisecond); time.Since(began) > 2*time.Minute {
			t.Fatal("the copies did not catch up")
		}
	}
	took = time.Since(began)
	for _, r := range c.copies[1:] {
		must(t, r.Sync(t.Context()))
	}
	stored, err := c.copies[2].machine.store.load()
	must(t, err)
	if want := canonical(leader.Map()); canonical(c.copies[1].Map()) != want || canonical(&stored.state) != want || len(want) < cf.MaxHead {
		t.Errorf("the copies differ, or the map of %d bytes would fit in one call", len(want))
	}
	return took
}

func TestAMapLargerThanACallIsFetchedWhileItChanges(t *testing.T) { fetchWhileBusy(t, 2) }

func BenchmarkFetchOfTheMostSnapshots(b *testing.B) {
	for b.Loop() {
		b.ReportMetric(fetchWhileBusy(b, vldb.MaxClusterSnapshots/vldb.MaxSnapshots).Seconds(), "s/fetch")
	}
}

// The database lies in memory, so the time is the processor's alone.
func BenchmarkSnapshotAndItsDeletion(b *testing.B) {
	for _, snapshots := range []int{0, 10_000} {
		b.Run(fmt.Sprint(snapshots), func(b *testing.B) {
			r := newCluster(b, 1, func(r *Replica) { seed(b, r, 1, snapshots) }).copies[0]
			for b.Loop() {
				m := snapshot(b, r.Commit, "new")
				_, err := r.Commit(&vldb.DeleteSnapshots{Volume: 1, Snapshots: []cf.SnapshotID{m.Cluster.LastSnapshot}})
				must(b, err)
				_, err = r.Commit(&vldb.EndJob{Claim: vldb.Claim{Job: m.Cluster.LastJob + 1, Runner: m.Cluster.Runner}})
				must(b, err)
			}
		})
	}
}
