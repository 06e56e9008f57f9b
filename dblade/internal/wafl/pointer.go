package wafl

import (
	"encoding/binary"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// BlockSize is the unit of allocation.
const BlockSize = disk.BlockSize

const (
	pointerVersion = 1 // covers the layout of the block pointed to, too
	pointerSize    = 32
	fanoutBits     = 7
	fanout         = 1 << fanoutBits
	maxLevel       = 8 // enough for 2^63 bytes
)

var le = binary.LittleEndian

type block = [BlockSize]byte

// kind says what the leaves of a tree hold, and what a pointer's count counts.
type kind uint8

const (
	kindData    kind = iota // a file's bytes; counts blocks
	kindTable               // nodes of a table; counts blocks
	kindInodes              // counts inodes in use
	kindParents             // the block map; counts blocks in use
	kindQueue               // pointers waiting to be released; counts them
	kindVolumes             // counts volumes
)

// pointer leads to a block, or stands for a hole. It says all that is needed to
// walk what is below it.
type pointer struct {
	addr    disk.Addr // zero in a hole
	level   uint8     // zero for a leaf
	kind    kind
	version uint8
	// pending means that the block is dirty and sum is not set. It never reaches the disk.
	pending bool
	// grafted means that the subtree came here whole at birth, so the births
	// inside it are those of another place.
	grafted bool
	birth   uint64 // log index of the last change below
	sum     uint64
	count   uint64
}

// The first word of a pointer.
const (
	addrMask     = 1<<48 - 1
	levelShift   = 48
	kindShift    = 52
	pendingBit   = 1 << 56
	graftedBit   = 1 << 57
	versionShift = 60
	atCount      = 24
)

func hole(level uint8, birth uint64) pointer { return pointer{level: level, birth: birth} }

func (p pointer) address() disk.Addr { return p.addr }

func (p *pointer) isHole() bool { return p.addr == 0 }

// isContent reports whether p leads to a leaf of bytes or of a table.
func (p *pointer) isContent() bool { return p.level == 0 && p.kind <= kindTable }

// span returns how many leaves a pointer of a level covers.
func span(level uint8) uint64 { return 1 << (fanoutBits * level) }

// slotOffset returns where, in a block of a level, the path to a leaf goes on.
func slotOffset(leaf uint64, level uint8) int {
	return int(leaf>>(fanoutBits*(level-1))%fanout) * pointerSize
}

func loadPointer(b []byte) pointer {
	_ = b[pointerSize-1]
	word := le.Uint64(b)
	return pointer{
		addr:    disk.Addr(word & addrMask),
		level:   uint8(word >> levelShift & 15),
		kind:    kind(word >> kindShift & 15),
		version: uint8(word >> versionShift),
		pending: word&pendingBit != 0,
		grafted: word&graftedBit != 0,
		birth:   le.Uint64(b[8:]),
		sum:     le.Uint64(b[16:]),
		count:   le.Uint64(b[atCount:]),
	}
}

func (p *pointer) store(b []byte) {
	_ = b[pointerSize-1]
	word := uint64(p.addr) | uint64(p.level)<<levelShift | uint64(p.kind)<<kindShift | uint64(p.version)<<versionShift
	if p.pending {
		word |= pendingBit
	}
	if p.grafted {
		word |= graftedBit
	}
	le.PutUint64(b, word)
	le.PutUint64(b[8:], p.birth)
	le.PutUint64(b[16:], p.sum)
	le.PutUint64(b[atCount:], p.count)
}

var (
	everySlot   = offsets(pointerSize, 0)
	inodeSlots  = offsets(inodeSize, atInodeData, atInodeXattrs)
	volumeSlots = offsets(volumeSize, atVolumeInodes, atVolumeForeign, atVolumePrivate)
)

func offsets(recordSize int, fields ...int) (all []int) {
	for record := 0; record < BlockSize; record += recordSize {
		for _, field := range fields {
			all = append(all, record+field)
		}
	}
	return all
}

// slots returns the offsets of the pointers in the block that p leads to.
func (p *pointer) slots() []int {
	switch {
	case p.level > 0 || p.kind == kindQueue:
		return everySlot
	case p.kind == kindInodes:
		return inodeSlots
	case p.kind == kindVolumes:
		return volumeSlots
	default:
		return nil
	}
}
