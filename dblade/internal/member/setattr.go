package member

import (
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

func (a *applier) setAttr(op *cf.SetAttr) error {
	if a.span != nil {
		return a.setAttrInSpan(op)
	}
	in, err := a.edit(op.File)
	switch {
	case err != nil:
		return err
	case isSplit(in):
		return cf.ErrSpans
	case op.Guarded && op.Ctime != cf.Time(in.Ctime):
		return cf.ErrGuardFailed
	default:
		return a.setAttrOf(in, &op.Attr)
	}
}

func (a *applier) setAttrOf(in *wafl.Inode, attr *cf.NewAttr) error {
	who, before, isNew := a.caller(), stampOf(in), in.Flags&hasVerifier != 0
	if err := a.relabel(in, attr); err != nil {
		return err
	}
	if err := checkSetAttr(who, in, attr); err != nil {
		return err
	}
	if attr.Fields != 0 {
		a.changed(in)
		in.Flags &^= hasVerifier
	}
	if attr.Has(cf.SetSize) {
		if attr.Size != in.Size() {
			a.modified(in)
		}
		if err := a.resize(in, attr.Size); err != nil {
			return err
		}
		if !isRoot(who) {
			dropPrivileges(who, in)
		}
	}
	setOwnerAndMode(who, in, attr)
	if err := a.changeACL(in, attr, isNew); err != nil {
		return err
	}
	setTimes(in, attr)
	report(in, before, &a.reply.Outcome.File)
	return nil
}

func checkSetAttr(who *cf.Credentials, in *wafl.Inode, attr *cf.NewAttr) error {
	if attr.Has(cf.SetSize) {
		if err := checkRegular(in); err != nil {
			return err
		}
	}
	switch {
	case !mayAdminister(who, in, attr):
		return cf.ErrNotOwner
	case attr.Has(cf.SetSize):
		return checkWrite(who, in)
	case attr.Has(cf.SetAtimeNow | cf.SetMtimeNow):
		return checkContents(who, in, acl.WriteData|acl.WriteAttributes)
	default:
		return nil
	}
}

func setOwnerAndMode(who *cf.Credentials, in *wafl.Inode, attr *cf.NewAttr) {
	if attr.Has(cf.SetUID|cf.SetGID) && !isDir(in) {
		dropPrivileges(who, in)
	}
	if attr.Has(cf.SetUID) {
		in.UID = attr.UID
	}
	if attr.Has(cf.SetGID) {
		in.GID = attr.GID
	}
	if attr.Has(cf.SetMode) && typeOf(in) != cf.Symlink {
		if in.Mode = uint16(attr.Mode & cf.ModeMask); !maySetGID(who, in) {
			in.Mode &^= uint16(cf.ModeSetGID)
		}
	}
}

// setTimes follows changed, so that "now" is the file's new ctime.
func setTimes(in *wafl.Inode, attr *cf.NewAttr) {
	if attr.Has(cf.SetAtimeNow) {
		in.Atime = in.Ctime
	} else if attr.Has(cf.SetAtime) {
		in.Atime = int64(attr.Atime)
	}
	if attr.Has(cf.SetMtimeNow) {
		in.Mtime = in.Ctime
	} else if attr.Has(cf.SetMtime) {
		in.Mtime = int64(attr.Mtime)
	}
}

func (a *applier) resize(in *wafl.Inode, size uint64) error {
	if size > cf.MaxFileSize {
		return cf.ErrTooBig
	}
	if err := a.newGeneration(in, size); err != nil {
		return err
	}
	return inFile(in.Number, a.tx.Truncate(in, size))
}

// editContents returns a file whose bytes the caller may change.
func (a *applier) editContents(id cf.FileID) (*wafl.Inode, error) {
	in, err := a.edit(id)
	if err != nil {
		return nil, err
	}
	return in, cmp.Or(checkRegular(in), checkWrite(a.caller(), in))
}

// wrote follows a change of a file's bytes.
func (a *applier) wrote(in *wafl.Inode) {
	a.modified(in)
	if in.Flags &^= hasVerifier; !isRoot(a.caller()) {
		dropPrivileges(a.caller(), in)
	}
}

// editRouted is editContents for a command that was sent here by the file's layout.
func (a *applier) editRouted(id cf.FileID) (*wafl.Inode, error) {
	in, err := a.editContents(id)
	if err != nil {
		return in, err
	}
	return in, CheckLayout(a.command.Layout, layoutOf(in))
}

func (a *applier) write(op *cf.Write) error {
	in, err := a.editRouted(op.File)
	if err != nil && errors.Is(err, cf.ErrAccess) && in != nil && mayAppend(a.caller(), in, op.Offset, in.Size()) {
		err = CheckLayout(a.command.Layout, layoutOf(in))
	}
	if err != nil {
		return err
	}
	before := stampOf(in)
	if a.data != nil { // a write of nothing changes nothing (RFC 1813, 3.3.7)
		if err := a.tx.WriteStaged(in, op.Offset, a.data); err != nil {
			return inFile(in.Number, err)
		}
		a.wrote(in)
	}
	report(in, before, &a.reply.Outcome.File)
	return nil
}
