package wafl

import (
	"cmp"
	"math"
)

// Two snapshots that lead to one block have the same below it. Different blocks
// prove nothing, so these walks only say where to look.

// Nowhere is the place after the last.
const Nowhere = math.MaxUint64

// NextUnsharedInodes returns the next range of a snapshot's inodes, its own and then the foreign ones, from
// a number on, that another snapshot may have otherwise. With a nil other, all may differ.
func (v *Volume) NextUnsharedInodes(other *Volume, from uint64) (first, end uint64, err error) {
	for base := from &^ (Foreign - 1); base < Private && err == nil; base, from = base+Foreign, base+Foreign {
		inodes := func(r *Reader) (pointer, error) {
			file, _ := r.inodeFile(base)
			return *file, nil
		}
		var leaf uint64
		if leaf, err = v.nextUnshared(other, inodes, (from-base)/inodesPerBlock, func(*Reader, *pointer, uint64) error { return nil }); leaf != Nowhere {
			return max(from, base+leaf*inodesPerBlock), base + (leaf+1)*inodesPerBlock, err
		}
	}
	return Nowhere, Nowhere, err
}

// NextUnsharedNode returns the next node of a table, from an index on, that the same inode
// of another snapshot may lack. It visits the node's entries, if it is a leaf, with the aggregate locked.
func (v *Volume) NextUnsharedNode(other *Volume, inode, from uint64, visit func(key uint64, value []byte)) (uint64, error) {
	table := func(r *Reader) (pointer, error) {
		var in Inode
		err := r.Inode(inode, &in)
		return in.data, err
	}
	return v.nextUnshared(other, table, from, func(r *Reader, p *pointer, index uint64) error {
		b, err := r.block(p)
		if err != nil {
			return atLeaf(err, inode, index)
		}
		defer r.release(b)
		for n, i := asNode(b), 0; n.level() == 0 && i < n.count(); i++ {
			visit(n.key(i), n.value(i))
		}
		return nil
	})
}

// nextUnshared holds the lock for one path at a time.
func (v *Volume) nextUnshared(other *Volume, treeOf func(*Reader) (pointer, error), from uint64, found func(*Reader, *pointer, uint64) error) (_ uint64, err error) {
	for leaf := (pointer{}); leaf.isHole() && from != Nowhere && err == nil; {
		err = v.agg.inspect(func(r *Reader) (err error) {
			var trees [2]pointer
			for i, volume := range [...]*Volume{other, v} {
				if volume != nil && err == nil {
					r.key, r.root = volume.key, &volume.root
					trees[i], err = treeOf(r)
					err = cmp.Or(volume.usable(), err)
				}
			}
			if err == nil {
				leaf, err = r.skipShared(trees[1], trees[0], &from)
			}
			if err != nil || leaf.isHole() {
				return err
			}
			return found(r, &leaf, from)
		})
	}
	return from, err
}

// skipShared advances a leaf's index past what p lacks or shares with q. It returns
// the leaf there, or a hole if it has come to the end of a block first.
func (r *Reader) skipShared(p, q pointer, index *uint64) (pointer, error) {
	q, err := r.find(&q, 0, p.level)
	if err != nil {
		return pointer{}, err
	}
	if p.isHole() || p.addr == q.addr || *index >= span(p.level) {
		*index = Nowhere
		return pointer{}, nil
	}
	for p.level > 0 {
		var ours, theirs [fanout]pointer
		if err := cmp.Or(r.childrenAt(p, p.level, &ours), r.childrenAt(q, p.level, &theirs)); err != nil {
			return pointer{}, err
		}
		each := span(p.level - 1)
		i := *index / each % fanout
		for ; i < fanout && (ours[i].isHole() || ours[i].addr == theirs[i].addr); i++ {
			*index += each - *index%each
		}
		if i == fanout {
			return pointer{}, nil
		}
		p, q = ours[i], theirs[i]
	}
	return p, nil
}

// childrenAt treats a tree that is lower than a level as its own first child.
func (r *Reader) childrenAt(p pointer, level uint8, children *[fanout]pointer) error {
	if p.isHole() || p.level < level {
		children[0] = p
		return nil
	}
	b, err := r.block(&p)
	if err != nil {
		return err
	}
	defer r.release(b)
	for i, at := range everySlot {
		children[i] = loadPointer(b.Data[at:])
	}
	return nil
}

// InodeOf reads an inode of another volume, such as a snapshot, for CloneData.
func (tx *Tx) InodeOf(v *Volume, number uint64, in *Inode) error {
	if err := v.usable(); err != nil {
		return err
	}
	key, root := tx.key, tx.root
	defer func() { tx.key, tx.root = key, root }()
	tx.key, tx.root = v.key, &v.root
	return tx.Inode(number, in)
}
