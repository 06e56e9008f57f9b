package cf

import "github.com/sheafnas/sheaf/cf/wire"

// Stripes is what the members of one volume ask of each other.
type Stripes interface {
	// Report goes to a file's home. It returns once the home has taken the report into
	// account, or would not for its generation. ErrStale means that the file is gone.
	Report(c *Call, report *Report, res *Home) error
	// Obey returns once the member's stripes of a file follow what its home says.
	Obey(c *Call, file FileID) error
	// Stage goes from the home of a clone to the other members, and returns once it is logged.
	Stage(c *Call, op *Stage) error
	// Compare tells a member what the caller uses of the volume, and learns what it does.
	Compare(c *Call, ours Tally, theirs *Tally) error
}

// Home is a file as its home has it.
type Home struct {
	Attr  Attr
	Guard Guard
	Era   Era
	// Generation counts truncations, and Cut is the size that the last one left.
	Generation uint32
	Cut        uint64
	Striped    bool // some member has reported stripes of it
	Reserved   bool // it has reservations or delegations
	Staging    bool // a clone to it may be about to be logged
	// Source, if set, has the stripes that this generation starts with, and some member may lack them yet.
	Source Source
}

// Report is the state of one member's stripes of a file. Through and the tickets
// only grow, so the home can take each change into account exactly once. With all
// of them zero it only asks.
type Report struct {
	File       FileID
	From       MemberID
	Era        Era // of From; without From, any will do
	Generation uint32
	Through    uint64 // the index in From's log at which End or Blocks last changed
	End        uint64 // of the data
	Blocks     uint64
	Writes
}

// Writes names the newest writes to some stripes.
type Writes struct {
	Written      Ticket
	Unprivileged Ticket // the last that was not root's
}

// With returns the newer of each.
func (w Writes) With(other Writes) Writes {
	if other.Written.After(w.Written) {
		w.Written = other.Written
	}
	if other.Unprivileged.After(w.Unprivileged) {
		w.Unprivileged = other.Unprivileged
	}
	return w
}

func (w *Writes) code(c *wire.Codec) {
	for _, n := range [...]*uint64{&w.Written.Term, &w.Written.Count, &w.Unprivileged.Term, &w.Unprivileged.Count} {
		wire.Number(c, n)
	}
}

// Ticket orders a member's writes. Its leader hands one out before the write has a place in the log.
type Ticket struct{ Term, Count uint64 }

// After reports whether t is the later.
func (t Ticket) After(other Ticket) bool {
	return t.Term > other.Term || t.Term == other.Term && t.Count > other.Count
}

// WriteStripe is a Write to a member that is not the file's home.
type WriteStripe struct {
	Write
	Era        Era
	Generation uint32
	Writes
	Refusal Status // unless OK, it is logged only so that a repeat gets this answer too
}

// CutStripes brings a member's stripes of a file to a generation.
type CutStripes struct {
	File       FileID
	Era        Era
	Generation uint32
	Size       uint64
	Source     Source // see Home
}

// DropStripes frees a member's stripes of a file that is gone.
type DropStripes struct {
	File FileID
	Era  Era
}

// MaxBatch bounds the lists in Reported and Obeyed.
const MaxBatch = 16

// Reported notes that the homes have these reports.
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
	op.Writes.code(c)
	wire.Number(c, &op.Refusal)
	wire.Number(c, &op.Era)
	wire.Number(c, &op.Generation)
}

func (op *CutStripes) code(c *wire.Codec) {
	op.File.code(c)
	wire.Number(c, &op.Era)
	wire.Number(c, &op.Generation)
	wire.Number(c, &op.Size)
	op.Source.code(c)
}

func (op *DropStripes) code(c *wire.Codec) {
	op.File.code(c)
	wire.Number(c, &op.Era)
}

func (op *Report) code(c *wire.Codec) {
	op.File.code(c)
	wire.Number(c, &op.From)
	wire.Number(c, &op.Era)
	wire.Number(c, &op.Generation)
	for _, n := range [...]*uint64{&op.Through, &op.End, &op.Blocks} {
		wire.Number(c, n)
	}
	op.Writes.code(c)
}

func (op *Reported) code(c *wire.Codec) {
	for i := range wire.Sized(c, &op.Reports, MaxBatch) {
		op.Reports[i].code(c)
	}
}

func (op *Obeyed) code(c *wire.Codec) { wire.Numbers(c, &op.Intents, MaxBatch) }
