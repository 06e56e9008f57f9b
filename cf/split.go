package cf

import (
	"encoding/binary"

	"github.com/dchest/siphash"

	"github.com/sheafnas/sheaf/cf/wire"
)

// A name's key in its directory is also its cookie. It is 55 bits of a keyed hash, the bucket,
// and then 8 bits that tell names with one hash apart. A client cannot aim names at one key.
const (
	BucketSize = 256
	FirstKey   = BucketSize
	// KeyEnd is past every key.
	KeyEnd = 1 << 63
)

// NameKey keys the hash that orders a volume's directories.
type NameKey [16]byte

// Bucket returns the lowest key that a name can have. For "." and ".." that is zero, which is always at the home.
func (k *NameKey) Bucket(name []byte) uint64 {
	if string(name) == "." || string(name) == ".." {
		return 0
	}
	hash := siphash.Hash(binary.LittleEndian.Uint64(k[:]), binary.LittleEndian.Uint64(k[8:]), name)
	return max(hash%KeyEnd&^(BucketSize-1), FirstKey)
}

// Split says how a directory's keys are dealt to members. The zero value has all at the home.
// Otherwise they fall into equal ranges, of which the first is the home's. Keys below Frontier have
// not left the home yet. In the attributes of another part, Frontier is the lowest key of that part.
type Split struct {
	Parts    uint32
	Frontier uint64
}

func (s Split) width() uint64 { return KeyEnd / uint64(s.Parts) &^ (BucketSize - 1) }

// Start returns the lowest key of a part's range, and KeyEnd for the part after the last.
func (s Split) Start(part uint32) uint64 {
	if part >= s.Parts {
		return KeyEnd
	}
	return uint64(part) * s.width()
}

// RangeOf returns the part that has a key once the split is finished.
func (s Split) RangeOf(key uint64) uint32 { return uint32(min(key/s.width(), uint64(s.Parts-1))) }

// PartOf returns the part that has a key now.
func (s Split) PartOf(key uint64) uint32 {
	if s.Parts == 0 || key < s.Frontier {
		return 0
	}
	return s.RangeOf(key)
}

// Finished reports whether the home has only its own range left.
func (s Split) Finished() bool { return s.Parts != 0 && s.Frontier == s.Start(1) }

// Keys returns the keys of the home, or of the other part, whose attributes have this Split.
func (s Split) Keys(isPart bool) (first, end uint64) {
	switch {
	case s.Parts == 0:
		return 0, KeyEnd
	case isPart:
		return s.Frontier, s.Start(s.RangeOf(s.Frontier) + 1)
	default:
		return 0, s.Frontier
	}
}

// Has reports whether a key is among Keys.
func (s Split) Has(key uint64, isPart bool) bool {
	first, end := s.Keys(isPart)
	return first <= key && key < end
}

func (s *Split) code(c *wire.Codec) {
	if wire.Number(c, &s.Parts); s.Parts != 0 {
		wire.Number(c, &s.Frontier)
	} else if c.Reading() {
		s.Frontier = 0
	}
}

// EraShift puts a volume's era into the change attribute of a directory. A restore can take
// parts away, and the sum must not go back.
const EraShift = 48

// AddPart adds the attributes of another part of a directory to those of its home. It
// reports false if they are of different eras. Call Summed after the last.
func (a *Attr) AddPart(part *Attr) bool {
	if a.Change>>EraShift != part.Change>>EraShift {
		return false
	}
	a.Change += part.Change % (1 << EraShift)
	a.Links, a.Nestings = a.Links+part.Links-2, a.Nestings+part.Nestings
	a.Size, a.Used, a.Changes = a.Size+part.Used, a.Used+part.Used, a.Changes+part.Changes
	a.Mtime, a.Ctime = max(a.Mtime, part.Mtime), max(a.Ctime, part.Ctime)
	return true
}

// AddLinks adds only the subdirectories of other parts, if their attributes are valid.
func (a *Attr) AddLinks(parts *Attr) {
	if parts.Valid() {
		a.Links += parts.Links - 2
	}
}

// Summed ends AddPart. Each change adds a nanosecond to ctime, which so moves even
// for a part whose clock is behind. NFSv3 clients have nothing else to go by.
func (a *Attr) Summed() {
	a.Ctime += Time(a.Changes)
	a.Changes = 0
}

// MaxHandoverBytes is about the most names that one Handover moves.
const MaxHandoverBytes = 64 << 10

// maxHandedOver is more entries than fit in those bytes, or in one bucket.
const maxHandedOver = 4096

// Handover is one step of a split: the home gives the names from a new frontier up to the
// old one to another member. It happens only as a Span.
type Handover struct {
	Dir     FileID
	Split   Split
	Entries []NamedSlot
}

// NamedSlot is an entry of a directory.
type NamedSlot struct {
	Slot
	Name []byte
}

func (*Handover) kind() changeKind { return kindHandover }

func (op *Handover) code(c *wire.Codec) {
	op.Dir.code(c)
	op.Split.code(c)
	for i := range wire.Sized(c, &op.Entries, maxHandedOver) {
		op.Entries[i].code(c)
		c.Bytes(&op.Entries[i].Name)
	}
}
