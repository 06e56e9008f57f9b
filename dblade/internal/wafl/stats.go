package wafl

import "sync/atomic"

type counters struct {
	blocksLogged, damaged, mended atomic.Uint64
}

// Stats is a view of an aggregate, in bytes unless a name says otherwise.
type Stats struct {
	// Size and Free include the room that the disk can grow into. Free leaves out the reserve.
	Size, Used, Free uint64
	ForDeletes       uint64 // Free, and what is left of the reserve for the purpose Frees
	Cached, Dirty    uint64
	LogUsed          uint64
	QueuedDeletes    uint64 // subtrees waiting to be freed

	// Totals since Open. Written includes Logged.
	Read, Written, Logged       uint64
	DamagedBlocks, MendedBlocks uint64
}

// Capacity returns the bytes that the disk had, or could grow to, when it was opened.
func (a *Aggregate) Capacity() uint64 { return a.capacity }

// CacheStats is a view of an aggregate's cache.
type CacheStats struct {
	Size         uint64 // bytes
	Hits, Misses uint64 // blocks, since Open
}

// CacheStats is apart from Stats, which requests call, because it takes every lock of the cache in turn.
func (a *Aggregate) CacheStats() CacheStats {
	hits, misses := a.cache.Counts()
	return CacheStats{Size: uint64(a.cache.Capacity()) * BlockSize, Hits: hits, Misses: misses}
}

// Activity returns how many disk requests have begun and ended. It never waits.
func (a *Aggregate) Activity() (begun, ended uint64) {
	ended = a.disk.ended.Load()
	return a.disk.begun.Load(), ended
}

// Stats returns the present figures.
func (a *Aggregate) Stats() Stats {
	room := a.disk.Room()
	a.mu.Lock()
	defer a.mu.Unlock()
	size, used := a.space.blocks+room-uint64(a.label.firstData()), a.trees.parents.count
	left := func(kept uint64) uint64 {
		return (size - min(size, used+a.space.staged+a.carryRoom()+kept)) * BlockSize
	}
	return Stats{
		Size:          size * BlockSize,
		Used:          used * BlockSize,
		Free:          left(a.reserve()),
		ForDeletes:    left(a.reserve()*uint64(8-Frees)/8 + changeBlocks),
		Cached:        uint64(a.cache.Len()) * BlockSize,
		Dirty:         a.dirtyBlocks() * BlockSize,
		LogUsed:       uint64(a.log.head-a.durable.tail) * BlockSize,
		QueuedDeletes: a.trees.queue.count,
		Read:          a.disk.read.Load(),
		Written:       a.disk.written.Load(),
		Logged:        a.counts.blocksLogged.Load() * BlockSize,
		DamagedBlocks: a.counts.damaged.Load(),
		MendedBlocks:  a.counts.mended.Load(),
	}
}
