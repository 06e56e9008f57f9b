package wafl

import (
	"github.com/sheafnas/sheaf/dblade/internal/cache"
)

// birthOf returns the birth of changed blocks of a kind. The aggregate's own
// files are compared with nothing, and have none.
func (tx *Tx) birthOf(k kind) uint64 {
	if k > kindInodes {
		return 0
	}
	return tx.birth
}

// newBlock adds a block with arbitrary contents to the open generation.
func (tx *Tx) newBlock(k kind, level uint8) (*cache.Block, error) {
	a, stream := tx.agg, metadataStream
	if k == kindData && level == 0 {
		stream = dataStream
	}
	if !tx.forCheckpoint && a.freeBlocks()-int64(len(tx.freed)) < checkpointBlocks && !a.grow(0) {
		return nil, tx.fail(ErrNoSpace)
	}
	addr, err := a.allocate(&tx.Reader, stream)
	if err != nil {
		return nil, tx.fail(err)
	}
	a.open.held.add(addr)
	b := a.cache.New()
	b.Generation = a.open.number
	a.cache.InsertDirty(b, addr)
	a.open.dirty = append(a.open.dirty, b)
	_, err = tx.adjust(addr, +1)
	return b, err
}

// own returns the block that p leads to as one that may be changed in place, and
// updates p. The block that holds p must be owned already. Unless keep is set,
// the caller will overwrite the whole block, which has no pointers in it.
func (tx *Tx) own(p *pointer, k kind, keep bool) (*cache.Block, error) {
	b, err := tx.ownedAlready(p)
	if b == nil && err == nil {
		b, err = tx.copyOnWrite(p, k, keep)
	}
	if err != nil {
		return nil, err
	}
	if p.grafted {
		for _, at := range p.slots() {
			child := p.child(b.Data, at)
			tx.storePointer(b, at, &child)
		}
	}
	birth := max(p.birth, tx.birthOf(k)) // a difference comes in tree order, not in order of birth
	*p = pointer{addr: b.Addr, level: p.level, kind: k, version: pointerVersion, pending: true, birth: birth, count: p.count}
	return b, nil
}

func (p *pointer) graft(birth uint64) {
	p.birth, p.grafted = birth, !p.isHole() && p.slots() != nil
}

// child returns a pointer in the block that p leads to, with the birth that it has in this place.
func (p *pointer) child(data *block, at int) pointer {
	child := loadPointer(data[at:])
	if p.grafted {
		child.graft(p.birth)
	}
	return child
}

func (tx *Tx) ownedAlready(p *pointer) (*cache.Block, error) {
	if p.isHole() {
		return nil, nil
	}
	b := tx.agg.cache.Dirty(p.addr)
	if b == nil || b.Generation != tx.agg.open.number {
		return nil, nil
	}
	if b.Shared {
		if parents, err := tx.parents(&tx.agg.trees.parents, p.addr); err != nil || parents > 1 {
			return nil, err
		}
	}
	return b, nil
}

func (tx *Tx) copyOnWrite(p *pointer, k kind, keep bool) (*cache.Block, error) {
	var old *cache.Block
	if keep && !p.isHole() {
		var err error
		if old, err = tx.block(p); err != nil {
			return nil, err
		}
		defer tx.release(old)
	}
	b, err := tx.newBlock(k, p.level)
	if err != nil {
		return nil, err
	}
	switch {
	case old != nil:
		*b.Data = *old.Data
	case p.level > 0:
		fillWithHoles(b.Data, p.level-1, p.birth)
	case keep:
		clear(b.Data[:])
	}
	if p.isHole() {
		return b, nil
	}
	left, err := tx.adjust(p.addr, -1)
	if err != nil || left == 0 {
		return b, err // the children have changed parents, not gained one
	}
	for _, at := range p.slots() {
		if err := tx.share(loadPointer(b.Data[at:])); err != nil {
			return nil, err
		}
	}
	return b, nil
}

func fillWithHoles(data *block, level uint8, birth uint64) {
	h := hole(level, birth)
	for _, at := range everySlot {
		h.store(data[at:])
	}
}

// share gives the block that p leads to one more parent.
func (tx *Tx) share(p pointer) error {
	if p.isHole() {
		return nil
	}
	if b := tx.agg.cache.Dirty(p.addr); b != nil {
		b.Shared = true
	}
	_, err := tx.adjust(p.addr, +1)
	return err
}

// path is the owned indirect blocks above a leaf, by level.
type path struct {
	tree   *pointer
	leaf   uint64
	blocks [maxLevel + 1]*cache.Block
}

// descend owns all that is above a leaf, and makes the tree taller if it has to.
func (tx *Tx) descend(pa *path, tree *pointer, k kind, leaf uint64) error {
	return tx.descendTo(pa, tree, k, leaf, 0)
}

// descendTo is descend for what is above a level.
func (tx *Tx) descendTo(pa *path, tree *pointer, k kind, leaf uint64, bottom uint8) error {
	for leaf >= span(tree.level) {
		if err := tx.heighten(tree, k); err != nil {
			return err
		}
	}
	pa.tree, pa.leaf = tree, leaf
	for level := tree.level; level > bottom; level-- {
		p := pa.get(level)
		b, err := tx.own(&p, k, true)
		if err != nil {
			return err
		}
		pa.set(tx, level, &p)
		pa.blocks[level] = b
	}
	return nil
}

