package wafl

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"
)

// A chunk is a version, a checksum of the rest, a header, and edits.
const (
	chunkVersion = 1

	atChunkSum    = 1
	atChunkHeader = 9
	atChunkEdits  = atChunkHeader + 18*8

	// MinChunk and MaxChunk bound the buffer of a Difference.
	MinChunk = 8 << 10
	MaxChunk = 1 << 20
)

var errBadChunk = errors.New("malformed chunk of a difference")

// Cursor is a place in a difference. The zero value is its start.
type Cursor struct {
	File, Block uint64 // an inode file, and one of its leaves
	Tree, Leaf  uint64 // one of that block's trees, counted from 1, and one of its leaves
}

func (c Cursor) before(d Cursor) bool {
	return cmp.Or(cmp.Compare(c.File, d.File), cmp.Compare(c.Block, d.Block), cmp.Compare(c.Tree, d.Tree), cmp.Compare(c.Leaf, d.Leaf)) < 0
}

func (c Cursor) isEnd() bool { return c.File >= inodeFiles }

// Since is the log indexes after which a difference starts. Zero means everything,
// since a volume may have been filled at position zero.
type Since struct{ Files, Private uint64 }

// origin is what all chunks of one difference have in common.
type origin struct {
	ID       uint64
	Since    Since
	Applied  Position
	Blocks   uint64
	Restored Restored
}

// covers reports whether what has a birth is part of the difference, in a tree that an edit has chosen.
func (o *origin) covers(tree *edit, birth uint64) bool {
	since := o.Since.Files
	if tree.index >= Private {
		since = o.Since.Private
	}
	return birth > since || since == 0
}

type chunkHeader struct {
	Origin     origin
	From, Next Cursor
}

type operation uint8

const (
	// These three choose the tree of the edits that follow, and give its shape.
	// Their index is the number of an inode: for an inode file, its first.
	opInodeFile operation = iota
	opData
	opXattrs
	opHoles // count neighbours in one indirect block
	opLeaf
	// opIndirect follows all that is below an indirect block, with its birth and count.
	opIndirect
)

// shape is what a pointer is on every copy. A count of zero means a hole.
type shape struct {
	level        uint8
	kind         kind
	birth, count uint64
}

func (p *pointer) shape() shape { return shape{p.level, p.kind, p.birth, p.count} }

// edit is one step of a difference. Its index is the first leaf that it covers.
type edit struct {
	op    operation
	index uint64
	shape
	data *block // of a leaf
	tree *edit  // set by decodeChunk: the edit that chose the tree, which may be this one
	twin *twin  // set by findTwins
}

// firstLeaf returns what the first leaf is called, in the tree that an edit chooses.
func (e *edit) firstLeaf() uint64 {
	if e.op == opXattrs {
		return xattrLeaves
	}
	return 0
}

const maxEditSize = 3 + 3*binary.MaxVarintLen64 // without data

func (e *edit) append(buf []byte) []byte {
	buf = append(buf, uint8(e.op), e.level, uint8(e.kind))
	for _, n := range [...]uint64{e.index, e.birth, e.count} {
		buf = binary.AppendUvarint(buf, n)
	}
	if e.op == opLeaf {
		buf = append(buf, e.data[:]...)
	}
	return buf
}

// seal fills in what comes before the edits.
func (h *chunkHeader) seal(chunk []byte) error {
	_, err := binary.Encode(chunk[atChunkHeader:atChunkEdits], le, h)
	chunk[0] = chunkVersion
	le.PutUint64(chunk[atChunkSum:], xxh3.Hash(chunk[atChunkHeader:]))
	return err
}

// decodeChunk checks all that can be checked without the draft. The edits point into chunk.
func decodeChunk(chunk []byte) (h chunkHeader, edits []*edit, err error) {
	switch {
	case len(chunk) > 0 && chunk[0] != chunkVersion:
		return h, nil, versionError("a chunk of a difference", uint64(chunk[0]), chunkVersion)
	case len(chunk) < atChunkEdits || len(chunk) > MaxChunk:
		return h, nil, fmt.Errorf("%w: it has %d bytes", errBadChunk, len(chunk))
	case le.Uint64(chunk[atChunkSum:]) != xxh3.Hash(chunk[atChunkHeader:]):
		return h, nil, fmt.Errorf("%w: %w", errBadChunk, errChecksum)
	}
	if _, err := binary.Decode(chunk[atChunkHeader:], le, &h); err != nil {
		return h, nil, err
	}
	var tree *edit
	for d := (decoder{buf: chunk[atChunkEdits:]}); len(d.buf) > 0; {
		e := &edit{op: operation(d.byte())}
		e.level, e.kind = d.byte(), kind(d.byte())
		e.index, e.birth, e.count = d.number(), d.number(), d.number()
		if e.op <= opXattrs {
			tree = e
		} else if e.op == opLeaf {
			if data := d.take(BlockSize); data != nil {
				e.data = (*block)(data)
			}
		}
		if e.tree = tree; d.failed || tree == nil || !e.isValid(&h.Origin) {
			return h, nil, fmt.Errorf("%w: edit %d is cut short or out of bounds", errBadChunk, len(edits))
		}
		edits = append(edits, e)
	}
	return h, edits, nil
}

func (e *edit) isValid(o *origin) bool {
	t := e.tree
	switch {
	case e.level > maxLevel || e.birth > o.Applied.Index:
		return false
	case e.op == opInodeFile:
		return (e.index == 0 || e.index == Foreign || e.index == Private) && (e.count == 0 || e.kind == kindInodes)
	case e == t:
		return e.index < Private+Foreign && e.index%Foreign < maxInodes && e.kind <= kindTable
	case t.count == 0 || !o.covers(t, t.birth) || e.birth > t.birth:
		return false
	case e.level > t.level || e.index >= span(t.level) || e.index%span(e.level) != 0:
		return false
	}
	switch e.op {
	case opHoles:
		return e.level < t.level && e.count > 0 && e.count <= fanout-e.index/span(e.level)%fanout
	case opIndirect:
		return e.level > 0 && e.kind == t.kind && e.count > 0
	case opLeaf:
		return e.level == 0 && e.kind == t.kind && e.isValidLeaf()
	default:
		return false
	}
}

func (e *edit) isValidLeaf() bool {
	switch e.kind {
	case kindInodes:
		for _, at := range inodeSlots {
			p, version := loadPointer(e.data[at:]), e.data[at/inodeSize*inodeSize]
			if version > inodeVersion || version == 0 && p.count > 0 || p.level > maxLevel || p.birth > e.birth {
				return false
			}
		}
		return e.count > 0 && e.count == recordsInUse(e.data, inodeSize)
	case kindTable:
		return e.count == 1 && e.data[0] == nodeVersion && (*node)(e.data).flaw() == ""
	default:
		return e.count == 1
	}
}
