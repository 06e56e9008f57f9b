package cache

import (
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

const capacity = 1000

func newCache(t *testing.T) *Cache {
	t.Helper()
	c, err := New(capacity * bytesPerBlock)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

// use reads a block as the engine does, and reports whether it was cached.
func use(t *testing.T, c *Cache, addr disk.Addr) bool {
	b := c.Get(addr, uint64(addr)*2)
	hit := b != nil
	if !hit {
		b = c.New()
		b.Data[0], b.Data[disk.BlockSize-1] = byte(addr), byte(addr>>8)
		c.Insert(b, addr, uint64(addr)*2)
	}
	if b.Data[0] != byte(addr) || b.Data[disk.BlockSize-1] != byte(addr>>8) {
		t.Errorf("block %d has another's contents", addr)
	}
	c.Release(b)
	return hit
}

func hits(t *testing.T, c *Cache, first, n disk.Addr) (hits int) {
	for addr := first; addr < first+n; addr++ {
		if use(t, c, addr) {
			hits++
		}
	}
	return hits
}

func TestOnlyAUseThatSparesAReadIsAHit(t *testing.T) {
	c := newCache(t)
	for addr := range disk.Addr(100) {
		b := c.New()
		c.Insert(b, addr, 7)
		c.Release(b)
		c.Release(c.Peek(addr, 7))
		for range 3 { // the first is that of whoever had it loaded
			c.Release(c.Get(addr, 7))
		}
	}
	c.InsertDirty(c.New(), 500)
	c.Release(c.Get(500, 0))
	if c.Get(1, 8) != nil || c.Get(600, 7) != nil {
		t.Error("a block was found that is not there")
	}
	if hits, misses := c.Counts(); hits != 201 || misses != 100 {
		t.Errorf("%d hits and %d misses, want 201 and 100", hits, misses)
	}
}

func TestAScanLeavesTheWorkingSet(t *testing.T) {
	c := newCache(t)
	for range 3 {
		hits(t, c, 0, capacity/2)
	}
	for addr := disk.Addr(capacity); addr < 20*capacity; addr++ {
		use(t, c, addr) // read ahead
		use(t, c, addr) // and read
	}
	if n := hits(t, c, 0, capacity/2); n != capacity/2 || c.Len() != capacity {
		t.Errorf("%d of %d blocks survived, in a cache of %d", n, capacity/2, c.Len())
	}
}

func TestANewWorkingSetReplacesTheOld(t *testing.T) {
	c := newCache(t)
	for _, first := range []disk.Addr{0, 5000} {
		for range 12 {
			hits(t, c, first, capacity*8/10)
		}
		if n := hits(t, c, first, capacity*8/10); n < capacity*7/10 {
			t.Errorf("only %d blocks from %d on are cached", n, first)
		}
	}
}

func TestStaleAndDirtyBlocks(t *testing.T) {
	c := newCache(t)
	use(t, c, 7)
	if c.Get(7, 99) != nil {
		t.Error("a block was returned for another checksum")
	}
	dirty := c.New()
	c.InsertDirty(dirty, 7)
	late := c.New()
	c.Insert(late, 7, 14)
	c.Release(late)
	hits(t, c, 100, 5*capacity)
	if c.Dirty(7) != dirty {
		t.Error("a late read or a scan displaced a dirty block")
	}
	if c.Drop(7); c.Get(7, 0) != nil {
		t.Error("a dropped block was returned")
	}
}

func TestConcurrentUseLosesNoBlocks(t *testing.T) {
	c := newCache(t)
	var users sync.WaitGroup
	for seed := range uint64(4) {
		users.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 0))
			for range 50000 {
				if addr := disk.Addr(rng.IntN(3 * capacity)); rng.IntN(10) == 0 {
					c.Drop(addr)
				} else {
					use(t, c, addr)
				}
			}
		})
	}
	users.Wait()
	if hits(t, c, 10000, 2*capacity); c.Len() != capacity {
		t.Errorf("the cache holds %d blocks, want %d", c.Len(), capacity)
	}
}
