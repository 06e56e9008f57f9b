package cf

import (
	"fmt"

	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/cf/wire"
)

// Versions of the two encodings that members store.
const (
	commandVersion uint8 = 1
	replyVersion   uint8 = 1
)

// changeKind is stored in logs: add new ones at the end.
type changeKind uint8

const (
	kindNone changeKind = iota
	kindCreate
	kindSetAttr
	kindWrite
	kindRemove
	kindRename
	kindLink
	kindWriteStripe
	kindCutStripes
	kindDropStripes
	kindReport
	kindReported
	kindObeyed
	kindAddImage
	kindDropImages
	kindRestoreImage
	kindRestoreFile
	kindStake
	kindDropClaims
	kindFreeOrphan
	kindForestall
	kindSetXattr
	kindRemoveXattr
	kindFill
	kindFillStripes
	kindClone
	kindStage
	kindUnstage
	kindSpan
	kindHandover
	kindRelease
	kindEpochStep
	kindSetTree
	kindCountUsage
	kindNoteExcess
)

// Command is a Change as it stands in a member's log. It carries all that the
// result depends on, so every copy, and every replay, reaches the same result.
type Command struct {
	Time    Time
	Limit   uint64 // bytes that the member's files may take
	Replies uint64 // bytes that one generation of its reply cache may take
	Caller  Credentials
	Holder  Holder
	Opened  bool
	Layout  Layout
	Part    bool
	Spread  bool // the volume has other members
	Until   Era  // unless zero, the era from which the change comes too late
	Request RequestID
	Change  Change // nil only tells the member the time
	Via     NodeID // see Call; it is not logged
	// Allowance is nil if no quota can refuse the change.
	Allowance *Allowance
}

// Append adds the encoded command to buf.
func (m *Command) Append(buf []byte) []byte {
	c := wire.Writer(append(buf, commandVersion))
	m.code(&c)
	return c.Written()
}

// Decode reads a command, whose names then point into buf.
func (m *Command) Decode(buf []byte) error {
	*m = Command{}
	c, err := reader("command", commandVersion, buf)
	if err != nil {
		return err
	}
	m.code(&c)
	return c.Finish()
}

// Reply is the answer to a Command, as a member keeps it for retransmissions.
type Reply struct {
	Status  Status
	Outcome Outcome
}

// Append adds the encoded reply to buf.
func (r *Reply) Append(buf []byte) []byte {
	c := wire.Writer(append(buf, replyVersion))
	r.code(&c)
	return c.Written()
}

// Decode reads a reply.
func (r *Reply) Decode(buf []byte) error {
	*r = Reply{}
	c, err := reader("reply", replyVersion, buf)
	if err != nil {
		return err
	}
	r.code(&c)
	return c.Finish()
}

func reader(what string, version uint8, buf []byte) (wire.Codec, error) {
	if len(buf) == 0 {
		return wire.Codec{}, wire.ErrMalformed
	}
	if buf[0] != version {
		return wire.Codec{}, fmt.Errorf("%s has version %d, and this release reads version %d", what, buf[0], version)
	}
	return wire.Reader(buf[1:]), nil
}

func (m *Command) code(c *wire.Codec) {
	wire.Number(c, &m.Time)
	wire.Number(c, &m.Limit)
	wire.Number(c, &m.Replies)
	m.Caller.code(c)
	m.Holder.code(c)
	c.Flag(&m.Opened)
	m.Layout.code(c)
	c.Flag(&m.Part)
	c.Flag(&m.Spread)
	wire.Number(c, &m.Until)
	codeAllowance(c, &m.Allowance)
	m.Request.code(c)
	codeChange(c, &m.Change)
}

func (id *RequestID) code(c *wire.Codec) {
	c.Fixed(id.Client[:])
	wire.Number(c, &id.Sequence)
	wire.Number(c, &id.Checksum)
}

func codeChange(c *wire.Codec, change *Change) {
	codeChangeIf(c, change, func(changeKind) bool { return true })
}

func codeChangeIf(c *wire.Codec, change *Change, allowed func(changeKind) bool) {
	kind := kindNone
	if *change != nil {
		kind = (*change).kind()
	}
	if wire.Number(c, &kind); !allowed(kind) {
		c.Fail()
		return
	}
	if c.Reading() {
		*change = newChange(kind)
	}
	if *change != nil {
		(*change).code(c)
	} else if kind != kindNone {
		c.Fail()
	}
}

func newChange(kind changeKind) Change {
	switch kind {
	case kindCreate:
		return new(Create)
	case kindSetAttr:
		return new(SetAttr)
	case kindWrite:
		return new(Write)
	case kindRemove:
		return new(Remove)
	case kindRename:
		return new(Rename)
	case kindLink:
		return new(Link)
	case kindWriteStripe:
		return new(WriteStripe)
	case kindCutStripes:
		return new(CutStripes)
	case kindDropStripes:
		return new(DropStripes)
	case kindReport:
		return new(Report)
	case kindReported:
		return new(Reported)
	case kindObeyed:
		return new(Obeyed)
	case kindAddImage:
		return new(AddImage)
	case kindDropImages:
		return new(DropImages)
	case kindRestoreImage:
		return new(RestoreImage)
	case kindRestoreFile:
		return new(RestoreFile)
	case kindSetXattr:
		return new(SetXattr)
	case kindRemoveXattr:
		return new(RemoveXattr)
	case kindFill:
		return new(Fill)
	case kindFillStripes:
		return new(FillStripes)
	case kindClone:
		return new(Clone)
	case kindStage:
		return new(Stage)
	case kindUnstage:
		return new(Unstage)
	case kindStake:
		return new(Stake)
	case kindDropClaims:
		return new(DropClaims)
	case kindFreeOrphan:
		return new(FreeOrphan)
	case kindForestall:
		return new(Forestall)
	case kindSpan:
		return new(Span)
	case kindHandover:
		return new(Handover)
	case kindRelease:
		return new(ReleaseSpan)
	case kindSetTree:
		return new(SetTree)
	case kindCountUsage:
		return new(CountUsage)
	case kindNoteExcess:
		return new(NoteExcess)
	case kindEpochStep:
		return new(EpochStep)
	default:
		return nil
	}
}

