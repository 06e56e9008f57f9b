package wafl

import (
	"fmt"

	"github.com/sheafnas/sheaf/dblade/internal/cache"
)

// A table maps 64-bit keys to values, in order. It is a B+tree in the blocks of a
// file, with its root in block zero, so that every copy of a volume has the same
// bytes there. No node is empty, and an empty table has no blocks.

// MaxValue bounds a value in a table, so that either half of a split has room for one more.
const MaxValue = 1000

func asNode(b *cache.Block) *node { return (*node)(b.Data) }

// readNode returns a pinned node.
func (r *Reader) readNode(in *Inode, index uint64) (*cache.Block, error) {
	b, err := r.leaf(&in.data, index)
	switch {
	case err != nil:
		return nil, atLeaf(err, in.Number, in.firstLeaf+index)
	case b == nil:
		return nil, fmt.Errorf("inode %d: node %d of its table is missing", in.Number, index)
	case b.Data[0] != nodeVersion:
		defer r.release(b)
		return nil, versionError(fmt.Sprintf("the table of inode %d", in.Number), uint64(b.Data[0]), nodeVersion)
	default:
		return b, nil
	}
}

// Scan visits the entries with keys from first to last, in order, until visit
// says to stop. A value is valid only during its visit.
func (r *Reader) Scan(in *Inode, first, last uint64, visit func(key uint64, value []byte) bool) error {
	for !in.data.isHole() {
		b, next, err := r.seek(in, first)
		if err != nil {
			return err
		}
		n, more := asNode(b), true
		for i, _ := n.search(first); more && i < n.count(); i++ {
			more = n.key(i) <= last && visit(n.key(i), n.value(i))
		}
		r.release(b)
		if !more || next == 0 || next > last {
			break
		}
		first = next
	}
	return nil
}

// seek returns the leaf that a key belongs to, and the lowest key of the next leaf or zero.
func (r *Reader) seek(in *Inode, key uint64) (leaf *cache.Block, next uint64, err error) {
	for index := uint64(0); ; {
		b, err := r.readNode(in, index)
		if err != nil || asNode(b).level() == 0 {
			return b, next, err
		}
		n := asNode(b)
		i := n.route(key)
		if index = n.child(i); i+1 < n.count() {
			next = n.key(i + 1)
		}
		r.release(b)
	}
}

func (tx *Tx) editNode(in *Inode, index uint64) (*node, error) {
	var pa path
	dirtyBefore := len(tx.agg.open.dirty)
	b, err := tx.ownLeaf(&pa, &in.data, kindTable, index, true)
	if err != nil {
		return nil, atLeaf(err, in.Number, in.firstLeaf+index)
	}
	return (*node)(tx.overwriteUnlessNew(b, 0, BlockSize, dirtyBefore)), nil
}

func (tx *Tx) newNode(in *Inode, level uint8) (*node, uint64, error) {
	index, err := tx.firstWithRoom(&in.data, 1)
	if err != nil {
		return nil, 0, err
	}
	n, err := tx.editNode(in, index)
	if err == nil {
		n.reset(level)
	}
	return n, index, err
}

func (tx *Tx) freeNode(in *Inode, index uint64) error { return tx.punch(&in.data, 0, index, index+1) }

// step looks at a node on the way to a key. For an inner node it returns the slot and index of the child.
func (tx *Tx) step(in *Inode, index, key uint64) (isLeaf bool, slot int, child uint64, err error) {
	b, err := tx.readNode(in, index)
	if err != nil {
		return false, 0, 0, err
	}
	defer tx.release(b)
	n := asNode(b)
	if n.level() == 0 {
		return true, 0, 0, nil
	}
	slot = n.route(key)
	return false, slot, n.child(slot), nil
}

// sibling is the new right half of a node that split.
type sibling struct{ key, index uint64 }

func childValue(index uint64) (value [8]byte) {
	le.PutUint64(value[:], index)
	return value
}

// Put sets the value of a key, in the table of an inode from Edit.
func (tx *Tx) Put(in *Inode, key uint64, value []byte) error {
	if len(value) > MaxValue {
		return fmt.Errorf("a value of %d bytes is too large for a table", len(value))
	}
	if in.data.isHole() {
		if _, _, err := tx.newNode(in, 0); err != nil {
			return err
		}
	}
	right, err := tx.put(in, 0, key, value)
	if err != nil || right.index == 0 {
		return err
	}
	// The root stays in block zero, so its left half moves out too.
	root, err := tx.editNode(in, 0)
	if err != nil {
		return err
	}
	left, leftIndex, err := tx.newNode(in, 0)
	if err != nil {
		return err
	}
	*left = *root
	root.reset(left.level() + 1)
	for i, half := range []sibling{{0, leftIndex}, right} {
		value := childValue(half.index)
		root.insert(i, half.key, value[:])
	}
	return nil
}

