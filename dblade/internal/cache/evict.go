package cache

import (
	"runtime"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// Eviction follows S3-FIFO. A new block waits on probation, which is a tenth of
// a full cache, and only one that is used again moves on to the protected queue.
// So a scan displaces only its own blocks. A ghost remembers a block that left
// probation, and lets it skip probation if it comes back soon.
const (
	probationShare = 10
	// A block that is read ahead and then read has one hit.
	hitsToProtect = 2
	maxHits       = 3
)

type queueID uint8

const (
	onProbation queueID = iota
	isProtected
)

// queue runs from the oldest block to the newest.
type queue struct {
	head, tail *Block
	len        int
}

func (q *queue) push(b *Block) {
	b.prev, b.next = q.tail, nil
	if q.tail != nil {
		q.tail.next = b
	} else {
		q.head = b
	}
	q.tail = b
	q.len++
}

func (q *queue) remove(b *Block) {
	if b.prev != nil {
		b.prev.next = b.next
	} else {
		q.head = b.next
	}
	if b.next != nil {
		b.next.prev = b.prev
	} else {
		q.tail = b.prev
	}
	q.len--
}

func (b *Block) hit() {
	if hits := b.hits.Load(); hits < maxHits {
		b.hits.Store(hits + 1) // a lost update only costs accuracy
	}
}

func (c *Cache) queueOf(b *Block) *queue {
	if b.queue == isProtected {
		return &c.protected
	}
	return &c.probation
}

func (c *Cache) ghostOf(b *Block) (slot *uint32, mark uint32) {
	bucket, _ := c.bucket(b.Addr)
	return &c.ghosts[bucket], uint32(b.Sum) | 1
}

func (c *Cache) admit(b *Block) {
	b.queue = onProbation
	// Until the cache is full there are no ghosts, and no need to touch their memory.
	if c.touched == len(c.blocks) {
		if slot, mark := c.ghostOf(b); *slot == mark {
			b.queue, *slot = isProtected, 0
		}
	}
	c.queueOf(b).push(b)
}

// New returns an unlisted block with arbitrary contents. Callers bound what
// they pin to well under the capacity, so any wait here is short.
func (c *Cache) New() *Block {
	for {
		c.mu.Lock()
		b := c.take()
		c.mu.Unlock()
		if b != nil {
			b.Sum, b.Generation, b.Shared = 0, 0, false
			b.hits.Store(0)
			b.dirty.Store(false)
			b.pins.Store(1)
			return b
		}
		runtime.Gosched()
	}
}

func (c *Cache) take() *Block {
	if c.free == nil && c.touched < len(c.blocks) {
		b := &c.blocks[c.touched]
		b.Data = (*[disk.BlockSize]byte)(c.data[c.touched*disk.BlockSize:])
		c.touched++
		return b
	}
	if c.free == nil && c.probation.len >= len(c.blocks)/probationShare {
		c.evictProbation()
	}
	if c.free == nil {
		c.evictProtected()
	}
	if c.free == nil {
		c.evictProbation()
	}
	b := c.free
	if b != nil {
		c.free = b.next
	}
	return b
}

func (c *Cache) evictProbation() {
	for range c.probation.len {
		b := c.probation.head
		switch {
		case b.hits.Load() >= hitsToProtect:
			c.move(b, isProtected)
			b.hits.Store(0)
		case c.evict(b):
			slot, mark := c.ghostOf(b)
			*slot = mark
			return
		default:
			c.move(b, onProbation)
		}
	}
}

func (c *Cache) evictProtected() {
	for range c.protected.len * (maxHits + 1) {
		b := c.protected.head
		if hits := b.hits.Load(); hits > 0 {
			b.hits.Store(hits - 1)
		} else if c.evict(b) {
			return
		}
		c.move(b, isProtected)
	}
}

func (c *Cache) move(b *Block, to queueID) {
	c.queueOf(b).remove(b)
	b.queue = to
	c.queueOf(b).push(b)
}

// evict frees b unless it is pinned. New pins are taken only under its stripe.
func (c *Cache) evict(b *Block) bool {
	bucket, lock := c.bucket(b.Addr)
	lock.Lock()
	defer lock.Unlock()
	if b.pins.Load() > 1 {
		return false
	}
	c.unlist(c.link(bucket, b.Addr))
	return true
}
