// Package cache keeps blocks in a fixed amount of memory outside the Go heap.
//
// A clean block is found by address and checksum together. So a block that was
// read just as its address was being reused can sit here, but is never returned.
// A dirty block has no checksum yet, and is the only truth about its address.
//
// Every Block that a method returns is pinned, and stays as it is until Release.
package cache

import (
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/sheafnas/sheaf/cf/offheap"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

const lockStripes = 256

// Block is one buffer. It lives outside the Go heap, so it must not point into it.
type Block struct {
	Data *[disk.BlockSize]byte
	Addr disk.Addr
	// Sum may be set directly while the block is dirty.
	Sum uint64
	// Generation and Shared belong to whoever made the block dirty. New zeroes them.
	Generation uint64
	Shared     bool

	queue      queueID
	unused     bool // it came from the disk, and has not been asked for since; its stripe guards this
	hits       atomic.Uint32
	pins       atomic.Int32 // the table holds one
	dirty      atomic.Bool
	chain      *Block
	prev, next *Block
}

// bytesPerBlock is a buffer with its header, hash bucket and ghost.
const bytesPerBlock = disk.BlockSize + int64(unsafe.Sizeof(Block{})) + 8 + 4

// stripe guards some buckets. Counting in the line of its lock adds no traffic between processors.
type stripe struct {
	sync.Mutex
	hits, misses uint64
	_            [40]byte // one to a cache line
}

// Cache is safe for concurrent use.
type Cache struct {
	memory  offheap.Memory
	buckets []*Block
	stripes [lockStripes]stripe

	// mu guards the rest, and is taken before a stripe.
	mu        sync.Mutex
	data      []byte
	blocks    []Block
	touched   int // blocks that have ever been used; the others cost no memory yet
	free      *Block
	probation queue
	protected queue
	ghosts    []uint32
}

// New returns a cache that never uses more than the given bytes.
func New(bytes int64) (*Cache, error) {
	n := int(bytes / bytesPerBlock)
	c := new(Cache)
	c.data = offheap.Reserve[byte](&c.memory, n*disk.BlockSize)
	c.blocks = offheap.Reserve[Block](&c.memory, n)
	c.buckets = offheap.Reserve[*Block](&c.memory, n)
	c.ghosts = offheap.Reserve[uint32](&c.memory, n)
	if err := c.memory.Err; err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close frees the memory. No block may be used afterwards.
func (c *Cache) Close() { c.memory.Release() }

// Capacity returns how many blocks fit.
func (c *Cache) Capacity() int { return len(c.blocks) }

// Len returns how many blocks are cached.
func (c *Cache) Len() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.probation.len + c.protected.len
}

// Counts returns how often Get spared a read of the disk, and how many blocks came from there.
func (c *Cache) Counts() (hits, misses uint64) {
	for i := range c.stripes {
		s := &c.stripes[i]
		s.Lock()
		hits, misses = hits+s.hits, misses+s.misses
		s.Unlock()
	}
	return hits, misses
}

// bucket keeps neighbouring addresses in one cache line of buckets, and
// scatters the lines.
func (c *Cache) bucket(addr disk.Addr) (int, *stripe) {
	lines := uint64(len(c.buckets) / 8)
	line := (uint64(addr) / 8 * 0x9e3779b97f4a7c15 >> 32) * lines >> 32
	return int(line*8 + uint64(addr)%8), &c.stripes[line%lockStripes]
}

// link returns the pointer that leads to the block at addr, or to nil.
func (c *Cache) link(bucket int, addr disk.Addr) **Block {
	link := &c.buckets[bucket]
	for *link != nil && (*link).Addr != addr {
		link = &(*link).chain
	}
	return link
}

// Get returns the dirty block at addr, or else the clean one with that sum, or nil.
func (c *Cache) Get(addr disk.Addr, sum uint64) *Block { return c.find(addr, sum, true) }

// Peek is Get without counting as a use.
func (c *Cache) Peek(addr disk.Addr, sum uint64) *Block { return c.find(addr, sum, false) }

func (c *Cache) find(addr disk.Addr, sum uint64, use bool) *Block {
	bucket, lock := c.bucket(addr)
	lock.Lock()
	b := *c.link(bucket, addr)
	if b == nil || !b.dirty.Load() && b.Sum != sum {
		lock.Unlock()
		return nil
	}
	b.pins.Add(1)
	if use {
		if !b.unused { // the first use is that of the reader who missed it
			lock.hits++
		}
		b.unused = false
		b.hit()
	}
	lock.Unlock()
	return b
}

// Dirty returns the dirty block at addr, or nil. It is not pinned again: its
// maker holds a pin until MarkClean.
func (c *Cache) Dirty(addr disk.Addr) *Block {
	bucket, lock := c.bucket(addr)
	lock.Lock()
	defer lock.Unlock()
	if b := *c.link(bucket, addr); b != nil && b.dirty.Load() {
		return b
	}
	return nil
}

// IsDirty reports whether the block has yet to reach the disk.
func (b *Block) IsDirty() bool { return b.dirty.Load() }

// MarkClean says that the block is on disk, and that its Sum is right.
func (b *Block) MarkClean() { b.dirty.Store(false) }

// Insert lists a block from New that was read from the disk, unless a dirty one has its address.
func (c *Cache) Insert(b *Block, addr disk.Addr, sum uint64) {
	b.Addr, b.Sum = addr, sum
	c.insert(b)
}

// InsertDirty lists a block from New that is not on disk yet.
func (c *Cache) InsertDirty(b *Block, addr disk.Addr) {
	b.Addr = addr
	b.dirty.Store(true)
	c.insert(b)
}

func (c *Cache) insert(b *Block) {
	c.mu.Lock()
	defer c.mu.Unlock()
	bucket, lock := c.bucket(b.Addr)
	lock.Lock()
	defer lock.Unlock()
	if b.unused = !b.dirty.Load(); b.unused {
		lock.misses++
	}
	link := c.link(bucket, b.Addr)
	if old := *link; old != nil {
		if old.dirty.Load() && !b.dirty.Load() {
			return
		}
		c.unlist(link)
	}
	b.pins.Add(1)
	b.chain, c.buckets[bucket] = c.buckets[bucket], b
	c.admit(b)
}

// Drop forgets the block at addr, whose contents will not be needed again.
func (c *Cache) Drop(addr disk.Addr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	bucket, lock := c.bucket(addr)
	lock.Lock()
	defer lock.Unlock()
	if link := c.link(bucket, addr); *link != nil {
		c.unlist(link)
	}
}

func (c *Cache) unlist(link **Block) {
	b := *link
	*link = b.chain
	c.queueOf(b).remove(b)
	if b.pins.Add(-1) == 0 {
		b.next, c.free = c.free, b
	}
}

// Release gives up a pin.
func (c *Cache) Release(b *Block) {
	if b.pins.Add(-1) == 0 {
		c.mu.Lock()
		b.next, c.free = c.free, b
		c.mu.Unlock()
	}
}
