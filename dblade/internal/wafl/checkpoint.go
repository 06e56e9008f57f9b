package wafl

import (
	"math"
	"runtime"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/dblade/internal/cache"
)

// firstSealStep is how many checksums a consistency point computes before it
// lets clients in again. The step grows, so that it overtakes any writer.
const firstSealStep = 128

// generation is the changes between two consistency points.
type generation struct {
	number uint64
	dirty  []*cache.Block // each with a pin
	// held is the blocks that it allocated, freed or unpinned. None can be
	// allocated until the generation is durable.
	held       blockSet
	idle       uint64 // blocks in held that have no parent
	replayCost uint64
}

func newGeneration(number uint64) *generation { return &generation{number: number, held: blockSet{}} }

// checkpoint is a frozen generation on its way to the disk.
type checkpoint struct {
	root    root
	dirty   []*cache.Block
	carried carried
}

// Checkpoint takes a consistency point: it returns once all that was applied is
// durable without the log.
func (a *Aggregate) Checkpoint() error {
	a.checkpointing.Lock()
	defer a.checkpointing.Unlock()
	return a.checkpoint()
}

// checkpointWhile takes consistency points, or waits for those of others, while needed says so.
func (a *Aggregate) checkpointWhile(needed func() bool) (err error) {
	for err == nil && needed() {
		a.checkpointing.Lock()
		if needed() {
			err = a.checkpoint()
		}
		a.checkpointing.Unlock()
	}
	return err
}

func (a *Aggregate) checkpoint() error {
	if err := a.Fault(); err != nil {
		return err
	}
	began := time.Now()
	cp, err := a.freeze()
	if cp != nil {
		if err = a.writeBlocks(cp); err == nil {
			err = a.writeRoot(cp)
		}
	}
	if err != nil {
		return a.disk.fail(err)
	}
	if cp != nil {
		a.finish(cp)
		if a.options.OnCheckpoint != nil {
			a.options.OnCheckpoint(time.Since(began))
		}
	}
	return nil
}

// freeze closes the open generation, or returns nil if nothing has changed.
func (a *Aggregate) freeze() (*checkpoint, error) {
	for step := firstSealStep; ; step += step / 16 {
		a.lockAll()
		if a.sealAll(step) {
			defer a.unlockAll()
			return a.switchGeneration()
		}
		a.unlockAll()
		runtime.Gosched()
	}
}

func (a *Aggregate) switchGeneration() (*checkpoint, error) {
	sameRoot := a.log.head == a.durable.tail && a.trees.leaks == a.durable.leaks
	if sameRoot && len(a.open.held) == 0 && len(a.open.dirty) == 0 && len(a.dirtyVolumes) == 0 {
		return nil, nil
	}
	cp := new(checkpoint)
	err := a.run(nil, fetchMiss, func(tx *Tx) (err error) {
		tx.forCheckpoint = true
		if err = tx.storeVolumes(); err == nil {
			cp.carried, err = tx.carryRecords()
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, v := range a.dirtyVolumes {
		v.dirty = false
	}
	a.dirtyVolumes = nil
	a.sealAll(math.MaxInt)
	cp.root = root{number: a.open.number, tail: a.log.head, blocks: a.space.blocks, trees: a.trees}
	cp.dirty = a.open.dirty
	a.frozen, a.open = a.open, newGeneration(a.open.number+1)
	return cp, nil
}

// sealAll fills in up to budget checksums, and reports whether none is left pending.
func (a *Aggregate) sealAll(budget int) bool {
	for _, v := range a.dirtyVolumes {
		for _, file := range v.root.files() {
			if !a.seal(file, &budget) {
				return false
			}
		}
	}
	for _, tree := range a.trees.all() {
		if !a.seal(tree, &budget) {
			return false
		}
	}
	return true
}

// seal works from the leaves up. A sealed block can still be changed: that makes
// its path pending again.
func (a *Aggregate) seal(p *pointer, budget *int) bool {
	if !p.pending {
		return true
	}
	b := a.cache.Dirty(p.addr)
	for _, at := range p.slots() {
		if le.Uint64(b.Data[at:])&pendingBit == 0 {
			continue
		}
		child := loadPointer(b.Data[at:])
		if !a.seal(&child, budget) {
			return false
		}
		child.store(b.Data[at:])
	}
	if *budget == 0 {
		return false
	}
	*budget--
	b.Sum = xxh3.Hash(b.Data[:])
	p.sum, p.pending = b.Sum, false
	return true
}

// writeBlocks makes all that the new root leads to durable. Blocks that died in
// their generation are written too: that keeps the runs long.
func (a *Aggregate) writeBlocks(cp *checkpoint) error {
	extents := make([]extent, len(cp.dirty))
	for i, b := range cp.dirty {
		extents[i] = extent{b.Addr, b.Data[:]}
	}
	if err := a.writeExtents(appendExtents(extents, cp.carried.blocks, cp.carried.data)); err != nil {
		return err
	}
	return a.disk.Flush()
}

func (a *Aggregate) writeRoot(cp *checkpoint) error {
	if err := cp.root.write(a.disk, a.label.key); err != nil {
		return err
	}
	return a.disk.Flush()
}

// finish trims the log and lets the generation's blocks go.
func (a *Aggregate) finish(cp *checkpoint) {
	a.mu.Lock()
	for _, b := range cp.dirty {
		b.MarkClean()
		a.cache.Release(b)
	}
	if image := a.space.image; image != nil {
		image.hold(a.frozen)
	}
	a.durable, a.frozen = cp.root, newGeneration(0)
	a.space.bar, a.space.noneClean = goodRegion, false
	a.publish()
	a.mu.Unlock()
}
