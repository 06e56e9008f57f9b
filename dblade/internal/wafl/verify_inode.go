package wafl

import (
	"errors"
	"fmt"
	"math"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// VerifyBytes checks that a file of bytes holds nothing past its size.
func (r *Reader) VerifyBytes(in *Inode) error {
	if !allZero(in.inline[min(in.size, inlineSize):]) || in.IsInline() && !in.data.isHole() {
		return errors.New("the inode holds stray bytes")
	}
	if in.data.isHole() {
		return nil
	}
	if in.data.kind != kindData {
		return errors.New("its data is not bytes")
	}
	last := in.data
	var index uint64
	for last.level > 0 {
		b, err := r.block(&last)
		if err != nil {
			return err
		}
		each, slot := span(last.level-1), fanout-1
		for last = loadPointer(b.Data[slot*pointerSize:]); last.isHole() && slot > 0; last = loadPointer(b.Data[slot*pointerSize:]) {
			slot--
		}
		r.release(b)
		if last.isHole() {
			return errors.New("it has an empty indirect block")
		}
		index += uint64(slot) * each
	}
	if index >= disk.BlocksFor(in.size) {
		return fmt.Errorf("it has data at offset %d, past its size of %d", index*BlockSize, in.size)
	}
	if index < in.size/BlockSize {
		return nil
	}
	b, err := r.block(&last)
	if err != nil {
		return atLeaf(err, in.Number, index)
	}
	defer r.release(b)
	if !allZero(b.Data[in.size%BlockSize:]) {
		return errors.New("its last block has bytes past its size")
	}
	return nil
}

// VerifyTable checks the order and shape of a table, and that it uses all its blocks.
func (r *Reader) VerifyTable(in *Inode) error {
	if in.data.isHole() {
		return nil
	}
	nodes, err := r.verifyNode(in, 0, math.MaxUint8, 0, math.MaxUint64)
	if err == nil && nodes != in.data.count {
		err = fmt.Errorf("its table has %d nodes in %d blocks", nodes, in.data.count)
	}
	return err
}

func (r *Reader) verifyNode(in *Inode, index uint64, parentLevel uint8, first, last uint64) (nodes uint64, err error) {
	b, err := r.readNode(in, index)
	if err != nil {
		return 0, err
	}
	defer r.release(b)
	n := asNode(b)
	bad := func(what string) (uint64, error) { return 0, fmt.Errorf("node %d of its table %s", index, what) }
	if flaw := n.flaw(); flaw != "" {
		return bad(flaw)
	}
	if index != 0 && n.level() != parentLevel-1 {
		return bad("is at the wrong level")
	}
	nodes = 1
	for i := range n.count() {
		if key := n.key(i); key < first || key > last || i > 0 && key <= n.key(i-1) || i == 0 && n.level() > 0 && key != first {
			return bad("has keys out of order")
		}
		if n.level() == 0 {
			continue
		}
		upTo := last
		if i+1 < n.count() {
			upTo = n.key(i+1) - 1
		}
		if n.child(i) == 0 {
			return bad("points to the root")
		}
		below, err := r.verifyNode(in, n.child(i), n.level(), n.key(i), upTo)
		if err != nil {
			return 0, err
		}
		nodes += below
	}
	return nodes, nil
}

// flaw says what is wrong with the layout of a node, if anything.
func (n *node) flaw() string {
	if n.count() == 0 || slotAt(n.count()) > n.field(atNodeHeap) || n.field(atNodeHeap) > BlockSize {
		return "is empty or overfull"
	}
	used := 0
	for i := range n.count() {
		at, size := n.field(slotAt(i)+atSlotValue), n.field(slotAt(i)+atSlotSize)
		if used += slotSize + size; at < n.field(atNodeHeap) || at+size > BlockSize || n.level() > 0 && size != 8 {
			return "has a value out of bounds"
		}
	}
	if used != n.used() {
		return "miscounts its bytes"
	}
	return ""
}
