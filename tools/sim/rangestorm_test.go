package sim

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// rangeStorm has two clients change ranges of their own files under the faults of a Storm, while a third clones those.
func (w *Workload) rangeStorm(quotas bool) {
	var owners [2]*modelled
	var sources [len(owners)][]*modelled
	name := func(owner, i int) string { return fmt.Sprint(owner, "-", i) }
	for n := range owners {
		owners[n] = &modelled{Client: w.NewClient(n)}
		sources[n] = []*modelled{owners[n]}
		for i := range owners[n].files {
			owners[n].files[i] = w.newFileOn(owners[n].Client, (n+i/2)%w.Stripes, name(n, i), nil)
		}
		owners[n].Holder = cf.Holder{Client: cf.ClientID(n + 1), Turn: 1} // the steps of a late copy depend on its source, so no reply matches them
	}
	if quotas {
		w.limitTo(cf.QuotaKey{Kind: cf.UserQuota}, cf.QuotaLimits{HardBytes: 64 * mib})
	}
	stranger, end := w.NewClient(2), w.Now()+stormTime
	sched.Each(w.Outside, len(owners)+2, func(role int) {
		if role == len(owners)+1 {
			Storm{}.harass(w.Cluster, end)
			return
		}
		for ; w.Now() < end; w.Outside.Sleep(w.Between(0, 150*time.Millisecond)) {
			i := w.Rand.IntN(3)
			if role < len(owners) {
				m := owners[role]
				if w.changeRange(m, i, sources[role]); w.Chance(0.1) {
					sources[role] = w.snapshotOrRestore(sources[role], i, name(role, i))
				}
				w.expectFile(m.Client, name(role, i), m.bytes[i])
				continue
			}
			_, err := stranger.Truncate(w.file, 0)
			w.Must(err)
			if err = stranger.clone(owners[w.Rand.IntN(len(owners))].files[i], w.file); !errors.Is(err, cf.ErrRestless) {
				w.Must(err)
			}
		}
	})
	w.AwaitHealth()
	for n := range owners {
		for _, m := range sources[n] {
			for i := range m.files {
				w.expectSparse(m.Client, name(n, i), m.bytes[i])
			}
		}
	}
	w.CheckCopies()
	w.DeleteSnapshots()
	w.AwaitImages()
	w.RemoveAll(stranger)
	w.CheckCopies() // which finds leaks
}

// snapshotOrRestore tries to add a snapshot to the mounts of a client, the first of which is live, or to restore a file from the last.
func (w *Workload) snapshotOrRestore(mounts []*modelled, i int, name string) []*modelled {
	live, last := mounts[0], mounts[len(mounts)-1]
	if last != live && w.Chance(0.5) {
		if _, err := w.Do(fileRequest(last.snapshot, live.files[i], name)); err == nil {
			live.bytes[i] = last.bytes[i]
		}
	} else if j, err := w.Do(&vldb.CreateSnapshot{Volumes: []cf.VolumeID{live.volume}, Name: fmt.Sprint("s", name, "-", len(mounts))}); err == nil {
		mounts = append(mounts, &modelled{live.In(live.volume, j.Attempt), live.files, live.bytes})
	}
	return mounts
}

func TestRangeStorms(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+max(*seeds/4, 1); seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			world, shape := NewWorld(seed), threeNodes()
			if shape.LogWindow = 256 << 10; *trace {
				world.Trace = os.Stdout
			}
			if err := Play(world, shape, func(c *Cluster) { NewWorkload(c).rangeStorm(seed%3 == 0) }); err != nil {
				t.Errorf("%v\nreplay it with: go test ./tools/sim -run RangeStorms -v -args -seed=%d -seeds=1 -trace", err, seed)
			}
		})
	}
}
