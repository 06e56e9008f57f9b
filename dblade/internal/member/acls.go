package member

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// This is how a file comes by its ACL. Package acl has the rules, and permission.go applies the result.

const setsACL = cf.SetACL | cf.SetDefaultACL

func aclOf(in *wafl.Inode) acl.ACL {
	if !guardIDOf(in).HasACL() {
		return ""
	}
	return guardOf(in).ACL
}

func classesOf(mode cf.Mode) acl.Mode { return acl.Mode(mode) & acl.ModeBits }

func fileOf(in *wafl.Inode) acl.File {
	return acl.File{UID: in.UID, GID: in.GID, Mode: classesOf(modeOf(in)), IsDir: isDir(in)}
}

// putACL stores an ACL, and the nine bits that go with it.
func (a *applier) putACL(in *wafl.Inode, list acl.ACL, mode acl.Mode) error {
	if in.Mode = in.Mode&^uint16(acl.ModeBits) | uint16(mode); list == aclOf(in) {
		return nil
	}
	g := guardOf(in)
	g.ACL = list
	return a.setGuard(in, g)
}

func withGivenACL(old acl.ACL, f acl.File, attr *cf.NewAttr) (acl.ACL, acl.Mode, error) {
	list, mode, err := old.Set(f, attr.ACL, acl.Parts{Access: attr.Has(cf.SetACL), Default: attr.Has(cf.SetDefaultACL)})
	if errors.Is(err, acl.ErrTooLong) {
		err = cf.ErrTooBig
	} else if err != nil {
		err = cf.ErrInvalid
	}
	return list, mode, err
}

// checkNewACL refuses a create whose ACL will not do, before any member has made the file.
func checkNewACL(op *cf.Create) (err error) {
	if op.Attr.Has(setsACL) {
		_, _, err = withGivenACL("", acl.File{IsDir: op.Type == cf.Directory}, &op.Attr)
	}
	return err
}

// initializeACL gives a new file the ACL that was asked for, or else what it inherits, and applies the umask.
func (a *applier) initializeACL(in *wafl.Inode, op *cf.Create, dir *wafl.Inode) (err error) {
	attr, f, parent := &op.Attr, fileOf(in), aclOf(dir)
	var list acl.ACL
	var umask acl.Mode
	if attr.Has(cf.SetUmask) {
		umask = classesOf(attr.Umask)
	}
	switch {
	case op.Type == cf.Symlink:
		return nil
	case attr.Has(setsACL):
		f.Mode &^= umask
		if list, f.Mode, err = withGivenACL("", f, attr); err != nil {
			return err
		}
	case parent == "":
		f.Mode &^= umask
	case attr.Has(cf.SetMode):
		list, f.Mode = parent.Inherit(f.IsDir, f.Mode, umask)
	case op.IfExists == cf.ReuseIfVerified && op.Type == cf.Regular:
		list, f.Mode = parent.InheritLater(f.Mode)
	default:
		list, f.Mode = parent.Inherit(f.IsDir, f.Mode|usualUmask, usualUmask)
	}
	return a.putACL(in, list, f.Mode)
}

// usualUmask is what initialMode assumes of a create that gives no mode.
const usualUmask = 0o022

// changeACL follows the change of owner and mode, as in RFC 8881, 6.4.1.3. isNew says
// that this is the first change since an exclusive create.
func (a *applier) changeACL(in *wafl.Inode, attr *cf.NewAttr, isNew bool) (err error) {
	list, f := aclOf(in), fileOf(in)
	if typeOf(in) == cf.Symlink {
		return nil
	}
	if isNew && attr.Has(cf.SetMode) {
		list, f.Mode = list.Settle(f.Mode)
	}
	if attr.Has(setsACL) {
		old, before := list, f.Mode
		if list, f.Mode, err = withGivenACL(old, f, attr); err != nil {
			return err
		}
		if changed := f.Mode != before || !list.DecidesLike(old); changed && !maySetGID(a.caller(), in) {
			in.Mode &^= uint16(cf.ModeSetGID) // as by chmod
		}
	}
	return a.putACL(in, list, f.Mode)
}

// mayAppend reports whether a caller may make a write although checkWrite refuses. It has to start at the
// very end: were it past that, the pieces of a striped write could shut each other out.
func mayAppend(who *cf.Credentials, in *wafl.Inode, offset, size uint64) bool {
	return offset == size && checkAppend(who, in) == nil
}

// MayAppend is mayAppend for a file that has another home, which may not know of the latest write here.
func (m *Member) MayAppend(who *cf.Credentials, home *cf.Home, offset uint64) (bool, error) {
	if in := inodeLike(&home.Attr, home.Guard); !mayAppend(who, &in, offset, home.Attr.Size) {
		return false, nil
	}
	ours, err := m.Describe(home.Attr.ID)
	return err == nil && ours.End <= offset, err
}
