package cf

import "fmt"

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
)

// Command is a Change as it stands in a member's log. It carries all that the
// result depends on, so every copy, and every replay, reaches the same result.
type Command struct {
	Time    Time
	Limit   uint64 // bytes that the member's files may take
	Replies uint64 // bytes that one generation of its reply cache may take
	Caller  Credentials
	Request RequestID
	Change  Change // nil only tells the member the time
}

// Append adds the encoded command to buf.
func (m *Command) Append(buf []byte) []byte {
	c := codec{buf: append(buf, commandVersion)}
	m.code(&c)
	return c.buf
}

// Decode reads a command, whose names then point into buf.
func (m *Command) Decode(buf []byte) error {
	*m = Command{}
	c, err := reader("command", commandVersion, buf)
	if err != nil {
		return err
	}
	m.code(&c)
	return c.finish()
}

// Reply is the answer to a Command, as a member keeps it for retransmissions.
type Reply struct {
	Status  Status
	Outcome Outcome
}

// Append adds the encoded reply to buf.
func (r *Reply) Append(buf []byte) []byte {
	c := codec{buf: append(buf, replyVersion)}
	r.code(&c)
	return c.buf
}

// Decode reads a reply.
func (r *Reply) Decode(buf []byte) error {
	*r = Reply{}
	c, err := reader("reply", replyVersion, buf)
	if err != nil {
		return err
	}
	r.code(&c)
	return c.finish()
}

func reader(what string, version uint8, buf []byte) (codec, error) {
	if len(buf) == 0 {
		return codec{}, errMalformed
	}
	if buf[0] != version {
		return codec{}, fmt.Errorf("%s has version %d, and this release reads version %d", what, buf[0], version)
	}
	return codec{buf: buf[1:], reading: true}, nil
}

func (m *Command) code(c *codec) {
	number(c, &m.Time)
	number(c, &m.Limit)
	number(c, &m.Replies)
	m.Caller.code(c)
	c.fixed(m.Request.Client[:])
	number(c, &m.Request.Sequence)
	number(c, &m.Request.Checksum)

	kind := kindNone
	if m.Change != nil {
		kind = m.Change.kind()
	}
	number(c, &kind)
	if c.reading {
		m.Change = newChange(kind)
	}
	if m.Change != nil {
		m.Change.code(c)
	} else if kind != kindNone {
		c.failed = true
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

func (op *Create) code(c *codec) {
	op.Dir.code(c)
	c.bytes(&op.Name)
	number(c, &op.Type)
	op.Attr.code(c)
	number(c, &op.IfExists)
	number(c, &op.Verifier)
	c.bytes(&op.Target)
	op.Device.code(c)
	number(c, &op.Epoch)
}

func (op *SetAttr) code(c *codec) {
	op.File.code(c)
	op.Attr.code(c)
	c.flag(&op.Guarded)
	number(c, &op.Ctime)
}

func (op *Write) code(c *codec) {
	op.File.code(c)
	number(c, &op.Offset)
}

func (op *Remove) code(c *codec) {
	op.Dir.code(c)
	c.bytes(&op.Name)
	c.flag(&op.Directory)
}

func (op *Rename) code(c *codec) {
	op.Dir.code(c)
	c.bytes(&op.Name)
	op.ToDir.code(c)
	c.bytes(&op.ToName)
}

func (op *Link) code(c *codec) {
	op.File.code(c)
	op.Dir.code(c)
	c.bytes(&op.Name)
}

func (f *FileID) code(c *codec) {
	number(c, &f.Inode)
	number(c, &f.Uniquifier)
}

func (d *Device) code(c *codec) {
	number(c, &d.Major)
	number(c, &d.Minor)
}

func (who *Credentials) code(c *codec) {
	number(c, &who.UID)
	number(c, &who.GID)
	n := c.length(len(who.Groups))
	if c.reading && n > 0 {
		who.Groups = make([]uint32, n)
	}
	for i := range who.Groups {
		number(c, &who.Groups[i])
	}
}

func (n *NewAttr) code(c *codec) {
	number(c, &n.Fields)
	number(c, &n.Mode)
	number(c, &n.UID)
	number(c, &n.GID)
	number(c, &n.Size)
	number(c, &n.Atime)
	number(c, &n.Mtime)
}

func (r *Reply) code(c *codec) {
	number(c, &r.Status)
	r.Outcome.File.code(c)
	r.Outcome.Dir.code(c)
	r.Outcome.ToDir.code(c)
}

func (d *Delta) code(c *codec) {
	d.After.code(c)
	if d.After.Valid() {
		number(c, &d.Before.Size)
		number(c, &d.Before.Change)
		d.Before.Mtime.codeNear(c, d.After.Ctime)
		d.Before.Ctime.codeNear(c, d.After.Ctime)
	}
}

func (a *Attr) code(c *codec) {
	number(c, &a.Type)
	if !a.Valid() {
		return
	}
	a.ID.code(c)
	number(c, &a.Mode)
	number(c, &a.Links)
	number(c, &a.UID)
	number(c, &a.GID)
	number(c, &a.Epoch)
	a.Device.code(c)
	number(c, &a.Size)
	number(c, &a.Used)
	number(c, &a.Change)
	number(c, &a.Ctime)
	a.Atime.codeNear(c, a.Ctime)
	a.Mtime.codeNear(c, a.Ctime)
	a.Btime.codeNear(c, a.Ctime)
}

// codeNear codes a time as its distance before another, which is usually short.
func (t *Time) codeNear(c *codec, later Time) {
	distance := later - *t
	number(c, &distance)
	if c.reading {
		*t = later - distance
	}
}
