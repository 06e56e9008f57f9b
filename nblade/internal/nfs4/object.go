package nfs4

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

type objectKind uint8

const (
	noObject objectKind = iota
	pseudoRoot
	volumeFile
)

// object is what the current or the saved handle stands for.
type object struct {
	kind    objectKind
	file    routing.File
	stateid stateid // the current one (RFC 8881, 16.2.3.1.2), or invalidStateid
	// attr, if valid, was learned in this COMPOUND after its last change, and spares GETATTR
	// the question. If it is unpeeked, another client's write delegation may be ahead of it.
	attr     cf.Attr
	unpeeked bool
	acl      acl.ACL   // if GETATTR or READDIR has just asked for it
	failure  status    // to learn attr, in a listing
	grantor  cf.NodeID // of the layout that the handle came from, or zero
}

func (o *object) clear() {
	o.kind, o.file, o.stateid, o.attr.Type, o.grantor = noObject, routing.File{}, invalidStateid, 0, 0
}

// set makes the object a file. Its attributes may be nil.
func (o *object) set(file routing.File, attr *cf.Attr) {
	if o.kind, o.file, o.stateid, o.attr.Type, o.grantor = volumeFile, file, invalidStateid, 0, 0; attr != nil {
		o.know(attr)
	}
}

// know keeps the attributes from an operation that has waited for write delegations, as a change or an open does.
func (o *object) know(attr *cf.Attr) { o.attr, o.unpeeked = *attr, false }

// fileOf returns the file of an object, and ofRoot for the pseudo root, which is none. An
// operation calls it once it has read all its arguments, because it also passes judgement on those.
func (c *compound) fileOf(o *object, ofRoot error) (routing.File, error) {
	switch {
	case c.args.Failed():
		return o.file, errBadXDR
	case o.kind == noObject:
		return o.file, errNoFileHandle
	case o.kind == pseudoRoot:
		return o.file, cmp.Or(c.invalid, ofRoot)
	default:
		return o.file, c.invalid
	}
}

// file returns the current file, for an operation on contents. It does not look at the type: see explain.
func (c *compound) file() (routing.File, error) { return c.fileOf(&c.current, errIsDir) }

// fileToChange returns the current file, for a change of names or attributes.
func (c *compound) fileToChange() (routing.File, error) { return c.fileOf(&c.current, errROFS) }

// stat makes o.attr valid, for a file in a volume.
func (c *compound) stat(o *object) error {
	if o.attr.Valid() && (!c.caller.Peek || !o.unpeeked || o.attr.Type != cf.Regular) {
		return nil
	}
	err := c.fs.GetAttr(&c.caller, o.file, &o.attr)
	if o.unpeeked = !c.caller.Peek; err != nil {
		o.attr.Type = 0
	}
	return err
}

// regular is fileOf for an operation that has to know beforehand that the file is a regular one.
func (c *compound) regular(o *object) (routing.File, error) {
	file, err := c.fileOf(o, errIsDir)
	if err != nil {
		return file, err
	}
	err = c.stat(o)
	return file, cmp.Or(err, c.wantRegular(o.attr.Type))
}

// wantRegular returns the error for any other type (RFC 7530, 16.23.4; RFC 8881, 18.22.3).
func (c *compound) wantRegular(kind cf.FileType) error {
	switch {
	case kind == cf.Regular:
		return nil
	case kind == cf.Directory:
		return errIsDir
	case c.minor == 0:
		return errInval
	case kind == cf.Symlink:
		return errSymlink
	default:
		return errWrongType
	}
}

// explain refines the error of an operation on an object. A member does not say which
// wrong type a file has, and NFSv4 does.
func (c *compound) explain(o *object, err error) error {
	refusal := cf.StatusOf(err)
	if refusal != cf.ErrNotDir && refusal != cf.ErrInvalid {
		return err
	}
	failure := c.stat(o)
	switch kind := o.attr.Type; {
	case failure != nil:
		return failure
	case refusal == cf.ErrNotDir && kind == cf.Symlink:
		return errSymlink
	case refusal == cf.ErrInvalid && kind != cf.Directory:
		return cmp.Or(c.wantRegular(kind), err)
	default:
		return err
	}
}
