package cf

import "github.com/sheafnas/sheaf/cf/wire"

// Stripes is what the members of one volume ask of each other.
type Stripes interface {
	// Report goes to a file's home. It returns once the home has taken the report into
	// account, or would not for its generation. ErrStale means that the file is gone.
	Report(c *Call, report *Report, res *Home) error
	// Obey returns once the member's stripes of a file follow what its home says.
	Obey(c *Call, file FileID) error
}

// Home is a file as its home has it.
type Home struct {
	Attr Attr
	// Generation counts the truncations that reached other members, and Cut is the size that the last one left.
	Generation uint32
	Cut        uint64
}

// Report is the state of one member's stripes of a file. Its indexes are of that
// member's log, so the home can take each change into account exactly once. With
// Through zero it only asks.
type Report struct {
	File         FileID
	From         MemberID
	Generation   uint32
	Through      uint64 // the last change
	Written      uint64 // the last write in this generation
	Unprivileged uint64 // the last write that was not root's
	End          uint64 // of the data
	Blocks       uint64
}

// WriteStripe is a Write to a member that is not the file's home.
type WriteStripe struct {
	Write
	Generation uint32
}

// CutStripes brings a member's stripes of a file to a generation.
type CutStripes struct {
	File       FileID
	Generation uint32
	Size       uint64
}

// DropStripes frees a member's stripes of a file that is gone.
type DropStripes struct{ File FileID }

// MaxBatch bounds the lists in Reported and Obeyed.
const MaxBatch = 16

// Reported notes that the homes have these reports, of which it keeps File and Through.
type Reported struct{ Reports []Report }

// Obeyed ends intents, which are named by the log index that made them.
type Obeyed struct{ Intents []uint64 }

func (*WriteStripe) kind() changeKind { return kindWriteStripe }
func (*CutStripes) kind() changeKind  { return kindCutStripes }
func (*DropStripes) kind() changeKind { return kindDropStripes }
func (*Report) kind() changeKind      { return kindReport }
func (*Reported) kind() changeKind    { return kindReported }
func (*Obeyed) kind() changeKind      { return kindObeyed }

func (op *WriteStripe) code(c *wire.Codec) {
	op.Write.code(c)
	wire.Number(c, &op.Generation)
}

func (op *CutStripes) code(c *wire.Codec) {
	op.File.code(c)
	wire.Number(c, &op.Generation)
	wire.Number(c, &op.Size)
}

func (op *DropStripes) code(c *wire.Codec) { op.File.code(c) }

func (op *Report) code(c *wire.Codec) {
	op.File.code(c)
	wire.Number(c, &op.From)
	wire.Number(c, &op.Generation)
	for _, n := range [...]*uint64{&op.Through, &op.Written, &op.Unprivileged, &op.End, &op.Blocks} {
		wire.Number(c, n)
	}
}

func (op *Reported) code(c *wire.Codec) {
	for i := range wire.Sized(c, &op.Reports, MaxBatch) {
		op.Reports[i].code(c)
	}
}

func (op *Obeyed) code(c *wire.Codec) { wire.Numbers(c, &op.Intents, MaxBatch) }
