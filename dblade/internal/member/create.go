package member

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

func (a *applier) create(op *cf.Create) error {
	if op.Found != (cf.FileID{}) {
		return a.reuse(op, entry{file: op.Found, kind: cf.Regular})
	}
	dir, e, err := a.editDir(op.Dir, op.Name)
	if err != nil {
		return err
	}
	before := stampOf(dir)
	if isDots(op.Name) {
		return cf.ErrExists
	}
	if e.exists() {
		report(dir, before, &a.reply.Outcome.Dir)
		return a.reuse(op, e)
	}
	if err := a.checkCreate(op, dir); err != nil {
		return err
	}
	var in *wafl.Inode
	if a.span != nil {
		in, err = a.newInSpan(op, dir)
	} else {
		in, err = a.newFile(op, dir, op.Share)
	}
	if err == nil {
		err = a.putEntry(dir, e, op.Name, in)
	}
	if err != nil {
		return err
	}
	if isDir(in) {
		countSubdirs(dir, 1)
	}
	a.modifiedDir(dir, before, &a.reply.Outcome.Dir)
	report(in, cf.Stamp{}, &a.reply.Outcome.File)
	return nil
}

func (a *applier) newFile(op *cf.Create, dir *wafl.Inode, share cf.Share) (*wafl.Inode, error) {
	number, err := firstFreeInode(&a.tx.Reader, share)
	if err != nil {
		return nil, err
	}
	in, err := a.tx.NewInode(number)
	if err != nil {
		return nil, err
	}
	if err := a.initialize(in, op, dir); err != nil {
		return nil, err
	}
	return in, a.labelNew(in, dir, &op.Attr)
}

func firstFreeInode(r *wafl.Reader, share cf.Share) (uint64, error) {
	return r.FirstFreeInodeAmong(func(below uint64) uint64 {
		if share.Turn > 0 && below > accountsInode {
			return share.Below(below) + 1
		}
		return share.Below(below)
	})
}

func (a *applier) checkCreate(op *cf.Create, dir *wafl.Inode) error {
	if err := cmp.Or(checkAdd(a.caller(), dir, op.Type), checkNewACL(op)); err != nil {
		return err
	}
	switch op.Type {
	case cf.Regular, cf.Socket, cf.FIFO:
	case cf.Directory:
		if dir.Links >= cf.MaxLinks {
			return cf.ErrTooManyLinks
		}
	case cf.BlockDevice, cf.CharDevice:
		if !isRoot(a.caller()) {
			return cf.ErrNotOwner
		}
	case cf.Symlink:
		if len(op.Target) == 0 || bytes.IndexByte(op.Target, 0) >= 0 {
			return cf.ErrInvalid
		}
	default:
		return cf.ErrBadType
	}
	return nil
}

func (a *applier) initialize(in *wafl.Inode, op *cf.Create, dir *wafl.Inode) error {
	who, attr, now := a.caller(), &op.Attr, int64(a.command.Time)
	owners := newOwners(who, attr, dir)
	// No two creates have the same log index, on any copy or after any restore.
	in.Attributes = wafl.Attributes{
		Type: uint8(op.Type), Links: 1, UID: owners.UID, GID: owners.GID, Tree: uint32(owners.Tree), Epoch: op.Epoch,
		Uniquifier: a.index, Change: a.index,
		Atime: now, Mtime: now, Ctime: now, Btime: now,
	}
	inherits := modeOf(dir)&cf.ModeSetGID != 0
	mode := initialMode(op)
	if isDir(in) && inherits {
		mode |= cf.ModeSetGID
	} else if !maySetGID(who, in) {
		mode &^= cf.ModeSetGID
	}
	in.Mode = uint16(mode)
	if err := a.initializeACL(in, op, dir); err != nil {
		return err
	}
	setTimes(in, attr)

	switch op.Type {
	case cf.Directory:
		in.Links = 2
		sinceRestore(&a.tx.Reader, in)
	case cf.BlockDevice, cf.CharDevice:
		in.Major, in.Minor = op.Device.Major, op.Device.Minor
	case cf.Symlink:
		return a.tx.Write(in, 0, op.Target)
	case cf.Regular:
		if op.IfExists == cf.ReuseIfVerified {
			in.Flags, in.Verifier = hasVerifier, op.Verifier
		}
		if attr.Has(cf.SetSize) {
			return a.resize(in, attr.Size)
		}
	case cf.Socket, cf.FIFO:
	}
	return nil
}

