package wafl

import "sync/atomic"

type counters struct {
	blocksLogged, damaged, mended atomic.Uint64
}

// Stats is a view of an aggregate, in bytes unless a name says otherwise.
type Stats struct {
	// Size and Free include the room that the disk can grow into. Free leaves out the reserve.
	Size, Used, Free uint64
	Cached, Dirty    uint64
	LogUsed          uint64
	QueuedDeletes    uint64 // subtrees waiting to be freed

	// Totals since Open. Written includes Logged.
	Read, Written, Logged       uint64
	DamagedBlocks, MendedBlocks uint64
}

// Capacity returns the bytes that the disk had, or could grow to, when it was opened.
func (a *Aggregate) Capacity() uint64 { return a.capacity }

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
	return Stats{
		Size:          size * BlockSize,
		Used:          used * BlockSize,
		Free:          (size - min(size, used+a.space.staged+a.reserve()+a.carryRoom())) * BlockSize,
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
