package wafl

import "errors"

// The delete queue is a file of pointers, each of which still counts as a parent.
// It is a stack, so that freeing a tree adds only a path's worth of entries.

// reapSteps bounds the blocks that one call of Reap takes apart.
const reapSteps = 32

// discard takes a parent away from the block that p leads to: at once if that is
// all there is to do, and otherwise through the delete queue.
func (tx *Tx) discard(p pointer) error {
	switch {
	case p.isHole():
		return nil
	// In an unfinished draft, a tall tree with no leaves may have indirect blocks.
	case p.slots() == nil || p.count == 0 && (p.level <= 1 || p.kind > kindInodes):
		_, err := tx.adjust(p.addr, -1)
		return err
	}
	queue := &tx.agg.trees.queue
	b, at, err := tx.ownRecord(queue, kindQueue, pointerSize, queue.count, +1)
	if err == nil {
		tx.storePointer(b, at, &p)
	}
	return err
}

// Reap does a bounded part of the delete queue's work, and reports whether more is left.
func (a *Aggregate) Reap() (more bool, err error) {
	for range reapSteps {
		var lost error
		err = a.transact(nil, nil, func(tx *Tx) (err error) {
			lost, err = tx.reapOne()
			more = a.trees.queue.count > 0
			return err
		})
		if err == nil && lost != nil {
			a.options.Log.Warn("the space below a damaged block of a deleted file is lost until it is reclaimed", "error", lost)
		}
		if err != nil || !more {
			break
		}
	}
	return more, err
}

// reapOne releases the pointer on top of the queue. If its block is damaged, the
// children are leaked until a Reclaim, since the queue must go on.
func (tx *Tx) reapOne() (lost, err error) {
	queue := &tx.agg.trees.queue
	if queue.count == 0 {
		return nil, nil
	}
	top := queue.count - 1
	leaf, err := tx.leaf(queue, top/fanout)
	if err != nil {
		return nil, err
	}
	p := loadPointer(leaf.Data[top%fanout*pointerSize:])
	tx.release(leaf)
	if err := tx.freeRecord(queue, kindQueue, pointerSize, top); err != nil {
		return nil, err
	}
	if left, err := tx.adjust(p.addr, -1); err != nil || left > 0 {
		return nil, err
	}
	b, err := tx.block(&p)
	if _, damaged := errors.AsType[*DamageError](err); damaged {
		tx.failure = nil
		tx.agg.trees.leaks++
		return err, nil
	} else if err != nil {
		return nil, err
	}
	defer tx.release(b)
	for _, at := range p.slots() {
		if err := tx.discard(loadPointer(b.Data[at:])); err != nil {
			return nil, err
		}
	}
	return nil, nil
}
