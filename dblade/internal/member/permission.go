package member

import (
	"bytes"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The bits of one class in a mode.
const (
	canExecute cf.Mode = 1
	canWrite   cf.Mode = 2
	canRead    cf.Mode = 4

	groupExecute cf.Mode = 0o010
	anyExecute   cf.Mode = 0o111
)

func isRoot(who *cf.Credentials) bool { return who.UID == 0 }

func owns(who *cf.Credentials, in *wafl.Inode) bool { return isRoot(who) || who.UID == in.UID }

func inGroup(who *cf.Credentials, gid uint32) bool {
	return who.GID == gid || slices.Contains(who.Groups, gid)
}

// permitted returns the bits of the caller's class. It is the one place that reads a mode for access.
func permitted(who *cf.Credentials, in *wafl.Inode) cf.Mode {
	mode := modeOf(in)
	switch {
	case isRoot(who) && (isDir(in) || mode&anyExecute != 0):
		return canRead | canWrite | canExecute
	case isRoot(who):
		return canRead | canWrite
	case who.UID == in.UID:
		return mode >> 6 & 7
	case inGroup(who, in.GID):
		return mode >> 3 & 7
	default:
		return mode & 7
	}
}

func checkMode(who *cf.Credentials, in *wafl.Inode, needed cf.Mode) error {
	if permitted(who, in)&needed != needed {
		return cf.ErrAccess
	}
	return nil
}

// checkRead and checkWrite always let the owner in, who may have opened the file
// before its mode changed. To run a program, a client reads it (RFC 1813, 4.4).
func checkRead(who *cf.Credentials, in *wafl.Inode) error {
	if owns(who, in) || permitted(who, in)&(canRead|canExecute) != 0 {
		return nil
	}
	return cf.ErrAccess
}

func checkWrite(who *cf.Credentials, in *wafl.Inode) error {
	if owns(who, in) {
		return nil
	}
	return checkMode(who, in, canWrite)
}

// checkOpen holds even the owner to the mode, since a client leaves that to the server.
func checkOpen(who *cf.Credentials, in *wafl.Inode, op cf.Opening) error {
	if err := checkRegular(in); err != nil || op.Trusted && owns(who, in) {
		return err
	}
	can := permitted(who, in)
	if op.Use&cf.Reading != 0 && can&(canRead|canExecute) == 0 || op.Use&cf.Writing != 0 && can&canWrite == 0 {
		return cf.ErrAccess
	}
	return nil
}

// checkSearch is the start of everything that takes a directory and a name.
func checkSearch(who *cf.Credentials, dir *wafl.Inode, name []byte) error {
	switch {
	case !isDir(dir):
		return cf.ErrNotDir
	case len(name) > cf.MaxName:
		return cf.ErrNameTooLong
	case len(name) == 0 || bytes.IndexByte(name, '/') >= 0 || bytes.IndexByte(name, 0) >= 0:
		return cf.ErrAccess // RFC 1813, 3.2
	default:
		return checkMode(who, dir, canExecute)
	}
}

func checkUnlink(who *cf.Credentials, dir, victim *wafl.Inode) error {
	if err := checkMode(who, dir, canWrite); err != nil {
		return err
	}
	if modeOf(dir)&cf.ModeSticky != 0 && !owns(who, dir) && !owns(who, victim) {
		return cf.ErrNotOwner
	}
	return nil
}

func rightsOf(who *cf.Credentials, in *wafl.Inode) (rights cf.Rights) {
	can := permitted(who, in)
	if can&canRead != 0 {
		rights |= cf.MayRead
	}
	switch {
	case isDir(in) && can&canExecute != 0:
		if rights |= cf.MayLookup; can&canWrite != 0 {
			rights |= cf.MayModify | cf.MayExtend | cf.MayDelete
		}
	case !isDir(in):
		if can&canWrite != 0 {
			rights |= cf.MayModify | cf.MayExtend
		}
		if can&canExecute != 0 {
			rights |= cf.MayExecute
		}
	}
	return rights
}

func maySetGID(who *cf.Credentials, in *wafl.Inode) bool { return isRoot(who) || inGroup(who, in.GID) }

// dropPrivileges clears the setuid and setgid bits of a file that changes hands
// or contents. Without group execution setgid is no privilege, and a member of
// the group may keep it.
func dropPrivileges(who *cf.Credentials, in *wafl.Inode) {
	in.Mode &^= uint16(cf.ModeSetUID)
	if modeOf(in)&groupExecute != 0 || !maySetGID(who, in) {
		in.Mode &^= uint16(cf.ModeSetGID)
	}
}
