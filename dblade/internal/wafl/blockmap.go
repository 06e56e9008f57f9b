package wafl

import (
	"fmt"
	"math"

	"github.com/sheafnas/sheaf/dblade/internal/cache"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// The block map has a 32-bit count of parents for each block. One of its leaves
// covers a region.
const (
	entrySize    = 4
	regionBlocks = BlockSize / entrySize
)

func regionOf(addr disk.Addr) uint64 { return uint64(addr) / regionBlocks }

func entryOffset(addr disk.Addr) int { return int(addr%regionBlocks) * entrySize }

// blockMapEdits is a transaction's work on the block map. The map counts its own
// blocks, so changing it can call for more changes. Those wait in a list, which
// ends because each block is copied at most once in a generation.
type blockMapEdits struct {
	busy    bool
	waiting []adjustment
	// The leaf that was changed last, since the next change is usually there too.
	leaf *cache.Block
	path path
}

type adjustment struct {
	addr  disk.Addr
	delta int
}

func (m *blockMapEdits) reset() { m.busy, m.waiting, m.leaf = false, m.waiting[:0], nil }

func (r *Reader) parents(blockMap *pointer, addr disk.Addr) (uint32, error) {
	b, err := r.leaf(blockMap, regionOf(addr))
	if b == nil {
		return 0, err
	}
	defer r.release(b)
	return le.Uint32(b.Data[entryOffset(addr):]), nil
}

// adjust changes a block's count of parents by one and returns the new count.
// For the map's own blocks, which are never shared, it returns zero.
func (tx *Tx) adjust(addr disk.Addr, delta int) (uint32, error) {
	m := &tx.blockMap
	if m.busy {
		m.waiting = append(m.waiting, adjustment{addr, delta})
		return 0, nil
	}
	m.busy = true
	parents, err := tx.adjustNow(addr, delta)
	for i := 0; err == nil && i < len(m.waiting); i++ {
		_, err = tx.adjustNow(m.waiting[i].addr, m.waiting[i].delta)
	}
	m.busy, m.waiting = false, m.waiting[:0]
	return parents, err
}

func (tx *Tx) adjustNow(addr disk.Addr, delta int) (uint32, error) {
	m, a := &tx.blockMap, tx.agg
	if m.leaf == nil || m.path.leaf != regionOf(addr) {
		var err error
		if m.leaf, err = tx.ownLeaf(&m.path, &a.trees.parents, kindParents, regionOf(addr), true); err != nil {
			return 0, err
		}
	}
	entry := tx.overwrite(m.leaf, entryOffset(addr), entrySize)
	before := le.Uint32(entry)
	if before == 0 && delta < 0 || before == math.MaxUint32 && delta > 0 {
		panic(fmt.Sprintf("block %d has %d parents, and cannot have %+d", addr, before, delta))
	}
	after := before + uint32(delta)
	le.PutUint32(entry, after)
	if before == 0 || after == 0 {
		m.path.add(tx, 0, delta)
	}
	if after == 0 {
		a.open.held.add(addr)
		tx.freed = append(tx.freed, addr)
	}
	return after, nil
}
