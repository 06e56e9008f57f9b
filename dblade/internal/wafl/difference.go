package wafl

import (
	"errors"
	"fmt"
)

const (
	// stepBytes is the most that a walk writes between two places where it can
	// stop: a leaf, and the ends of the indirect blocks of two trees.
	stepBytes = BlockSize + (2*maxLevel+4)*maxEditSize
	// lockedBytes bounds what a walk writes while it reads the disk with the lock held.
	lockedBytes = 16 * BlockSize
)

// errEnough ends a walk that has used up its room.
var errEnough = errors.New("enough for now")

// Difference fills buf with a chunk of what was born after an index in a pin or
// a snapshot, and says where the next one starts. The same arguments always give
// the same chunk.
func (v *Volume) Difference(since Since, from Cursor, buf []byte) (n int, next Cursor, done bool, err error) {
	if v.key.Snapshot == 0 {
		return 0, from, false, errors.New("a difference needs a pin or a snapshot, which holds still")
	}
	if len(buf) < MinChunk {
		return 0, from, false, fmt.Errorf("a chunk of %d bytes is under the minimum of %d", len(buf), MinChunk)
	}
	size := min(len(buf), MaxChunk)
	r := &Reader{agg: v.agg, volume: v, key: v.key, root: &v.root}
	d := differ{r: r, origin: origin{ID: v.key.ID, Since: since}, out: buf[:atChunkEdits:size], next: from}
	if err := d.fill(); err != nil {
		return 0, from, false, err
	}
	header := chunkHeader{d.origin, from, d.next}
	return len(d.out), d.next, d.next.isEnd(), header.seal(d.out)
}

// differ writes one chunk, in several walks if blocks have to be loaded. Each
// walk goes on from where the last one first missed.
type differ struct {
	r      *Reader
	origin origin
	out    []byte
	next   Cursor
	chosen edit // the tree of the last edit in out
	// A walk that has missed writes no more. It only scouts for other blocks to
	// load, until those would fill its room.
	missed bool
	room   int
}

// walkedTree is a tree of the volume, and its place in the difference.
type walkedTree struct {
	edit
	start Cursor
}

func (t *walkedTree) cursor(leaf uint64) Cursor {
	c := t.start
	if t.op == opInodeFile {
		c.Block = leaf
	} else {
		c.Leaf = leaf
	}
	return c
}

func (d *differ) fill() error {
	r := d.r
	for stalls := 0; ; stalls++ {
		before := d.next
		r.missed, d.missed, d.room = r.missed[:0], false, cap(d.out)-len(d.out)
		if r.onMiss == fetchMiss {
			d.room = min(d.room, lockedBytes)
		}
		if err := r.attempt(d.walkFiles); err != nil && !errors.Is(err, errEnough) {
			return err
		}
		if d.next.isEnd() || cap(d.out)-len(d.out) < stepBytes {
			return nil
		}
		if d.next != before {
			stalls = 0
		}
		if r.onMiss = noteMiss; r.agg.load(r.missed) != nil || stalls >= patientAttempts {
			r.onMiss = fetchMiss
		}
	}
}

func (d *differ) walkFiles(r *Reader) error {
	d.origin.Restored = r.root.restored
	d.origin.Applied, d.origin.Blocks = r.root.applied, r.root.blocks
	if since := max(d.origin.Since.Files, d.origin.Since.Private); since > r.root.applied.Index {
		return fmt.Errorf("a volume at index %d has no difference since index %d", r.root.applied.Index, since)
	}
	for i, file := range r.root.files() {
		t := &walkedTree{edit{op: opInodeFile, index: firstInodes[i], shape: file.shape()}, Cursor{File: uint64(i)}}
		if !t.start.before(d.next) {
			if err := d.reach(t.start); err != nil {
				return err
			}
			d.choose(t) // even an old or empty one, for the draft to compare or take
		}
		if err := d.walk(t, file, 0); err != nil {
			return err
		}
	}
	if !d.missed {
		d.next = Cursor{File: inodeFiles}
	}
	return nil
}

