package wafl

import (
	"errors"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// Blocks are handed out in order from one region at a time, so that they reach
// the disk in long runs. Blocks that live about equally long share a stream, so
// that regions become wholly free again.
type allocationStream int

const (
	metadataStream allocationStream = iota
	dataStream
	stagedStream
	allocationStreams
)

const (
	// goodRegion is the number of free blocks that makes a region worth taking at once.
	goodRegion = regionBlocks * 3 / 4
	// cleanRegion is the same for large writes, which each block in use cuts into another disk request.
	cleanRegion = regionBlocks * 63 / 64
	// maxRegionScan bounds one search for a good region.
	maxRegionScan = 1 << 16
	minGrowth     = 64 << 20 / BlockSize
	maxGrowth     = 1 << 30 / BlockSize
	// A disk grows in place of waiting for freed blocks, or of filling fragmented
	// regions, while it is under one and a half times its contents plus growthSlack.
	// For large writes the slack is twice that.
	growthSlack = 512 << 20 / BlockSize
)

// space decides which blocks can be allocated: those that have no parent, that
// no generation or image holds, and that the log does not pin.
type space struct {
	blocks  uint64
	pinned  blockSet
	staged  uint64 // blocks in pinned
	image   *Image
	cursors [allocationStreams]cursor
	rotor   uint64 // the region at which the next search starts
	// bar is the free blocks that a region needs now. It sinks when none is that
	// good, and rises again when a consistency point has freed blocks.
	bar uint64
	// noneClean spares large writes the search for a clean region until then too.
	noneClean bool
}

type cursor struct {
	region uint64
	free   bitmap
}

// allocate picks a block. Before its next call, the caller holds or pins that block.
func (a *Aggregate) allocate(r *Reader, stream allocationStream) (disk.Addr, error) {
	c := &a.space.cursors[stream]
	bit, ok := c.free.first()
	if !ok {
		if err := a.refill(r, c); err != nil {
			return 0, err
		}
		bit, _ = c.free.first()
	}
	addr := disk.Addr(c.region*regionBlocks + uint64(bit))
	for i := range a.space.cursors {
		if other := &a.space.cursors[i]; other.region == c.region {
			other.free.unset(addr)
		}
	}
	return addr, nil
}

// unallocate takes back a block of an undone transaction. A replay undoes many,
// and must not need more space than the first run did.
func (a *Aggregate) unallocate(addr disk.Addr) {
	a.open.held.remove(addr)
	for i := range a.space.cursors {
		if c := &a.space.cursors[i]; c.region == regionOf(addr) {
			c.free.set(addr)
			return
		}
	}
}

// refill points a cursor at a region with at least one free block.
func (a *Aggregate) refill(r *Reader, c *cursor) error {
	s := &a.space
	region, err := a.pickRegion(r, c == &s.cursors[stagedStream])
	if err != nil {
		return err
	}
	// Nearly always the first region will do. The others are the last resort.
	for range a.regions() {
		c.region, s.rotor = region, region+1
		failure := r.failure
		c.free, err = a.freeIn(r, region)
		if _, damaged := errors.AsType[*DamageError](err); damaged {
			r.failure = failure // another region will do
		} else if err != nil {
			return err
		}
		if c.free != (bitmap{}) {
			return nil
		}
		region = (region + 1) % a.regions()
	}
	if a.grow(0) {
		return a.refill(r, c)
	}
	return ErrNoSpace
}

func (a *Aggregate) pickRegion(r *Reader, forLargeWrites bool) (uint64, error) {
	s := &a.space
	end := s.blocks / regionBlocks
	if forLargeWrites && !s.noneClean {
		if region, free, err := a.bestRegion(r, cleanRegion); err != nil || free >= cleanRegion {
			return region, err
		}
		if !a.exceedsContents(2*growthSlack) && a.grow(0) {
			return end, nil
		}
		s.noneClean = true
	}
	region, free, err := a.bestRegion(r, s.bar)
	switch {
	case err != nil:
	case free < goodRegion && !a.roomy() && a.grow(0):
		region = end
	case free < s.bar:
		s.bar = max(1, free*7/8)
	}
	return region, err
}

func (a *Aggregate) regions() uint64 { return (a.space.blocks + regionBlocks - 1) / regionBlocks }

// bounds returns the part of a region that holds data.
func (a *Aggregate) bounds(region uint64) (first, end disk.Addr) {
	first = max(disk.Addr(region*regionBlocks), a.label.firstData())
	return first, max(first, disk.Addr(min((region+1)*regionBlocks, a.space.blocks)))
}

// unavailable returns the blocks of a region that cannot be allocated, whatever the map says.
func (a *Aggregate) unavailable(region uint64) (m bitmap) {
	m.merge(a.open.held[region])
	m.merge(a.frozen.held[region])
	m.merge(a.space.pinned[region])
	if a.space.image != nil {
		m.merge(a.space.image.held[region])
	}
	return m
}

// bestRegion returns the next region that clears the bar, or else the emptiest
// that it saw. It reads only the counts in the map's pointers, so free may be too low.
func (a *Aggregate) bestRegion(r *Reader, bar uint64) (best, free uint64, err error) {
	s := &a.space
	consider := func(region uint64, p pointer) bool {
		first, end := a.bounds(region)
		n := uint64(end-first) - p.count
		if n <= free {
			return true
		}
		for i := range s.cursors {
			if s.cursors[i].region == region {
				return true
			}
		}
		unavailable := a.unavailable(region)
		if n -= min(n, unavailable.count()); n > free {
			best, free = region, n
		}
		return free < bar
	}
	start := s.rotor % a.regions()
	end := start + min(a.regions(), maxRegionScan)
	best = end % a.regions()
	err = r.eachLeaf(&a.trees.parents, start, min(end, a.regions()), consider)
	if err == nil && free < bar && end > a.regions() {
		err = r.eachLeaf(&a.trees.parents, 0, end-a.regions(), consider)
	}
	return best, free, err
}

func (a *Aggregate) freeIn(r *Reader, region uint64) (free bitmap, err error) {
	first, end := a.bounds(region)
	p, err := r.find(&a.trees.parents, region, 0)
	if err != nil || p.count == uint64(end-first) {
		return free, err
	}
	entries := &zeroBlock
	if p.count > 0 {
		b, err := r.block(&p)
		if err != nil {
			return free, err
		}
		defer r.release(b)
		entries = b.Data
	}
	unavailable := a.unavailable(region)
	for addr := first; addr < end; addr++ {
		if le.Uint32(entries[entryOffset(addr):]) == 0 && !unavailable.has(addr) {
			free.set(addr)
		}
	}
	return free, nil
}

var zeroBlock block

// roomy reports whether the disk should grow only as a last resort.
func (a *Aggregate) roomy() bool { return a.exceedsContents(growthSlack) }

func (a *Aggregate) exceedsContents(slack uint64) bool {
	return a.space.blocks > a.trees.parents.count*3/2+slack
}

// freeBlocks returns how many blocks could be allocated now.
func (a *Aggregate) freeBlocks() int64 {
	taken := uint64(a.label.firstData()) + a.trees.parents.count + a.space.staged + a.open.idle + a.frozen.idle
	if a.space.image != nil {
		taken += a.space.image.idle
	}
	return int64(a.space.blocks) - int64(taken)
}

// grow makes the disk larger, by the given blocks or more if it can, and reports whether it grew.
func (a *Aggregate) grow(atLeast uint64) bool {
	s := &a.space
	step := min(max(atLeast, min(max(s.blocks/16, minGrowth), maxGrowth)), a.disk.Room())
	if step < regionBlocks {
		return false
	}
	if err := a.disk.Grow(s.blocks + step); err != nil {
		a.options.Log.Warn("the aggregate could not grow", "error", err)
		return false
	}
	s.blocks += step
	return true
}
