package sim

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"runtime/debug"
	"testing"

	"github.com/sheafnas/sheaf/tools/history"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 16, "how many seeds to run")
	trace     = flag.Bool("trace", false, "print all that happens")
)

func TestMain(m *testing.M) {
	debug.SetGCPercent(400) // a simulated cluster is small, and makes much garbage
	// A sync.Pool keeps a finished world for two collections, so each pause would be longer than the last.
	debug.SetMemoryLimit(1 << 30)
	os.Exit(m.Run())
}

func TestStorms(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			storm := Storm{Seed: seed, Hits: new(uint64)}
			if *trace {
				storm.Trace = os.Stdout
			}
			if _, err := storm.Run(); err != nil {
				t.Errorf("%v\nreplay it with: go test ./tools/sim -run Storms -v -args -seed=%d -seeds=1 -trace", err, seed)
			} else if t.Logf("%d answers came from caches", *storm.Hits); *storm.Hits == 0 {
				t.Error("the storm went round the caches")
			}
		})
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	t.Parallel()
	digests := map[uint64]bool{}
	for seed := range uint64(3) {
		first, _ := Storm{Seed: seed}.Run()
		if again, _ := (Storm{Seed: seed}).Run(); again != first || digests[first] {
			t.Errorf("seed %d gave %x, then %x", seed, first, again)
		}
		digests[first] = true
	}
}

func TestABrokenLeaseIsCaught(t *testing.T) {
	t.Parallel()
	for seed := range uint64(30) {
		if _, err := (Storm{Seed: seed, BreakLeases: true}).Run(); errors.Is(err, history.ErrNotLinearizable) {
			t.Logf("seed %d: %.300v", seed, err)
			return
		}
	}
	t.Error("no history showed a stale read")
}
