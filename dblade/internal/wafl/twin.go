package wafl

import (
	"errors"

	"github.com/zeebo/xxh3"
)

// By births, all that a restore or a clone grafts is new, and so is all of a rebuild. Much of it
// is on this disk already, in the same place of another volume or file. A draft shares such a
// twin of a leaf, once it has read it and compared the bytes.

// twin is where a leaf of a difference was seen.
type twin struct {
	volume *Volume
	inode  uint64
	index  uint64
}

// findTwins looks for the leaves of a chunk in other volumes, and loads them together.
// Errors only mean that a leaf is stored again, so a damaged block is never shared.
func (v *Volume) findTwins(edits []*edit) {
	base := &v.transfer.base
	var leaves []*edit
	for _, e := range edits {
		if e.op == opLeaf && e.tree.op != opInodeFile {
			leaves = append(leaves, e)
		}
	}
	for _, similar := range base.Similar {
		similar.claimTwins(leaves, func(e *edit) uint64 { return e.tree.index })
	}
	v.pairZeros(leaves)
	for len(leaves) > 0 {
		n := 1
		for n < len(leaves) && leaves[n].tree == leaves[0].tree {
			n++
		}
		var candidates []*Volume
		from := v.sourceOf(leaves[0].tree.index, edits)
		if from.snapshot != 0 && base.Around != nil {
			candidates = base.Around(from.snapshot)
		}
		if from != (source{}) && from.inode != leaves[0].tree.index {
			candidates = append(append(candidates, v), base.Similar...)
		}
		for _, similar := range candidates {
			similar.claimTwins(leaves[:n], func(*edit) uint64 { return from.inode })
		}
		leaves = leaves[n:]
	}
}

// pairZeros has a chunk's leaves of zeros share the first, as those of Allocate do at the source.
func (v *Volume) pairZeros(leaves []*edit) {
	var first *twin
	for _, e := range leaves {
		switch {
		case e.twin != nil || e.tree.op != opData || *e.data != zeroBlock:
		case first == nil:
			first = &twin{v, e.tree.index, e.index}
		default:
			e.twin = first
		}
	}
}

// sourceOf returns where a file was cloned from. Its inode is in the chunk, or came before it.
func (v *Volume) sourceOf(inode uint64, edits []*edit) source {
	for _, e := range edits {
		if e.op == opLeaf && e.kind == kindInodes && e.tree.index/inodesPerBlock+e.index == inode/inodesPerBlock {
			return loadSource(e.data[inodeOffset(inode)+atInodeSource:])
		}
	}
	var in Inode
	_ = v.View(true, func(r *Reader) error { return r.Inode(inode, &in) })
	return in.clonedFrom
}

func (v *Volume) claimTwins(leaves []*edit, inodeOf func(*edit) uint64) {
	_ = v.View(true, func(r *Reader) (miss error) {
		for _, e := range leaves {
			if e.twin != nil {
				continue
			}
			switch p, err := r.twinOf(e, inodeOf(e), e.index); {
			case IsMiss(err):
				miss = err
			case err != nil && !isLeafDamage(err):
				return err
			case !p.isHole():
				e.twin = &twin{v, inodeOf(e), e.index}
			}
		}
		return miss
	})
}

func isLeafDamage(err error) bool {
	damage, ok := errors.AsType[*DamageError](err)
	return ok && damage.through.isContent()
}

// twinOf returns the pointer to a leaf of an inode if it has the bytes of an edit, or else a hole.
func (r *Reader) twinOf(e *edit, inode, leaf uint64) (pointer, error) {
	var in Inode
	if err := r.Inode(inode, &in); err != nil {
		return pointer{}, err
	}
	tree, index := in.treeOf(e.tree.firstLeaf() + leaf)
	p, err := r.find(tree, index, 0)
	if err != nil || p.isHole() || p.kind != e.kind || !p.pending && p.sum != xxh3.Hash(e.data[:]) {
		return pointer{}, err
	}
	b, err := r.block(&p)
	if err != nil {
		return pointer{}, err
	}
	defer r.release(b)
	if *b.Data != *e.data {
		return pointer{}, nil
	}
	return p, nil
}

// shareTwin puts a leaf's twin in its place, if that is still where it was seen.
func (tx *Tx) shareTwin(tree *pointer, e *edit) (shared bool, err error) {
	if e.twin == nil || e.twin.volume.gone {
		return false, nil
	}
	other := Reader{agg: tx.agg, key: e.twin.volume.key, root: &e.twin.volume.root, onMiss: tx.onMiss}
	p, err := other.twinOf(e, e.twin.inode, e.twin.index)
	if IsMiss(err) {
		tx.missed = append(tx.missed, other.missed...)
		return false, tx.fail(err)
	}
	if p.isHole() {
		return false, nil
	}
	var pa path
	if err := tx.descend(&pa, tree, e.kind, e.index); err != nil {
		return false, err
	}
	old := pa.get(0)
	p.birth, p.count = e.birth, old.count
	pa.set(tx, 0, &p)
	pa.add(tx, 0, int(1-old.count))
	if err := tx.share(p); err != nil {
		return false, err
	}
	return true, tx.discard(old)
}