// reach notes that all before a place is written, and stops there if room is short.
func (d *differ) reach(c Cursor) error {
	if !d.missed && d.next.before(c) {
		d.next = c
	}
	if d.room < stepBytes {
		return errEnough
	}
	return nil
}

func (d *differ) choose(t *walkedTree) {
	if !d.missed && (d.chosen != t.edit || len(d.out) == atChunkEdits) {
		d.chosen = t.edit
		d.append(&t.edit)
	}
}

func (d *differ) append(e *edit) {
	before := len(d.out)
	d.out = e.append(d.out)
	d.room -= len(d.out) - before
}

func (d *differ) write(t *walkedTree, e *edit) {
	if d.choose(t); !d.missed {
		d.append(e)
	} else if e.op == opLeaf {
		d.room -= BlockSize
	}
}

// wants reports whether what p covers is in the difference, and not yet behind.
func (d *differ) wants(t *walkedTree, p *pointer, base uint64) bool {
	return d.origin.covers(&t.edit, p.birth) && d.next.before(t.cursor(base+span(p.level)))
}

func (d *differ) walk(t *walkedTree, p *pointer, base uint64) error {
	if p.isHole() || !d.wants(t, p, base) {
		return nil
	}
	if err := d.reach(t.cursor(base)); err != nil {
		return err
	}
	b, err := d.r.block(p)
	switch {
	case IsMiss(err):
		d.missed, d.room = true, d.room-BlockSize
		return nil
	case err != nil && t.op != opInodeFile:
		return atLeaf(err, t.index, t.firstLeaf()+base)
	case err != nil:
		return err
	}
	defer d.r.release(b)
	switch {
	case p.level > 0:
		return d.walkIndirect(t, p, b.Data, base)
	case p.kind == kindInodes:
		return d.walkInodes(t, p, b.Data, base)
	default:
		d.write(t, &edit{op: opLeaf, index: base, shape: p.shape(), data: b.Data})
		return nil
	}
}

func (d *differ) walkIndirect(t *walkedTree, p *pointer, data *block, base uint64) error {
	for i := 0; i < fanout; {
		child, first := p.child(data, i*pointerSize), base+uint64(i)*span(p.level-1)
		if i++; !child.isHole() || !d.wants(t, &child, first) {
			if err := d.walk(t, &child, first); err != nil {
				return err
			}
			continue
		}
		if err := d.reach(t.cursor(first)); err != nil {
			return err
		}
		holes := edit{op: opHoles, index: first, shape: shape{level: child.level, birth: child.birth, count: 1}}
		for ; i < fanout && p.child(data, i*pointerSize) == child; i++ {
			holes.count++
		}
		d.write(t, &holes)
	}
	d.write(t, &edit{op: opIndirect, index: base, shape: p.shape()})
	return nil
}

// walkInodes writes a block of inodes, whose pointers keep only their shapes, and then their trees.
func (d *differ) walkInodes(file *walkedTree, p *pointer, data *block, index uint64) error {
	here := file.cursor(index)
	if !here.before(d.next) {
		portable := *data
		for _, at := range inodeSlots {
			tree := p.child(data, at)
			tree = pointer{level: tree.level, kind: tree.kind, birth: tree.birth, count: tree.count}
			tree.store(portable[at:])
		}
		d.write(file, &edit{op: opLeaf, index: index, shape: p.shape(), data: &portable})
	}
	for _, at := range inodeSlots {
		here.Tree++
		tree := p.child(data, at)
		t := walkedTree{edit{op: opData, index: file.index + index*inodesPerBlock + uint64(at/inodeSize), shape: tree.shape()}, here}
		if at%inodeSize == atInodeXattrs {
			t.op = opXattrs
		}
		if err := d.walk(&t, &tree, 0); err != nil {
			return err
		}
	}
	return nil
}
