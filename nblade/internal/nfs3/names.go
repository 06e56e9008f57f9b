package nfs3

import (
	nfs "github.com/willscott/go-nfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// The values of createmode3.
const (
	unchecked = iota
	guarded
	exclusive
)

// lookup implements LOOKUP (RFC 1813, 3.3.3).
func (r *request) lookup() error {
	handle, name := r.handle(), r.text()
	dir, err := r.resolve(handle)
	var file routing.File
	if err == nil {
		file, err = r.fs.Lookup(&r.caller, dir, name, &r.found)
	}
	if err == nil {
		r.putHandle(file)
		r.putPostOp(file, &r.found.File)
	}
	r.putPostOp(dir, &r.found.Dir)
	return err
}

// create implements CREATE (RFC 1813, 3.3.8).
func (r *request) create() error {
	handle, op := r.beginCreate(cf.Regular)
	switch r.args.Enum(exclusive) {
	case unchecked:
		op.IfExists, op.Attr = cf.Reuse, r.newAttr()
	case guarded:
		op.IfExists, op.Attr = cf.Refuse, r.newAttr()
	case exclusive:
		op.IfExists, op.Verifier = cf.ReuseIfVerified, r.args.Uint64()
	}
	return r.finishCreate(handle, op)
}

// mkdir implements MKDIR (RFC 1813, 3.3.9).
func (r *request) mkdir() error {
	handle, op := r.beginCreate(cf.Directory)
	op.Attr = r.newAttr()
	return r.finishCreate(handle, op)
}

// symlink implements SYMLINK (RFC 1813, 3.3.10).
func (r *request) symlink() error {
	handle, op := r.beginCreate(cf.Symlink)
	op.Attr, op.Target = r.newAttr(), r.text()
	return r.finishCreate(handle, op)
}

// mknod implements MKNOD (RFC 1813, 3.3.11).
func (r *request) mknod() error {
	handle, op := r.beginCreate(0)
	switch kind := nfs.FileType(r.args.Uint32()); kind {
	case nfs.FileTypeBlock, nfs.FileTypeCharacter:
		op.Type, op.Attr = cf.FileType(kind), r.newAttr()
		op.Device = cf.Device{Major: r.args.Uint32(), Minor: r.args.Uint32()}
	case nfs.FileTypeSocket, nfs.FileTypeFIFO:
		op.Type, op.Attr = cf.FileType(kind), r.newAttr()
	default:
		r.invalid = cf.ErrBadType
	}
	return r.finishCreate(handle, op)
}

// beginCreate reads the directory and the name that all four start with.
func (r *request) beginCreate(kind cf.FileType) (handle []byte, op *cf.Create) {
	handle, op = r.handle(), &r.op.create
	*op = cf.Create{Name: r.text(), Type: kind}
	return handle, op
}

func (r *request) finishCreate(handle []byte, op *cf.Create) error {
	dir, err := r.resolve(handle)
	if err == nil {
		err = r.fs.Create(&r.caller, dir, op, &r.outcome)
	}
	if err == nil {
		r.out.Bool(true)
		r.putHandle(dir.Sibling(&r.outcome.File.After))
		r.putPostOp(dir, &r.outcome.File.After)
	}
	r.putDelta(dir, &r.outcome.Dir)
	return err
}

// remove implements REMOVE (RFC 1813, 3.3.12).
func (r *request) remove() error { return r.unlink(false) }

// rmdir implements RMDIR (RFC 1813, 3.3.13).
func (r *request) rmdir() error { return r.unlink(true) }

func (r *request) unlink(directory bool) error {
	handle, op := r.handle(), &r.op.remove
	*op = cf.Remove{Name: r.text(), Directory: directory}
	dir, err := r.resolve(handle)
	if err == nil {
		err = r.fs.Remove(&r.caller, dir, op, &r.outcome)
	}
	r.putDelta(dir, &r.outcome.Dir)
	return err
}

// rename implements RENAME (RFC 1813, 3.3.14).
func (r *request) rename() error {
	fromHandle, name, toHandle, toName := r.handle(), r.text(), r.handle(), r.text()
	r.op.rename = cf.Rename{Name: name, ToName: toName}
	from, to, err := r.resolveBoth(fromHandle, toHandle)
	if err == nil {
		err = r.fs.Rename(&r.caller, from, to, &r.op.rename, &r.outcome)
	}
	r.putDelta(from, &r.outcome.Dir)
	r.putDelta(to, &r.outcome.ToDir)
	return err
}

// link implements LINK (RFC 1813, 3.3.15).
func (r *request) link() error {
	fileHandle, dirHandle := r.handle(), r.handle()
	r.op.link = cf.Link{Name: r.text()}
	file, dir, err := r.resolveBoth(fileHandle, dirHandle)
	if err == nil {
		err = r.fs.Link(&r.caller, file, dir, &r.op.link, &r.outcome)
	}
	r.putPostOp(file, &r.outcome.File.After)
	r.putDelta(dir, &r.outcome.Dir)
	return err
}

func (r *request) resolveBoth(handle, otherHandle []byte) (file, other routing.File, err error) {
	if file, err = r.resolve(handle); err == nil {
		other, err = r.resolve(otherHandle)
	}
	return file, other, err
}
