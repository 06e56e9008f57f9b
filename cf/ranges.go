package cf

import "github.com/sheafnas/sheaf/cf/wire"

// Layout says where a file's stripes lie: where those of a new file with this inode number
// and striping epoch would. The zero value stands for the file's own. Only a clone has
// another, and a file changes its layout only with its generation.
type Layout struct {
	Inode uint64
	Epoch uint32
}

// Or returns the layout of a file, given its own inode number and epoch.
func (l Layout) Or(file FileID, epoch uint32) Layout {
	if l == (Layout{}) {
		return Layout{file.Inode, epoch}
	}
	return l
}

// Comb is the blocks of a file that one member holds: of each Period, Width from Start on. The zero value is all.
type Comb struct{ Period, Start, Width uint64 }

// Sought asks for the first byte, from an offset on, that is in a block or else in a hole.
type Sought struct {
	Offset uint64
	Data   bool
}

// Position is the result of Seek. Offset is the file's size if there is no such byte before that.
type Position struct {
	Attr   Attr
	Offset uint64
}

// Filling is what a Fill puts in its range. The numbers are stored in logs.
type Filling uint8

// The fillings. All but Hole extend the file to the end of the range.
const (
	Hole Filling = iota + 1
	GrowingHole
	// Zeros goes only where there are holes. It is ErrTooMuch if the range has too many.
	Zeros
	// Shared is the bytes of Original from At on. Both ranges start at a block, are at most MaxIO
	// long, and lie within a stripe of this member; otherwise it is ErrCannotShare.
	Shared
)

// Fill is like a Write, to all that one member holds of a range. It fills in Outcome.File.
type Fill struct {
	File           FileID
	Offset, Length uint64
	With           Filling
	Original       Original
	At             uint64
	Comb           Comb // filled in by the member's leader
}

// FillStripes is a Fill at a member that is not the file's home.
type FillStripes struct {
	Fill
	Era        Era
	Generation uint32
	Writes
}

// Original is a file of the same volume whose blocks are to be shared.
type Original struct {
	Snapshot SnapshotID // zero for a live one
	File     FileID
	// The member's leader fills these in: where its part of the file is, and in what state.
	AtHome, Present bool
	Era             Era
	Generation      uint32
	Written         Ticket // of its stripes, as far as the home knows
}

// Clone gives a file all the bytes of another at one instant, by sharing their blocks. The
// file's home logs it, and fills in Outcome.File. It is ErrCannotShare if the file is longer
// than the original, or Length is neither zero nor the original's size, and ErrRestless if
// the original kept changing.
type Clone struct {
	File     FileID
	Original Original
	Length   uint64
	// The home's leader fills these in, unless both files are all at the home.
	Stage        Ticket
	Size, Blocks uint64 // of the original
	Layout       Layout
}

// Staged stands in Source.Snapshot for what Stage has set aside.
const Staged = MaxSnapshotID + 1

// Stage sets aside a member's part of an original, for a Clone to File. Until that is
// taken or dropped, the member stores no stripe of the file, unless it is the home.
type Stage struct {
	File     FileID
	Ticket   Ticket // of the file's home: a later one replaces an earlier
	Original Original
	Size     uint64
}

// Unstage drops what a Stage has set aside, if it is still there.
type Unstage struct {
	File   FileID
	Ticket Ticket
}

// Touches implements FileChange.
func (op *Fill) Touches() (FileID, bool) { return op.File, true }

// Touches implements FileChange.
func (op *Clone) Touches() (FileID, bool) { return op.File, true }

func (*Fill) kind() changeKind        { return kindFill }
func (*FillStripes) kind() changeKind { return kindFillStripes }
func (*Clone) kind() changeKind       { return kindClone }
func (*Stage) kind() changeKind       { return kindStage }
func (*Unstage) kind() changeKind     { return kindUnstage }

func (l *Layout) code(c *wire.Codec) {
	wire.Number(c, &l.Inode)
	wire.Number(c, &l.Epoch)
}

func (t *Ticket) code(c *wire.Codec) {
	wire.Number(c, &t.Term)
	wire.Number(c, &t.Count)
}

func (p *Position) code(c *wire.Codec) {
	p.Attr.code(c)
	wire.Number(c, &p.Offset)
}

func (o *Original) code(c *wire.Codec) {
	wire.Number(c, &o.Snapshot)
	o.File.code(c)
	c.Flag(&o.AtHome)
	c.Flag(&o.Present)
	wire.Number(c, &o.Era)
	wire.Number(c, &o.Generation)
	o.Written.code(c)
}

func (op *Fill) code(c *wire.Codec) {
	op.File.code(c)
	for _, n := range [...]*uint64{&op.Offset, &op.Length, &op.At, &op.Comb.Period, &op.Comb.Start, &op.Comb.Width} {
		wire.Number(c, n)
	}
	wire.Number(c, &op.With)
	op.Original.code(c)
}

func (op *FillStripes) code(c *wire.Codec) {
	op.Fill.code(c)
	op.Writes.code(c)
	wire.Number(c, &op.Era)
	wire.Number(c, &op.Generation)
}

func (op *Clone) code(c *wire.Codec) {
	op.File.code(c)
	op.Original.code(c)
	for _, n := range [...]*uint64{&op.Length, &op.Size, &op.Blocks} {
		wire.Number(c, n)
	}
	op.Stage.code(c)
	op.Layout.code(c)
}

func (op *Stage) code(c *wire.Codec) {
	op.File.code(c)
	op.Ticket.code(c)
	op.Original.code(c)
	wire.Number(c, &op.Size)
}

func (op *Unstage) code(c *wire.Codec) {
	op.File.code(c)
	op.Ticket.code(c)
}