// newOwners returns whom a new file in a directory belongs to.
func newOwners(who *cf.Credentials, attr *cf.NewAttr, dir *wafl.Inode) cf.Owners {
	owners := cf.Owners{UID: who.UID, GID: who.GID, Tree: cf.TreeID(dir.Tree)}
	if modeOf(dir)&cf.ModeSetGID != 0 {
		owners.GID = dir.GID
	}
	// Some clients send an owner with every create. One that the caller could not
	// give the file to is ignored, as Linux does.
	if attr.Has(cf.SetUID) && isRoot(who) {
		owners.UID = attr.UID
	}
	if attr.Has(cf.SetGID) && (isRoot(who) || inGroup(who, attr.GID)) {
		owners.GID = attr.GID
	}
	return owners
}

func initialMode(op *cf.Create) cf.Mode {
	switch {
	case op.Type == cf.Symlink:
		return 0o777
	case op.Attr.Has(cf.SetMode):
		return op.Attr.Mode & cf.ModeMask
	case op.IfExists == cf.ReuseIfVerified:
		return 0o600 // until the client says what it wanted
	case op.Type == cf.Directory:
		return 0o755
	default:
		return 0o644
	}
}

// reuse answers a create whose name is taken.
func (a *applier) reuse(op *cf.Create, e entry) error {
	if op.IfExists == cf.Refuse || op.Type != cf.Regular || e.kind != cf.Regular {
		return cf.ErrExists
	}
	var in wafl.Inode
	if err := load(&a.tx.Reader, e.file, &in); errors.Is(err, cf.ErrStale) && op.Found != e.file {
		a.reply.Outcome.File.After.ID = e.file
		return nil
	} else if err != nil {
		return err
	}
	if err := checkLabelToRead(a.caller(), &in); err != nil {
		return err
	}
	change := cf.SetAttr{File: e.file}
	if op.IfExists == cf.Reuse {
		change.Attr = cf.NewAttr{Fields: op.Attr.Fields & cf.SetSize, Size: op.Attr.Size}
		if change.Attr.Has(cf.SetSize) {
			change.Attr.Fields |= cf.SetMtimeNow // O_TRUNC counts even on an empty file
			return a.setAttr(&change)
		}
	} else if in.Flags&hasVerifier == 0 || in.Verifier != op.Verifier {
		return cf.ErrExists
	}
	report(&in, stampOf(&in), &a.reply.Outcome.File)
	return nil
}

func (a *applier) link(op *cf.Link) error {
	dir, e, err := a.editDir(op.Dir, op.Name)
	if err != nil {
		return err
	}
	in, err := a.editIfHere(op.File)
	switch {
	case err != nil:
		return err
	case e.exists() || isDots(op.Name):
		return cf.ErrExists
	case checkAdd(a.caller(), dir, typeOf(in)) != nil:
		return cf.ErrAccess
	case isDir(in):
		return cf.ErrNotOwner
	case in.Tree != dir.Tree:
		return cf.ErrCrossVolume
	case in.Links == 0:
		return cf.ErrNotFound
	case in.Links >= cf.MaxLinks:
		return cf.ErrTooManyLinks
	}
	fileBefore, dirBefore := stampOf(in), stampOf(dir)
	if err := a.putEntry(dir, e, op.Name, in); err != nil {
		return err
	}
	in.Links++
	a.changed(in)
	report(in, fileBefore, &a.reply.Outcome.File)
	a.modifiedDir(dir, dirBefore, &a.reply.Outcome.Dir)
	return nil
}
