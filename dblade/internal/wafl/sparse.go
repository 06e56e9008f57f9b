package wafl

import (
	"errors"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// allocateBlocks bounds the blocks that one Allocate makes or changes.
const allocateBlocks = 32

// ErrTooMuch refuses a range that is too much work for one transaction. A shorter one may do.
var ErrTooMuch = errors.New("the range is too much for one step")

// Comb is the leaves in which a file may have data: of each Period, Width from Start on. The zero value is all.
type Comb struct{ Period, Start, Width uint64 }

// within counts its leaves from first up to end.
func (c Comb) within(first, end uint64) uint64 {
	if c.Period == 0 {
		return end - first
	}
	below := func(n uint64) uint64 { return n/c.Period*c.Width + min(max(n%c.Period, c.Start)-c.Start, c.Width) }
	return below(end) - below(first)
}

// next returns its first leaf from one on.
func (c Comb) next(leaf uint64) uint64 {
	if c.within(leaf, leaf+1) > 0 {
		return leaf
	}
	return leaf + (c.Start+c.Period-leaf%c.Period)%c.Period
}

// Seek returns the first offset, from one on and within a comb, that is in a block or else
// in a hole, or Nowhere. The file's size does not end a hole. The counts in the pointers say
// which subtrees are full or empty, so it reads at most two paths.
func (r *Reader) Seek(in *Inode, offset uint64, c Comb, data bool) (uint64, error) {
	tree, first := in.data, offset/BlockSize
	// A few zeros that were written cannot be told from none.
	if tree.isHole() && (in.IsInline() || in.size > 0 && in.size <= inlineSize && c.next(0) == 0) {
		tree = pointer{addr: 1, count: 1}
	}
	leaf, err := r.nextLeaf(&tree, 0, first, c, data)
	if leaf == Nowhere && !data {
		leaf = c.next(max(first, span(tree.level)))
	}
	if err != nil || leaf > Nowhere/BlockSize {
		return Nowhere, err
	}
	return max(offset, leaf*BlockSize), nil
}

func (r *Reader) nextLeaf(p *pointer, base, first uint64, c Comb, data bool) (leaf uint64, err error) {
	switch past := base + span(p.level); {
	case past <= first, data && p.isHole(), !data && p.count >= c.within(base, past):
		return Nowhere, nil
	case data && p.level == 0:
		return base, nil
	case p.isHole():
		if leaf = c.next(max(base, first)); leaf >= past {
			leaf = Nowhere
		}
		return leaf, nil
	}
	b, err := r.block(p)
	if err != nil {
		return Nowhere, err
	}
	defer r.release(b)
	for i, at := range everySlot {
		child := loadPointer(b.Data[at:])
		if leaf, err = r.nextLeaf(&child, base+uint64(i)*span(p.level-1), first, c, data); leaf != Nowhere || err != nil {
			break
		}
	}
	return leaf, err
}

// Punch makes a range of a file from Edit read as zeros, and frees the whole blocks in it.
func (tx *Tx) Punch(in *Inode, offset, length uint64) error {
	end := offset + length
	if offset >= min(end, in.size) {
		return nil
	}
	if end >= in.size {
		end = disk.BlocksFor(in.size) * BlockSize
	}
	clear(in.inline[min(offset, inlineSize):min(end, inlineSize)])
	first, past := disk.BlocksFor(offset), end/BlockSize
	if first > past {
		return tx.zero(in, offset, end)
	}
	if first < past {
		if err := tx.punch(&in.data, 0, first, past); err != nil {
			return err
		}
	}
	if in.data.isHole() {
		in.data.level = 0
	}
	if err := tx.zero(in, offset, first*BlockSize); err != nil {
		return err
	}
	return tx.zero(in, past*BlockSize, end)
}

// zero clears a part of one block, unless that is a hole.
func (tx *Tx) zero(in *Inode, offset, end uint64) error {
	if offset == end {
		return nil
	}
	if p, err := tx.find(&in.data, offset/BlockSize, 0); err != nil || p.isHole() {
		return err
	}
	return tx.writeBlocks(in, offset, zeroBlock[:end-offset])
}

// Allocate fills with zeros the holes that a file from Edit has in a range, within a comb.
// They count as blocks of the file, but are one block, below subtrees that are shared too.
func (tx *Tx) Allocate(in *Inode, offset, length uint64, c Comb) error {
	f := filler{tx: tx, comb: c, first: offset / BlockSize, end: disk.BlocksFor(offset + length), made: map[likeness]pointer{}}
	if in.size = max(in.size, offset+length); length == 0 || c.within(f.first, f.end) == 0 {
		return nil
	}
	err := tx.spill(in)
	for err == nil && f.end > span(in.data.level) {
		err = tx.heighten(&in.data, kindData)
	}
	if err != nil {
		return err
	}
	return f.fill(&in.data, 0)
}

type filler struct {
	tx         *Tx
	comb       Comb
	first, end uint64
	made       map[likeness]pointer
	blocks     int // counts places in the tree, which are the same on every copy
}

// likeness is the same for subtrees that have their leaves in the same places.
type likeness struct {
	level uint8
	phase uint64 // in the comb's period, or Nowhere if all leaves are in the comb
}

func (f *filler) fill(p *pointer, base uint64) error {
	past := base + span(p.level)
	first, end, wanted := max(base, f.first), min(past, f.end), f.comb.within(base, past)
	if first >= end || f.comb.within(first, end) == 0 || p.count >= wanted {
		return nil
	}
	like, fresh := likeness{p.level, Nowhere}, p.isHole() && first == base && end == past
	if wanted < span(p.level) {
		like.phase = base % f.comb.Period
	}
	if twin, found := f.made[like]; fresh && found {
		*p = twin
		p.graft(f.tx.birth)
		return f.tx.share(twin)
	}
	if f.blocks++; f.blocks > allocateBlocks {
		return ErrTooMuch
	}
	b, err := f.tx.own(p, kindData, true)
	if err != nil {
		return err
	}
	p.count = 1
	if p.level > 0 {
		p.count = 0
		for i, at := range everySlot {
			child := loadPointer(b.Data[at:])
			if err := f.fill(&child, base+uint64(i)*span(p.level-1)); err != nil {
				return err
			}
			p.count += child.count
			f.tx.storePointer(b, at, &child)
		}
	}
	if fresh {
		f.made[like] = *p
	}
	return nil
}

// ShareRange gives a file from Edit the bytes of a range of another, or of itself, and shares
// the whole blocks. Both offsets are those of blocks. Its work grows with the length.
func (tx *Tx) ShareRange(to *Inode, offset uint64, from *Inode, at, length uint64) error {
	// All is taken from the source first, whose tree may be the one that changes.
	whole := length / BlockSize
	leaves := make([]pointer, 0, whole+1)
	err := tx.eachLeaf(&from.data, at/BlockSize, disk.BlocksFor(at+length), func(_ uint64, p pointer) bool {
		leaves = append(leaves, p)
		return true
	})
	if err != nil {
		return err
	}
	var copied []byte
	copiedAt := whole * BlockSize
	if from.IsInline() && at == 0 {
		copied, copiedAt = make([]byte, min(length, inlineSize)), 0
	} else if length > copiedAt && !leaves[whole].isHole() {
		copied = make([]byte, length-copiedAt)
	}
	_, err = tx.Read(from, at+copiedAt, copied)
	for i := uint64(0); i < whole && err == nil; i++ {
		err = tx.share(leaves[i])
	}
	if err == nil {
		err = tx.Punch(to, offset, length)
	}
	for i := uint64(0); i < whole && err == nil; i++ {
		err = tx.adopt(to, offset/BlockSize+i, leaves[i])
	}
	if to.size = max(to.size, offset+length); err != nil {
		return err
	}
	if offset == at {
		to.clonedFrom = source{from.snapshot, from.Number}
	}
	return tx.Write(to, offset+copiedAt, copied)
}

// adopt puts a leaf, whose new parent has been counted, in place of a hole.
func (tx *Tx) adopt(in *Inode, leaf uint64, p pointer) error {
	if p.isHole() {
		return nil
	}
	var pa path
	err := tx.spill(in)
	if err == nil {
		err = tx.descend(&pa, &in.data, kindData, leaf)
	}
	if err == nil {
		p.birth, p.count = tx.birth, 0
		pa.set(tx, 0, &p)
		pa.add(tx, 0, +1)
	}
	return err
}

// NextInodes returns the first number, from one on, that is in a block with some inode in use, or Nowhere.
// It stays within own, foreign or private inodes.
func (r *Reader) NextInodes(number uint64) (uint64, error) {
	file, record := r.inodeFile(number)
	leaf, err := r.nextLeaf(file, 0, record/inodesPerBlock, Comb{}, true)
	if leaf == Nowhere {
		return Nowhere, err
	}
	return max(number, number-record+leaf*inodesPerBlock), nil
}
