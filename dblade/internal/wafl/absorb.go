package wafl

import (
	"errors"
	"fmt"
)

// A transaction of Absorb ends at either bound.
const (
	absorbEdits  = 64
	absorbBlocks = 64 // made dirty
)

// ErrDiverged means that a draft does not hold what a difference takes for
// granted. An empty draft and a difference since zero need nothing.
var ErrDiverged = errors.New("the copy does not match its source")

// transfer is how far a draft has come. Aggregate.mu guards it.
type transfer struct {
	base  Base
	has   Since
	begun bool
	last  chunkHeader // Next is as far as all has been absorbed
}

// Absorb applies a chunk from Difference to a draft. Chunks come in order, and
// any may come again, after a failure too. The caller has admitted the space.
func (v *Volume) Absorb(chunk []byte) error {
	if v.transfer == nil {
		return errNoDraft
	}
	header, edits, err := decodeChunk(chunk)
	if err != nil {
		return err
	}
	if err := v.agg.transact(v, nil, func(*Tx) error { return v.transfer.begin(v, header) }); err != nil {
		return err
	}
	v.findTwins(edits)
	for len(edits) > 0 {
		n, err := v.absorbSome(&header.Origin, edits[:min(len(edits), absorbEdits)])
		if err != nil {
			return err
		}
		edits = edits[n:]
	}
	return v.agg.transact(v, nil, func(*Tx) error {
		if v.transfer.last = header; header.Next.isEnd() {
			v.root.applied, v.root.blocks, v.root.restored = header.Origin.Applied, header.Origin.Blocks, header.Origin.Restored
		}
		return nil
	})
}

func (t *transfer) begin(draft *Volume, h chunkHeader) error {
	o, at := h.Origin, max(t.has.Files, t.has.Private)
	switch {
	case t.begun && o != t.last.Origin:
		return errors.New("the chunk is of another difference than those before it")
	case o.ID != draft.key.ID:
		return fmt.Errorf("a chunk of volume %#x is not for volume %#x", o.ID, draft.key.ID)
	case !t.begun && (t.has.Files < o.Since.Files || t.has.Private < o.Since.Private || at > o.Applied.Index):
		return fmt.Errorf("the difference from index %d to %d does not fit a draft at index %d", o.Since.Files, o.Applied.Index, at)
	case t.last.Next.before(h.From):
		return fmt.Errorf("a chunk is missing: the draft is at %v, and this one starts at %v", t.last.Next, h.From)
	}
	t.begun, t.last = true, chunkHeader{Origin: o, Next: h.From}
	return nil
}

// absorbSome applies the first edits in one transaction, and returns how many.
func (v *Volume) absorbSome(o *origin, edits []*edit) (n int, err error) {
	err = v.agg.transact(v, nil, func(tx *Tx) error {
		for n = 0; n < len(edits) && len(tx.agg.open.dirty)-tx.dirtyBefore < absorbBlocks; n++ {
			if err := tx.absorb(o, edits[n]); err != nil {
				edits = edits[:n+1] // after a miss, the next attempt must not run into another
				return err
			}
		}
		return nil
	})
	return n, err
}

// absorb makes one edit. Its birth goes up its path, where it is the newest so far.
func (tx *Tx) absorb(o *origin, e *edit) error {
	tx.birth = e.birth
	file, record := tx.inodeFile(e.tree.index)
	if e.tree.op == opInodeFile {
		return tx.absorbInto(file, o, e)
	}
	b, at, err := tx.ownRecord(file, kindInodes, inodeSize, record, 0)
	if err != nil {
		return err
	}
	if b.Data[at] == 0 {
		return fmt.Errorf("%w: inode %d is free", ErrDiverged, e.tree.index)
	}
	if e.tree.op == opData {
		at += atInodeData
	} else {
		at += atInodeXattrs
	}
	tree := loadPointer(b.Data[at:])
	err = tx.absorbInto(&tree, o, e)
	tx.storePointer(b, at, &tree)
	return err
}