func (tx *Tx) put(in *Inode, index, key uint64, value []byte) (sibling, error) {
	isLeaf, _, child, err := tx.step(in, index, key)
	if err != nil {
		return sibling{}, err
	}
	if isLeaf {
		return tx.putInNode(in, index, key, value)
	}
	right, err := tx.put(in, child, key, value)
	if err != nil || right.index == 0 {
		return sibling{}, err
	}
	pointing := childValue(right.index)
	return tx.putInNode(in, index, right.key, pointing[:])
}

func (tx *Tx) putInNode(in *Inode, index, key uint64, value []byte) (sibling, error) {
	n, err := tx.editNode(in, index)
	if err != nil {
		return sibling{}, err
	}
	i, found := n.search(key)
	if found {
		n.remove(i)
	}
	if n.fits(value) {
		n.insert(i, key, value)
		return sibling{}, nil
	}
	right, rightIndex, err := tx.newNode(in, n.level())
	if err != nil {
		return sibling{}, err
	}
	n.split(right, i, key, value)
	return sibling{right.key(0), rightIndex}, nil
}

// Delete removes a key, if it is there, from the table of an inode from Edit.
func (tx *Tx) Delete(in *Inode, key uint64) error {
	if in.data.isHole() {
		return nil
	}
	root, err := tx.delete(in, 0, key)
	for err == nil && root != nil && root.level() > 0 && root.count() == 1 {
		err = tx.absorbOnlyChild(in, root)
	}
	if err == nil && root != nil && root.count() == 0 {
		return tx.Truncate(in, 0)
	}
	return err
}

func (tx *Tx) absorbOnlyChild(in *Inode, root *node) error {
	index := root.child(0)
	b, err := tx.readNode(in, index)
	if err != nil {
		return err
	}
	*root = *asNode(b)
	tx.release(b)
	return tx.freeNode(in, index)
}

// delete returns the node at index if it changed it.
func (tx *Tx) delete(in *Inode, index, key uint64) (*node, error) {
	isLeaf, slot, childIndex, err := tx.step(in, index, key)
	if err != nil {
		return nil, err
	}
	if isLeaf {
		n, err := tx.editNode(in, index)
		if err != nil {
			return nil, err
		}
		if i, found := n.search(key); found {
			n.remove(i)
		}
		return n, nil
	}
	child, err := tx.delete(in, childIndex, key)
	if err != nil || child == nil || child.used() >= nodeRoom/4 {
		return nil, err
	}
	n, err := tx.editNode(in, index)
	switch {
	case err != nil:
		return nil, err
	case child.count() == 0:
		return n, tx.dropChild(in, n, slot)
	case n.count() > 1:
		return n, tx.mergeChildren(in, n, max(slot, 1))
	default:
		return n, nil
	}
}

// dropChild frees a child. The keys that it stood for go to a neighbour.
func (tx *Tx) dropChild(in *Inode, n *node, slot int) error {
	lowest, index := n.key(0), n.child(slot)
	if n.remove(slot); slot == 0 && n.count() > 0 {
		if err := tx.lowerBound(in, n, lowest); err != nil {
			return err
		}
	}
	return tx.freeNode(in, index)
}

// lowerBound gives the leftmost path below an inner node a lower first key.
func (tx *Tx) lowerBound(in *Inode, n *node, key uint64) (err error) {
	for {
		le.PutUint64(n[slotAt(0):], key)
		if n.level() == 1 {
			return nil
		}
		if n, err = tx.editNode(in, n.child(0)); err != nil {
			return err
		}
	}
}

// mergeChildren moves the child in a slot into its left neighbour, if that leaves room to spare.
func (tx *Tx) mergeChildren(in *Inode, n *node, slot int) error {
	var pair [2]*node
	for i := range pair {
		b, err := tx.readNode(in, n.child(slot-1+i))
		if err != nil {
			return err
		}
		defer tx.release(b)
		pair[i] = asNode(b)
	}
	if pair[0].used()+pair[1].used() > nodeRoom*3/4 {
		return nil
	}
	left, err := tx.editNode(in, n.child(slot-1))
	if err != nil {
		return err
	}
	left.take(pair[1], 0, pair[1].count())
	return tx.dropChild(in, n, slot)
}
