package wafl

import (
	"cmp"
	"math"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// In a file of bytes, whatever is stored past the size is zero.

// Read fills buf from an offset, up to the end of the file, and returns how many bytes that was.
func (r *Reader) Read(in *Inode, offset uint64, buf []byte) (int, error) {
	if offset >= in.size || len(buf) == 0 {
		return 0, nil
	}
	buf = buf[:min(uint64(len(buf)), in.size-offset)]
	if in.data.isHole() {
		clear(buf[copy(buf, in.inline[min(offset, inlineSize):]):])
		return len(buf), nil
	}
	first, end := offset/BlockSize, disk.BlocksFor(offset+uint64(len(buf)))
	var failure error
	rest, within := buf, int(offset%BlockSize)
	err := r.eachLeaf(&in.data, first, end, func(index uint64, p pointer) bool {
		part := rest[:min(len(rest), BlockSize-within)]
		if p.isHole() {
			clear(part)
		} else if failure != nil {
			r.touch(&p) // so that all missing blocks are loaded together
		} else if b, err := r.block(&p); err == nil {
			copy(part, b.Data[within:])
			r.release(b)
		} else {
			failure = atLeaf(err, in.Number, index)
		}
		rest, within = rest[len(part):], 0
		return failure == nil || IsMiss(failure)
	})
	err = cmp.Or(failure, err)
	if r.volume != nil && r.onMiss == noteMiss {
		r.volume.readAhead(in, first, end, err != nil)
	}
	if err != nil {
		return 0, err
	}
	return len(buf), nil
}

// touch notes a block as missed if it is not in the cache, without using it.
func (r *Reader) touch(p *pointer) {
	if b := r.agg.cache.Peek(p.addr, p.sum); b != nil {
		r.release(b)
	} else {
		r.missed = append(r.missed, *p)
	}
}

// PrepareWrite reads what a write will need, so that its transaction finds it in the cache.
func (r *Reader) PrepareWrite(in *Inode, offset uint64, length int) error {
	end := offset + uint64(length)
	for _, edge := range []uint64{offset, end} {
		if err := r.prepareEdge(in, edge); err != nil {
			return err
		}
	}
	for leaf := offset/BlockSize + fanout; leaf < end/BlockSize; leaf += fanout {
		if _, err := r.find(&in.data, leaf, 0); err != nil {
			return err
		}
	}
	return nil
}

// PrepareTruncate is PrepareWrite for a change of size.
func (r *Reader) PrepareTruncate(in *Inode, size uint64) error {
	if size == 0 || size >= in.size {
		return nil
	}
	return r.prepareEdge(in, size)
}

func (r *Reader) prepareEdge(in *Inode, offset uint64) error {
	if offset%BlockSize == 0 {
		_, err := r.find(&in.data, offset/BlockSize, 0)
		return err
	}
	b, err := r.leaf(&in.data, offset/BlockSize)
	if b != nil {
		r.release(b)
	}
	return atLeaf(err, in.Number, offset/BlockSize)
}

// Write stores bytes in a file from Edit.
func (tx *Tx) Write(in *Inode, offset uint64, data []byte) error {
	if len(data) == 0 {
		return nil
	}
	end := offset + uint64(len(data))
	in.size = max(in.size, end)
	if in.data.isHole() && end <= inlineSize && !in.small.borrowsInline() {
		copy(in.inline[offset:], data)
		return nil
	}
	if err := tx.spill(in); err != nil {
		return err
	}
	return tx.writeBlocks(in, offset, data)
}

func (tx *Tx) writeBlocks(in *Inode, offset uint64, data []byte) error {
	var pa path
	for len(data) > 0 {
		within := int(offset % BlockSize)
		n := min(len(data), BlockSize-within)
		dirtyBefore := len(tx.agg.open.dirty)
		b, err := tx.ownLeaf(&pa, &in.data, kindData, offset/BlockSize, n < BlockSize)
		if err != nil {
			return atLeaf(err, in.Number, offset/BlockSize)
		}
		copy(tx.overwriteUnlessNew(b, within, n, dirtyBefore), data)
		data, offset = data[n:], offset+uint64(n)
	}
	return nil
}

// spill moves inline data to a block.
func (tx *Tx) spill(in *Inode) error {
	if !in.IsInline() {
		return nil
	}
	inline := in.inline
	clear(in.inline[:])
	return tx.writeBlocks(in, 0, inline[:])
}

// WriteStaged is Write for the data of the record being applied, at the offset it was staged for.
func (tx *Tx) WriteStaged(in *Inode, offset uint64, data *Staged) error {
	if err := tx.Write(in, offset, data.head); err != nil || len(data.blocks) == 0 {
		return err
	}
	if err := tx.spill(in); err != nil {
		return err
	}
	offset += uint64(len(data.head))
	if offset%BlockSize != 0 {
		panic("data was staged for another offset")
	}
	if err := tx.link(&in.data, offset/BlockSize, data.blocks); err != nil {
		return err
	}
	tx.linked = data
	offset += uint64(len(data.blocks)) * BlockSize
	in.size = max(in.size, offset)
	return tx.Write(in, offset, data.tail)
}

// Truncate sets the size of a file from Edit. At zero it also empties a table.
func (tx *Tx) Truncate(in *Inode, size uint64) error {
	grows := size > 0 && size >= in.size
	if in.size = size; grows {
		return nil
	}
	clear(in.inline[min(size, inlineSize):])
	if err := tx.punch(&in.data, 0, disk.BlocksFor(size), math.MaxUint64); err != nil {
		return err
	}
	if in.data.isHole() {
		in.data.level = 0
	}
	within := size % BlockSize
	if last, err := tx.find(&in.data, size/BlockSize, 0); err != nil || within == 0 || last.isHole() {
		return err
	}
	return tx.writeBlocks(in, size, zeroBlock[within:])
}