func (tx *Tx) absorbInto(tree *pointer, o *origin, e *edit) error {
	switch e.op {
	case opHoles:
		return tx.absorbHoles(tree, e)
	case opLeaf:
		return tx.absorbLeaf(tree, o, e)
	case opIndirect:
		return tx.absorbIndirect(tree, e)
	default:
		return tx.fit(tree, o.covers(e, e.birth), e.shape)
	}
}

// fit readies a tree for the edits that will give it a shape. If there will be
// none, it has that shape afterwards.
func (tx *Tx) fit(tree *pointer, isNew bool, want shape) error {
	old := *tree
	switch {
	case want.count == 0:
		*tree = hole(want.level, want.birth)
		return tx.discard(old)
	case !isNew:
		return sameShape(old.shape(), want)
	case old.isHole() || old.kind != want.kind || old.level > want.level:
		// A tree gets lower, or another kind, only by starting afresh, so all of it is on its way.
		*tree = hole(want.level, old.birth)
		return tx.discard(old)
	}
	tx.birth = old.birth // the new levels get theirs from later edits
	for tree.level < want.level {
		if err := tx.heighten(tree, want.kind); err != nil {
			return err
		}
	}
	return nil
}

func sameShape(have, want shape) error {
	if have != want {
		return fmt.Errorf("%w: it has a tree of %+v for one of %+v", ErrDiverged, have, want)
	}
	return nil
}

func (tx *Tx) absorbHoles(tree *pointer, e *edit) error {
	var pa path
	if err := tx.descendTo(&pa, tree, e.tree.kind, e.index, e.level); err != nil {
		return err
	}
	empty, removed := hole(e.level, e.birth), uint64(0)
	for i := range e.count {
		pa.leaf = e.index + i*span(e.level)
		old := pa.get(e.level)
		if err := tx.discard(old); err != nil {
			return err
		}
		pa.set(tx, e.level, &empty)
		removed += old.count
	}
	pa.add(tx, e.level+1, -int(removed))
	return nil
}

// absorbIndirect gives a block its birth, which may be newer than all below it,
// and checks that the edits have led to the source's count.
func (tx *Tx) absorbIndirect(tree *pointer, e *edit) error {
	var pa path
	if err := tx.descendTo(&pa, tree, e.kind, e.index, e.level-1); err != nil {
		return err
	}
	p := pa.get(e.level)
	return sameShape(p.shape(), e.shape)
}

func (tx *Tx) absorbLeaf(tree *pointer, o *origin, e *edit) error {
	if shared, err := tx.shareTwin(tree, e); shared || err != nil {
		return err
	}
	var pa path
	dirtyBefore := len(tx.agg.open.dirty)
	b, err := tx.ownLeaf(&pa, tree, e.kind, e.index, e.kind == kindInodes)
	if err != nil {
		return err
	}
	data := e.data
	if e.kind == kindInodes {
		if data, err = tx.mergeInodes(o, b.Data, e); err != nil {
			return err
		}
		pa.add(tx, 0, int(e.count-pa.get(0).count))
	}
	copy(tx.overwriteUnlessNew(b, 0, BlockSize, dirtyBefore), data[:])
	return nil
}

// mergeInodes returns the source's inodes with the draft's trees.
func (tx *Tx) mergeInodes(o *origin, mine *block, e *edit) (*block, error) {
	theirs := *e.data
	for _, at := range inodeSlots {
		tree, want := loadPointer(mine[at:]), loadPointer(theirs[at:])
		// A tree that has changed is fitted by the edit that chooses it.
		if want.count == 0 || !o.covers(e.tree, want.birth) {
			if err := tx.fit(&tree, false, want.shape()); err != nil {
				return nil, err
			}
		}
		tree.store(theirs[at:])
	}
	return &theirs, nil
}
