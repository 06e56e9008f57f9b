package nfs4client

import (
	"fmt"
	"strings"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
)

// The common operations. Names may be any bytes.

func PutRootFH() Op                         { return Operation(v4.OP_PUTROOTFH) }
func PutFH(handle []byte) Op                { return Operation(v4.OP_PUTFH, handle) }
func GetFH() Op                             { return Operation(v4.OP_GETFH) }
func SaveFH() Op                            { return Operation(v4.OP_SAVEFH) }
func RestoreFH() Op                         { return Operation(v4.OP_RESTOREFH) }
func Lookup(name string) Op                 { return Operation(v4.OP_LOOKUP, name) }
func Remove(name string) Op                 { return Operation(v4.OP_REMOVE, name) }
func Link(name string) Op                   { return Operation(v4.OP_LINK, name) }
func Rename(from, to string) Op             { return Operation(v4.OP_RENAME, from, to) }
func GetAttr(numbers ...int) Op             { return Operation(v4.OP_GETATTR, Bitmap(numbers...)) }
func Mkdir(name string, a Attrs) Op         { return Operation(v4.OP_CREATE, v4.NF4DIR, name, a.Fattr()) }
func DelegReturn(id v4.Stateid4) Op         { return Operation(v4.OP_DELEGRETURN, id) }
func SetAttr(id v4.Stateid4, a Attrs) Op    { return Operation(v4.OP_SETATTR, id, a.Fattr()) }
func Close(seqid uint32, id v4.Stateid4) Op { return Operation(v4.OP_CLOSE, seqid, id) }

func Read(id v4.Stateid4, offset uint64, count uint32) Op {
	return Operation(v4.OP_READ, id, offset, count)
}

func Write(id v4.Stateid4, offset uint64, data []byte) Op {
	return Operation(v4.OP_WRITE, id, offset, v4.FILE_SYNC4, data)
}

func ReadDir(cookie uint64, verifier [8]byte, maxCount uint32, attrs ...int) Op {
	return Operation(v4.OP_READDIR, cookie, verifier, maxCount, maxCount, Bitmap(attrs...))
}

// Opening is the arguments of an OPEN.
type Opening struct {
	Owner               string
	Seqid, Access, Deny uint32
	Create              v4.Createhow4 // nil to open what exists
	Name                string
	Claim               v4.OpenClaim4 // nil for CLAIM_NULL of Name
}

// Open returns an OPEN by this client.
func (c *Client) Open(o Opening) Op {
	how, claim := XDR(v4.OPEN4_NOCREATE), XDR(v4.CLAIM_NULL, o.Name)
	if o.Create != nil {
		how = XDR(v4.OPEN4_CREATE, o.Create)
	}
	if o.Claim != nil {
		claim = XDR(o.Claim)
	}
	return Operation(v4.OP_OPEN, o.Seqid, o.Access, o.Deny, c.ID, o.Owner, Raw(how), Raw(claim))
}

// File is an open file.
type File struct {
	Handle []byte
	v4.Open4resok
	Owner string
	Seqid uint32 // the owner's next, in NFSv4.0
}

// OpenFile sends an OPEN that must succeed, and confirms it if asked to. An empty Owner is a new one.
func (c *Client) OpenFile(at []byte, o Opening) *File {
	c.T.Helper()
	if o.Owner == "" {
		o.Owner = fmt.Sprint("owner-", lastXID.Add(1))
	}
	reply := c.OK(PutFH(at), c.Open(o), GetFH())
	f := &File{Handle: reply.Handle(), Open4resok: *Res[v4.Open4resok](reply), Owner: o.Owner, Seqid: o.Seqid + 1}
	if f.Rflags&v4.OPEN4_RESULT_CONFIRM != 0 {
		f.Stateid = *Res[v4.Stateid4](c.OK(PutFH(f.Handle), Operation(v4.OP_OPEN_CONFIRM, f.Stateid, f.Seqid)))
		f.Seqid++
	}
	return f
}

// CreateFile opens a file of mode 0666 for reading and writing, creating it if need be.
// In a session it declines a delegation.
func (c *Client) CreateFile(dir []byte, name string) *File {
	c.T.Helper()
	o := Opening{Name: name, Access: v4.OPEN4_SHARE_ACCESS_BOTH, Create: &v4.Createhow4_UNCHECKED4{Createattrs: Attrs{v4.FATTR4_MODE: 0o666}.Fattr()}}
	if c.Minor > 0 {
		o.Access |= v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG
	}
	return c.OpenFile(dir, o)
}

// CloseFile sends a CLOSE that must succeed.
func (c *Client) CloseFile(f *File) {
	c.T.Helper()
	c.OK(PutFH(f.Handle), Close(f.Seqid, f.Stateid))
	f.Seqid++
}

// Walk returns the handle of a path from the pseudo root, such as "/vol0/dir".
func (c *Client) Walk(path string) []byte {
	c.T.Helper()
	ops := []Op{PutRootFH()}
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		ops = append(ops, Lookup(name))
	}
	return c.OK(append(ops, GetFH())...).Handle()
}