func (*Create) kind() changeKind  { return kindCreate }
func (*SetAttr) kind() changeKind { return kindSetAttr }
func (*Write) kind() changeKind   { return kindWrite }
func (*Remove) kind() changeKind  { return kindRemove }
func (*Rename) kind() changeKind  { return kindRename }
func (*Link) kind() changeKind    { return kindLink }

func (op *Create) code(c *wire.Codec) {
	op.Dir.code(c)
	c.Bytes(&op.Name)
	wire.Number(c, &op.Type)
	op.Attr.code(c)
	wire.Number(c, &op.IfExists)
	wire.Number(c, &op.Verifier)
	c.Bytes(&op.Target)
	op.Device.code(c)
	wire.Number(c, &op.Epoch)
	wire.Number(c, &op.Share.Turn)
	wire.Number(c, &op.Share.Turns)
	op.Found.code(c)
}

func (op *SetAttr) code(c *wire.Codec) {
	op.File.code(c)
	op.Attr.code(c)
	c.Flag(&op.Guarded)
	wire.Number(c, &op.Ctime)
}

func (op *Write) code(c *wire.Codec) {
	op.File.code(c)
	wire.Number(c, &op.Offset)
}

func (op *Remove) code(c *wire.Codec) {
	op.Dir.code(c)
	c.Bytes(&op.Name)
	c.Flag(&op.Directory)
	c.Flag(&op.Either)
	op.Fate.code(c)
}

func (op *Rename) code(c *wire.Codec) {
	op.Dir.code(c)
	c.Bytes(&op.Name)
	op.ToDir.code(c)
	c.Bytes(&op.ToName)
	op.Fate.code(c)
}

func (op *Link) code(c *wire.Codec) {
	op.File.code(c)
	op.Dir.code(c)
	c.Bytes(&op.Name)
}

func (f *FileID) code(c *wire.Codec) {
	wire.Number(c, &f.Inode)
	wire.Number(c, &f.Uniquifier)
}

func (d *Device) code(c *wire.Codec) {
	wire.Number(c, &d.Major)
	wire.Number(c, &d.Minor)
}

func (who *Credentials) code(c *wire.Codec) {
	wire.Number(c, &who.UID)
	wire.Number(c, &who.GID)
	wire.Numbers(c, &who.Groups, MaxGroups)
	more := who.Label != "" || who.Trusted || who.Admin
	if c.Flag(&more); more {
		wire.String(c, &who.Label, mac.MaxBytes)
		c.Flag(&who.Trusted)
		c.Flag(&who.Admin)
	} else if c.Reading() {
		who.Label, who.Trusted, who.Admin = "", false, false
	}
}

func (n *NewAttr) code(c *wire.Codec) {
	wire.Number(c, &n.Fields)
	wire.Number(c, &n.Mode)
	wire.Number(c, &n.UID)
	wire.Number(c, &n.GID)
	wire.Number(c, &n.Size)
	wire.Number(c, &n.Atime)
	wire.Number(c, &n.Mtime)
	more := n.Umask != 0 || n.ACL != "" || n.Label != ""
	if c.Flag(&more); more {
		wire.Number(c, &n.Umask)
		wire.String(c, &n.ACL, acl.MaxBytes)
		wire.String(c, &n.Label, mac.MaxBytes)
	} else if c.Reading() {
		n.Umask, n.ACL, n.Label = 0, "", ""
	}
}

func (r *Reply) code(c *wire.Codec) {
	wire.Number(c, &r.Status)
	r.Outcome.code(c)
}

func (d *Delta) code(c *wire.Codec) {
	d.After.code(c)
	if d.After.Valid() {
		wire.Number(c, &d.Before.Size)
		wire.Number(c, &d.Before.Change)
		d.Before.Mtime.codeNear(c, d.After.Ctime)
		d.Before.Ctime.codeNear(c, d.After.Ctime)
	}
}

func (a *Attr) code(c *wire.Codec) {
	wire.Number(c, &a.Type)
	if a.ID.code(c); !a.Valid() {
		return
	}
	wire.Number(c, &a.Mode)
	wire.Number(c, &a.Links)
	wire.Number(c, &a.UID)
	wire.Number(c, &a.GID)
	wire.Number(c, &a.Epoch)
	a.Layout.code(c)
	a.Device.code(c)
	wire.Number(c, &a.Size)
	wire.Number(c, &a.Used)
	wire.Number(c, &a.Change)
	wire.Number(c, &a.Ctime)
	a.Atime.codeNear(c, a.Ctime)
	a.Mtime.codeNear(c, a.Ctime)
	a.Btime.codeNear(c, a.Ctime)
	wire.Number(c, &a.Tree)
	wire.Number(c, &a.Guard)
	if a.Split.code(c); a.Split.Parts != 0 {
		wire.Number(c, &a.Changes)
		wire.Number(c, &a.Nestings)
	} else if c.Reading() {
		a.Changes, a.Nestings = 0, 0
	}
}

// codeNear codes a time as its distance before another, which is usually short.
func (t *Time) codeNear(c *wire.Codec, later Time) {
	distance := later - *t
	wire.Number(c, &distance)
	if c.Reading() {
		*t = later - distance
	}
}
