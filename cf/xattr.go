package cf

import "github.com/sheafnas/sheaf/cf/wire"

// Bounds of extended attributes. A name has at most MaxName bytes.
const (
	MaxXattrValue = 64 << 10
	MaxXattrs     = 1024    // of one file
	MaxXattrBytes = 1 << 20 // in the names and values of one file
	// MaxXattrList bounds the names of one file, with XattrNameCost more for each. That
	// is the most that Linux can list, with "user." before each and a zero after it.
	MaxXattrList  = 64 << 10
	XattrNameCost = len("user.") + 1
)

// Xattrs reads the extended attributes of a file at its home. They are those of
// Linux's user namespace, and their names are bytes without that prefix.
type Xattrs interface {
	GetXattr(c *Call, file FileID, name []byte, res *XattrValue) error
	// ListXattrs returns all names whose cookies are above one, in the order of those.
	ListXattrs(c *Call, file FileID, after uint64, res *XattrList) error
}

// XattrValue is the result of GetXattr.
type XattrValue struct{ Value []byte }

// XattrList is the result of ListXattrs.
type XattrList struct{ Names []XattrName }

// XattrName is a name, and a cookie that it keeps until it is removed. No cookie is zero.
type XattrName struct {
	Name   []byte
	Cookie uint64
}

// XattrMode says whether the attribute must exist. The values are those of NFSv4.
type XattrMode uint8

// The modes.
const (
	XattrEither  XattrMode = iota
	XattrCreate            // or ErrExists
	XattrReplace           // or ErrNoXattr
)

// SetXattr stores an extended attribute. It fills in Outcome.File.
type SetXattr struct {
	File        FileID
	Mode        XattrMode
	Name, Value []byte
}

// RemoveXattr deletes an extended attribute. It fills in Outcome.File.
type RemoveXattr struct {
	File FileID
	Name []byte
}

// Touches implements FileChange.
func (op *SetXattr) Touches() (FileID, bool) { return op.File, false }

// Touches implements FileChange.
func (op *RemoveXattr) Touches() (FileID, bool) { return op.File, false }

func (*SetXattr) kind() changeKind    { return kindSetXattr }
func (*RemoveXattr) kind() changeKind { return kindRemoveXattr }

func (op *SetXattr) code(c *wire.Codec) {
	op.File.code(c)
	wire.Number(c, &op.Mode)
	c.Bytes(&op.Name)
	c.Bytes(&op.Value)
}

func (op *RemoveXattr) code(c *wire.Codec) {
	op.File.code(c)
	c.Bytes(&op.Name)
}

func (v *XattrValue) code(c *wire.Codec) {
	memory := v.Value[:0]
	codeCopy(c, &v.Value, &memory)
}

func (l *XattrList) code(c *wire.Codec) {
	var memory []byte
	for i := range wire.Sized(c, &l.Names, MaxXattrs) {
		codeCopy(c, &l.Names[i].Name, &memory)
		wire.Number(c, &l.Names[i].Cookie)
	}
}

func (r *remote) GetXattr(c *Call, file FileID, name []byte, res *XattrValue) error {
	return r.ask(c, arguments{op: opGetXattr, file: file, name: name}, nil, nil, res)
}

func (r *remote) ListXattrs(c *Call, file FileID, after uint64, res *XattrList) error {
	return r.ask(c, arguments{op: opListXattrs, file: file, offset: after}, nil, nil, res)
}