func (tx *Tx) heighten(tree *pointer, k kind) error {
	taller := hole(tree.level+1, tx.birthOf(k))
	if !tree.isHole() {
		b, err := tx.own(&taller, k, true)
		if err != nil {
			return err
		}
		tree.store(b.Data[:])
		taller.count = tree.count
	}
	*tree = taller
	return nil
}

// get returns the pointer of a level on the path.
func (pa *path) get(level uint8) pointer {
	if level == pa.tree.level {
		return *pa.tree
	}
	return loadPointer(pa.blocks[level+1].Data[slotOffset(pa.leaf, level+1):])
}

func (pa *path) set(tx *Tx, level uint8, p *pointer) {
	if level == pa.tree.level {
		*pa.tree = *p
	} else {
		tx.storePointer(pa.blocks[level+1], slotOffset(pa.leaf, level+1), p)
	}
}

// add changes the counts on the path from a level upwards.
func (pa *path) add(tx *Tx, level uint8, delta int) {
	if delta == 0 {
		return
	}
	for ; level < pa.tree.level; level++ {
		count := tx.overwrite(pa.blocks[level+1], slotOffset(pa.leaf, level+1)+atCount, 8)
		le.PutUint64(count, le.Uint64(count)+uint64(delta))
	}
	pa.tree.count += uint64(delta)
}

// ownLeaf returns a leaf for changing, and leaves its path in pa.
func (tx *Tx) ownLeaf(pa *path, tree *pointer, k kind, leaf uint64, keep bool) (*cache.Block, error) {
	if err := tx.descend(pa, tree, k, leaf); err != nil {
		return nil, err
	}
	p := pa.get(0)
	isNew := p.isHole()
	b, err := tx.own(&p, k, keep)
	if err != nil {
		return nil, err
	}
	pa.set(tx, 0, &p)
	if isNew && k <= kindTable {
		pa.add(tx, 0, +1)
	}
	return b, nil
}

// link makes blocks that are already written the leaves of a tree from first on.
func (tx *Tx) link(tree *pointer, first uint64, blocks []writtenBlock) error {
	for _, w := range blocks {
		if parents, err := tx.adjust(w.addr, +1); err != nil {
			return err
		} else if parents != 1 {
			panic("a block that the log points to is in use")
		}
	}
	var pa path
	for len(blocks) > 0 {
		n := min(uint64(len(blocks)), fanout-first%fanout)
		if err := tx.descend(&pa, tree, kindData, first+n-1); err != nil {
			return err
		}
		added := 0
		for i, w := range blocks[:n] {
			pa.leaf = first + uint64(i)
			old := pa.get(0)
			if old.isHole() {
				added++
			} else if err := tx.discard(old); err != nil {
				return err
			}
			pa.set(tx, 0, &pointer{addr: w.addr, version: pointerVersion, birth: tx.birth, sum: w.sum, count: 1})
		}
		if tree.level > 0 {
			pa.add(tx, 1, added)
		}
		blocks, first = blocks[n:], first+n
	}
	return nil
}

// punch turns the leaves from first up to end into holes. It touches only the
// two edges: whole subtrees between them go to the delete queue.
func (tx *Tx) punch(p *pointer, base, first, end uint64) error {
	past := base + span(p.level)
	if p.isHole() || end <= base || past <= first {
		return nil
	}
	if first > base || end < past {
		b, err := tx.own(p, p.kind, true)
		if err != nil {
			return err
		}
		each := span(p.level - 1)
		for i := (max(first, base) - base) / each; i < fanout && base+i*each < end; i++ {
			at := int(i) * pointerSize
			child := loadPointer(b.Data[at:])
			if child.isHole() {
				continue
			}
			p.count -= child.count
			if err := tx.punch(&child, base+i*each, first, end); err != nil {
				return err
			}
			p.count += child.count
			tx.storePointer(b, at, &child)
		}
		if p.count > 0 {
			return nil
		}
	}
	old := *p
	*p = hole(old.level, tx.birthOf(old.kind))
	return tx.discard(old)
}

// ownRecord returns the block and offset of a record in a file of equal records,
// and changes the number in use by delta.
func (tx *Tx) ownRecord(tree *pointer, k kind, size int, record uint64, delta int) (*cache.Block, int, error) {
	perLeaf := uint64(BlockSize / size)
	var pa path
	b, err := tx.ownLeaf(&pa, tree, k, record/perLeaf, true)
	if err != nil {
		return nil, 0, err
	}
	pa.add(tx, 0, delta)
	return b, int(record%perLeaf) * size, nil
}

// freeRecord zeroes a record, and frees its leaf if it was the last one there.
func (tx *Tx) freeRecord(tree *pointer, k kind, size int, record uint64) error {
	b, at, err := tx.ownRecord(tree, k, size, record, -1)
	if err != nil {
		return err
	}
	clear(tx.overwrite(b, at, size))
	leaf := record / uint64(BlockSize/size)
	if p, err := tx.find(tree, leaf, 0); err != nil || p.count > 0 {
		return err
	}
	return tx.punch(tree, 0, leaf, leaf+1)
}
