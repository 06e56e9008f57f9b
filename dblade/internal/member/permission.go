package member

import (
	"bytes"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

const (
	groupExecute cf.Mode = 0o010
	anyExecute   cf.Mode = 0o111
)

func isRoot(who *cf.Credentials) bool { return who.UID == 0 }

func owns(who *cf.Credentials, in *wafl.Inode) bool { return isRoot(who) || who.UID == in.UID }

func inGroup(who *cf.Credentials, gid uint32) bool {
	return who.GID == gid || slices.Contains(who.Groups, gid)
}

// verdictOn is the one place that reads a mode or an ACL for access.
func verdictOn(who *cf.Credentials, in *wafl.Inode) acl.Verdict {
	switch {
	case !isRoot(who):
		return aclOf(in).Decide(acl.Caller{UID: who.UID, GID: who.GID, Groups: who.Groups}, fileOf(in))
	case isDir(in) || modeOf(in)&anyExecute != 0:
		return acl.Verdict{Allowed: acl.All}
	default:
		return acl.Verdict{Allowed: acl.All &^ acl.Execute}
	}
}

// may reports whether the caller has any one of the rights.
func may(who *cf.Credentials, in *wafl.Inode, rights acl.Mask) bool {
	return verdictOn(who, in).Rights()&rights != 0
}

func checkRight(who *cf.Credentials, in *wafl.Inode, anyOf acl.Mask) error {
	if !may(who, in, anyOf) {
		return cf.ErrAccess
	}
	return nil
}

const (
	toRead = acl.ReadData | acl.Execute // to run a program, a client reads it (RFC 1813, 4.4)
	toGrow = acl.WriteData | acl.AppendData
)

// checkContents always lets the owner in, who may have opened the file before its mode changed.
func checkContents(who *cf.Credentials, in *wafl.Inode, anyOf acl.Mask) error {
	if owns(who, in) {
		return nil
	}
	return checkRight(who, in, anyOf)
}

func checkRead(who *cf.Credentials, in *wafl.Inode) error { return checkContents(who, in, toRead) }

func checkWrite(who *cf.Credentials, in *wafl.Inode) error {
	return checkContents(who, in, acl.WriteData)
}

func checkAppend(who *cf.Credentials, in *wafl.Inode) error { return checkContents(who, in, toGrow) }

// checkOpen holds even the owner to the mode, since a client leaves that to the server.
func checkOpen(who *cf.Credentials, in *wafl.Inode, op cf.Opening) error {
	if err := checkRegular(in); err != nil || op.Trusted && owns(who, in) {
		return err
	}
	can := verdictOn(who, in).Rights()
	if op.Use&cf.Reading != 0 && can&toRead == 0 || op.Use&cf.Writing != 0 && can&toGrow == 0 {
		return cf.ErrAccess
	}
	return nil
}

// checkSearch is the start of everything that takes a directory and a name.
func checkSearch(who *cf.Credentials, dir *wafl.Inode, name []byte) error {
	switch {
	case checkLabelToRead(who, dir) != nil:
		return cf.ErrLabel
	case !isDir(dir):
		return cf.ErrNotDir
	case len(name) > cf.MaxName:
		return cf.ErrNameTooLong
	case len(name) == 0 || bytes.IndexByte(name, '/') >= 0 || bytes.IndexByte(name, 0) >= 0:
		return cf.ErrAccess // RFC 1813, 3.2
	default:
		return checkRight(who, dir, acl.Execute)
	}
}

// checkAdd is for giving a directory a name of a file of some type.
func checkAdd(who *cf.Credentials, dir *wafl.Inode, kind cf.FileType) error {
	if kind == cf.Directory {
		return checkRight(who, dir, acl.AddSubdirectory)
	}
	return checkRight(who, dir, acl.AddFile)
}

// checkUnlink follows RFC 8881, 6.2.1.3.2: the victim or the directory may allow it.
func checkUnlink(who *cf.Credentials, dir, victim *wafl.Inode) error {
	ofDir, ofVictim := verdictOn(who, dir), verdictOn(who, victim)
	switch {
	case ofVictim.Allowed&acl.Delete != 0:
		return nil
	case ofDir.Rights()&acl.DeleteChild == 0, ofDir.Allowed&acl.DeleteChild == 0 && ofVictim.Denied&acl.Delete != 0:
		return cf.ErrAccess
	case modeOf(dir)&cf.ModeSticky != 0 && !owns(who, dir) && !owns(who, victim):
		return cf.ErrNotOwner
	default:
		return nil
	}
}

// mayAdminister reports whether the caller may set what in POSIX only the owner can. Nobody but root gives a
// file away, and no right lets a stranger make a program run as its owner or its group.
func mayAdminister(who *cf.Credentials, in *wafl.Inode, attr *cf.NewAttr) bool {
	switch {
	case isRoot(who):
		return true
	case attr.Has(cf.SetUID) && attr.UID != in.UID && attr.UID != who.UID, attr.Has(cf.SetGID) && attr.GID != in.GID && !inGroup(who, attr.GID):
		return false
	case who.UID == in.UID:
		return true
	}
	held := modeOf(in)
	if attr.Has(cf.SetUID|cf.SetGID) && !isDir(in) {
		held = 0 // a change of hands drops them
	}
	if attr.Has(cf.SetMode) && attr.Mode&^held&(cf.ModeSetUID|cf.ModeSetGID) != 0 {
		return false
	}
	needs := func(fields cf.Fields, right acl.Mask) bool { return !attr.Has(fields) || may(who, in, right) }
	return needs(cf.SetMode|setsACL, acl.WriteACL) && needs(cf.SetUID|cf.SetGID, acl.WriteOwner) && needs(cf.SetAtime|cf.SetMtime, acl.WriteAttributes)
}

func rightsOf(who *cf.Credentials, in *wafl.Inode) (rights cf.Rights) {
	can := verdictOn(who, in).Rights()
	grant := func(right cf.Rights, anyOf acl.Mask) {
		if can&anyOf != 0 {
			rights |= right
		}
	}
	if grant(cf.MayRead, acl.ReadData); guardIDOf(in).HasACL() {
		grant(cf.MayReadACL, acl.ReadACL)
	}
	switch {
	case !isDir(in):
		grant(cf.MayModify, acl.WriteData)
		grant(cf.MayExtend, toGrow)
		grant(cf.MayExecute, acl.Execute)
	case can&acl.Execute != 0:
		rights |= cf.MayLookup
		grant(cf.MayExtend, acl.AddFile|acl.AddSubdirectory)
		if grant(cf.MayDelete, acl.DeleteChild); rights&cf.MayExtend != 0 {
			grant(cf.MayModify, acl.DeleteChild) // to rename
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
