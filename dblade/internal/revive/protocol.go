package revive

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/wire"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

const (
	maxListed = 1024 // images in one reply
	maxWants  = 128  // differences in one request
)

type kind uint8

const (
	askLeaf   kind = iota
	askList        // the images from an id on; from zero, it starts a transfer
	askSize        // of the member with its images, less what was born by since
	askChunks      // of the differences in wants
)

type request struct {
	member   cf.MemberID
	kind     kind
	snapshot uint64 // that has the leaf, or the first to list
	leaf     wafl.Leaf

	transfer uint64 // the same for all requests that share a pin
	atLeast  uint64 // the index that the pin must have reached; zero from a blank copy
	since    uint64
	wants    []want
	from     wafl.Cursor // in the first of them
}

// want names the difference of an image or, with snapshot zero, of the pin.
type want struct {
	snapshot, index uint64
	since           wafl.Since
}

func codeNumbers(c *wire.Codec, numbers ...*uint64) {
	for _, n := range numbers {
		wire.Number(c, n)
	}
}

func (r *request) code(c *wire.Codec) {
	wire.Number(c, &r.member)
	wire.Number(c, &r.kind)
	codeNumbers(c, &r.snapshot, &r.leaf.Inode, &r.leaf.Index, &r.leaf.Sum, &r.transfer, &r.atLeast, &r.since)
	for i := range wire.Sized(c, &r.wants, maxWants) {
		w := &r.wants[i]
		codeNumbers(c, &w.snapshot, &w.index, &w.since.Files, &w.since.Private)
	}
	codeCursor(c, &r.from)
	if r.kind > askChunks || r.kind == askChunks && len(r.wants) == 0 {
		c.Fail()
	}
}

func codeCursor(c *wire.Codec, cursor *wafl.Cursor) {
	codeNumbers(c, &cursor.File, &cursor.Block, &cursor.Tree, &cursor.Leaf)
}

// state is the place of an image, or of the live files, in the member's history.
type state struct {
	snapshot, index          uint64
	restoredAt, restoredFrom uint64 // see wafl.Restored
}

func stateOf(v *wafl.Volume) state {
	restored := v.Restored()
	return state{v.Snapshot(), v.Applied().Index, restored.Index, restored.Snapshot}
}

func (s *state) code(c *wire.Codec) {
	codeNumbers(c, &s.snapshot, &s.index, &s.restoredAt, &s.restoredFrom)
}

type reply struct {
	status cf.Status
	spare  bool // the member has a current majority without the copy that asks
	// size is a lower bound for askSize. For askList it is an upper one: all that the disk holds.
	size uint64

	live   state
	images []state

	chunks []uint32    // the sizes of those in the data, one for each want; none if the first image is gone
	next   wafl.Cursor // after the last of them
	done   bool
}

func (r *reply) code(c *wire.Codec) {
	wire.Number(c, &r.status)
	c.Flag(&r.spare)
	wire.Number(c, &r.size)
	r.live.code(c)
	for i := range wire.Sized(c, &r.images, maxListed) {
		r.images[i].code(c)
	}
	wire.Numbers(c, &r.chunks, maxWants)
	codeCursor(c, &r.next)
	c.Flag(&r.done)
}
