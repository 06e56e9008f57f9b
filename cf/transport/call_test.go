package transport

import (
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

var sizes = []int{0, 1, 100, 4096, copyLimit, copyLimit + 1, 16<<10 + 1, inlineLimit + 1, socketChunk, bulk.MaxSize}

func TestCallsOfAllSizesCrossBothWays(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	var callers sync.WaitGroup
	for seed := range uint64(16) {
		callers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			from, to := a, cf.NodeID(2)
			if seed%2 == 1 {
				from, to = b, 1
			}
			for range 30 {
				checkEcho(t, from, to, noise(random.Uint64(), sizes[random.IntN(7)]), noise(random.Uint64(), sizes[random.IntN(len(sizes))]))
			}
		})
	}
	callers.Wait()
	checkEcho(t, a, 2, noise(1, cf.MaxHead), noise(2, bulk.MaxSize))
	if level := a.Peer(2).Level; level != 12 {
		t.Errorf("node 2 has level %d, want 12", level)
	}
}
