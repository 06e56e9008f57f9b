package wafl

import (
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// Leaf names a block of a file or table. Its bytes are the same on every copy
// that has this checksum in this place.
type Leaf struct{ Inode, Index, Sum uint64 }

// atLeaf tells an error where it was met, if it is damage to a leaf of an inode.
func atLeaf(err error, inode, index uint64) error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*DamageError](err); ok && !e.through.isHole() && e.through.isContent() {
		e.Leaf = &Leaf{inode, index, e.through.sum}
	}
	return err
}

// findLeaf returns the pointer in a leaf's place, or a hole if that is known to lead to other bytes.
func (r *Reader) findLeaf(l Leaf) (pointer, error) {
	var in Inode
	if err := r.Inode(l.Inode, &in); err != nil {
		return pointer{}, err
	}
	tree, index := in.treeOf(l.Index)
	p, err := r.find(tree, index, 0)
	if !p.pending && p.sum != l.Sum {
		return pointer{}, err
	}
	return p, err
}

// ReadLeaf copies a leaf to the start of buf, if the volume has it.
func (v *Volume) ReadLeaf(l Leaf, buf []byte) (found bool, err error) {
	if len(buf) < BlockSize {
		return false, fmt.Errorf("a leaf does not fit in %d bytes", len(buf))
	}
	err = v.View(true, func(r *Reader) error {
		p, err := r.findLeaf(l)
		if err != nil || p.isHole() {
			return err
		}
		b, err := r.block(&p)
		if err != nil {
			return atLeaf(err, l.Inode, l.Index)
		}
		defer r.release(b)
		if found = xxh3.Hash(b.Data[:]) == l.Sum; found {
			copy(buf, b.Data[:])
		}
		return nil
	})
	return found, err
}

// Mend writes a damaged leaf again in its place, durably, and so for all volumes
// that share it. If the leaf is sound, or no longer in this volume, there is
// nothing to do.
func (v *Volume) Mend(l Leaf, data []byte) error {
	if len(data) != BlockSize || xxh3.Hash(data) != l.Sum {
		return fmt.Errorf("the %d bytes offered for block %d of inode %d have the %w", len(data), l.Index, l.Inode, errChecksum)
	}
	// A block that is freed meanwhile can be reused only after a consistency point.
	a := v.agg
	a.checkpointing.Lock()
	defer a.checkpointing.Unlock()
	var p pointer
	err := v.View(true, func(r *Reader) (err error) {
		if p, err = r.findLeaf(l); !p.isHole() && a.cache.Dirty(p.addr) != nil {
			p = pointer{} // it has yet to be written
		}
		return err
	})
	if err != nil || p.isHole() {
		return err
	}
	buf := disk.Buffer(1)
	if a.read(&p, (*block)(buf)) == nil {
		return nil
	}
	copy(buf, data)
	if err := a.disk.Write(p.addr, buf); err != nil {
		return err
	}
	if err := a.disk.Flush(); err != nil {
		return err
	}
	// A sector that stays bad must not send the caller round in circles.
	if err := a.read(&p, (*block)(buf)); err != nil {
		return fmt.Errorf("writing it again did not help: %w", err)
	}
	a.counts.mended.Add(1)
	return nil
}
