package member

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The rules are those of Linux for the user namespace: see xattr(7). Unlike with
// contents, the owner gets no more than the mode gives, since no open stands behind the call.

func mayHaveXattrs(in *wafl.Inode) bool { return typeOf(in) == cf.Regular || isDir(in) }

func checkReadXattr(who *cf.Credentials, in *wafl.Inode) error {
	if !mayHaveXattrs(in) {
		return cf.ErrNoXattr
	}
	return checkRight(who, in, acl.ReadNamedAttrs)
}

func checkWriteXattr(who *cf.Credentials, in *wafl.Inode) error {
	if !mayHaveXattrs(in) || isDir(in) && modeOf(in)&cf.ModeSticky != 0 && !owns(who, in) {
		return cf.ErrNotOwner
	}
	return checkRight(who, in, acl.WriteNamedAttrs)
}

func xattrRights(who *cf.Credentials, in *wafl.Inode) cf.Rights {
	rights := cf.MayListXattrs
	if may(who, in, acl.ReadNamedAttrs) {
		rights |= cf.MayReadXattrs
	}
	if checkWriteXattr(who, in) == nil {
		rights |= cf.MayWriteXattrs
	}
	return rights
}

func checkXattrName(name []byte) error {
	switch {
	case len(name) > cf.MaxName:
		return cf.ErrNameTooLong
	case len(name) == 0 || bytes.IndexByte(name, 0) >= 0: // a client's list would take it for two
		return cf.ErrInvalid
	default:
		return nil
	}
}

// checkXattr refuses what no file could take, before it is logged.
func checkXattr(op *cf.SetXattr) error {
	switch {
	case op.Mode > cf.XattrReplace:
		return cf.ErrInvalid
	case len(op.Value) > cf.MaxXattrValue:
		return cf.ErrXattrTooBig
	default:
		return checkXattrName(op.Name)
	}
}

// findXattr returns a file's attributes, and the one with a name or nil.
func findXattr(r *wafl.Reader, in *wafl.Inode, name []byte) (all []wafl.Xattr, found *wafl.Xattr, err error) {
	all, err = r.Xattrs(in)
	if i := slices.IndexFunc(all, func(x wafl.Xattr) bool { return bytes.Equal(x.Name, name) }); i >= 0 {
		found = &all[i]
	}
	return all, found, inFile(in.Number, err)
}

func readXattr(r *wafl.Reader, in *wafl.Inode, name, buf []byte) ([]byte, error) {
	_, x, err := findXattr(r, in, name)
	if err != nil || x == nil {
		return buf, cmp.Or(err, error(cf.ErrNoXattr))
	}
	buf, err = r.AppendXattr(buf, in, x)
	return buf, inFile(in.Number, err)
}

// GetXattr implements cf.Xattrs.
func (m *Member) GetXattr(c *cf.Call, file cf.FileID, name []byte, res *cf.XattrValue) error {
	return m.viewFile(c, file, new(cf.Attr), func(r *wafl.Reader, in wafl.Inode) (err error) {
		if err = cmp.Or(checkXattrName(name), checkReadXattr(&c.Caller, &in)); err == nil {
			res.Value, err = readXattr(r, &in, name, res.Value[:0])
		}
		return err
	})
}

// ListXattrs implements cf.Xattrs. It needs no permission.
func (m *Member) ListXattrs(c *cf.Call, file cf.FileID, after uint64, res *cf.XattrList) error {
	return m.viewFile(c, file, new(cf.Attr), func(r *wafl.Reader, in wafl.Inode) error {
		all, err := r.Xattrs(&in)
		res.Names = res.Names[:0]
		for _, x := range all {
			if uint64(x.Slot) > after {
				res.Names = append(res.Names, cf.XattrName{Name: x.Name, Cookie: uint64(x.Slot)})
			}
		}
		return inFile(in.Number, err)
	})
}

func prefetchXattr(r *wafl.Reader, file cf.FileID, name []byte) error {
	var in wafl.Inode
	err := load(r, file, &in)
	if err == nil {
		_, err = readXattr(r, &in, name, nil)
	}
	return err
}

func (a *applier) setXattr(op *cf.SetXattr) error {
	return a.changeXattr(op.File, op.Name, func(in *wafl.Inode, all []wafl.Xattr, old *wafl.Xattr) error {
		switch {
		case old != nil && op.Mode == cf.XattrCreate:
			return cf.ErrExists
		case old == nil && op.Mode == cf.XattrReplace:
			return cf.ErrNoXattr
		case !hasRoomFor(op, all, old):
			return cf.ErrXattrTooBig
		case old == nil:
			return a.tx.AddXattr(in, freeSlot(all), op.Name, op.Value)
		}
		if err := a.tx.RemoveXattr(in, old); err != nil {
			return err
		}
		return a.tx.AddXattr(in, old.Slot, op.Name, op.Value)
	})
}

func hasRoomFor(op *cf.SetXattr, all []wafl.Xattr, replaced *wafl.Xattr) bool {
	count, names, values := 1, len(op.Name), len(op.Value)
	for i := range all {
		if x := &all[i]; x != replaced {
			count, names, values = count+1, names+len(x.Name), values+x.Size
		}
	}
	return count <= cf.MaxXattrs && names+values <= cf.MaxXattrBytes && names+count*cf.XattrNameCost <= cf.MaxXattrList
}

func freeSlot(all []wafl.Xattr) uint16 {
	slot := uint16(1)
	for int(slot) <= len(all) && all[slot-1].Slot == slot {
		slot++
	}
	return slot
}

func (a *applier) removeXattr(op *cf.RemoveXattr) error {
	return a.changeXattr(op.File, op.Name, func(in *wafl.Inode, _ []wafl.Xattr, old *wafl.Xattr) error {
		if old == nil {
			return cf.ErrNoXattr
		}
		return a.tx.RemoveXattr(in, old)
	})
}

func (a *applier) changeXattr(file cf.FileID, name []byte, change func(in *wafl.Inode, all []wafl.Xattr, old *wafl.Xattr) error) error {
	in, err := a.edit(file)
	if err == nil {
		err = checkWriteXattr(a.caller(), in)
	}
	if err != nil {
		return err
	}
	before := stampOf(in)
	all, old, err := findXattr(&a.tx.Reader, in, name)
	if err != nil {
		return err
	}
	if err := change(in, all, old); err != nil {
		return inFile(in.Number, err)
	}
	a.changed(in)
	in.Flags, in.XattrsModified = in.Flags&^hasVerifier, a.index
	report(in, before, &a.reply.Outcome.File)
	return nil
}
