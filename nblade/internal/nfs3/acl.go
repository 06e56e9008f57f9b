package nfs3

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// NFSACL is the side program by which NFSv3 carries POSIX ACLs. No RFC has it: this follows the Linux client.

// ACLProgramNumber is that of NFSACL, whose version is that of NFS.
const ACLProgramNumber = 100227

// What a call is about.
const (
	accessEntries = 1 << iota
	accessCount
	defaultEntries
	defaultCount

	aboutAccess  = accessEntries | accessCount
	aboutDefault = defaultEntries | defaultCount
)

// The tags of entries.
const (
	tagOwner = 1 << iota
	tagUser
	tagOwningGroup
	tagGroup
	tagMask
	tagOther

	tagDefault   = 0x1000
	requiredTags = tagOwner | tagOwningGroup | tagOther
	// unnamedEntries is those three and the mask, which an ACL without one sends as a copy of the group's bits.
	unnamedEntries = 4
)

const (
	maxACLEntries = 1024
	getACLSize    = 8 + postOpAttrSize + 2*(8+12*maxACLEntries)
)

var aclProcedures = [...]string{"NULL", "GETACL", "SETACL"}

// ACLProgram returns NFSACL.
func (s *Server) ACLProgram() rpc.Program {
	procedures := []rpc.Procedure{rpc.Null, s.query((*request).getACL, rpc.UpTo(getACLSize)), s.change((*request).setACL)}
	for number := 1; number < len(procedures); number++ {
		p := &procedures[number]
		p.Name, p.Op = aclProcedures[number], s.meter.Define("nfs3", aclProcedures[number])
	}
	return rpc.Program{Name: "nfsacl", Number: ACLProgramNumber, Version: Version, Procedures: procedures}
}

func (r *request) about() uint32 {
	about := r.args.Uint32()
	if about&^(aboutAccess|aboutDefault) != 0 {
		r.invalid = cf.ErrInvalid
	}
	return about
}

// getACL implements GETACL. Without an ACL it costs what GETATTR does.
func (r *request) getACL() error {
	handle, about := r.handle(), r.about()
	file, err := r.stat(handle)
	var stored acl.ACL
	if err == nil {
		// Linux asks for the default alone before a create, which would fail with it. The member sees to inheritance.
		if stored, err = r.fs.ReadACL(&r.caller, file, &r.attr); about&aboutAccess == 0 && errors.Is(err, cf.ErrAccess) {
			err = nil
		}
	}
	if r.putPostOp(file, &r.attr); err != nil {
		return err
	}
	r.out.Uint32(about)
	var access, defaults acl.POSIX
	hasAccess, hasDefault := about&aboutAccess != 0, about&aboutDefault != 0 && r.attr.Type == cf.Directory
	if hasAccess {
		access = stored.Access(r.attr.ACLFile())
	}
	if hasDefault {
		defaults, hasDefault = stored.Default()
	}
	r.putACL(&access, hasAccess, about&accessEntries != 0, 0)
	r.putACL(&defaults, hasDefault, about&defaultEntries != 0, tagDefault)
	return nil
}

// putACL writes a count, and an array that is empty unless the entries are wanted.
func (r *request) putACL(p *acl.POSIX, exists, wanted bool, kind uint32) {
	var count uint32
	if exists {
		count = uint32(unnamedEntries + len(p.Users) + len(p.Groups))
	}
	if r.out.Uint32(count); !exists || !wanted {
		r.out.Uint32(0)
		return
	}
	r.out.Uint32(count)
	put := func(tag, id uint32, perm acl.Perm) {
		r.out.Uint32(tag | kind)
		r.out.Uint32(id)
		r.out.Uint32(uint32(perm))
	}
	put(tagOwner, r.attr.UID, p.Owner)
	for _, n := range p.Users {
		put(tagUser, n.ID, n.Perm)
	}
	put(tagOwningGroup, r.attr.GID, p.Group)
	for _, n := range p.Groups {
		put(tagGroup, n.ID, n.Perm)
	}
	if p.HasMask {
		put(tagMask, 0, p.Mask)
	} else {
		put(tagMask, 0, p.Group)
	}
	put(tagOther, 0, p.Other)
}

// setACL implements SETACL. No default entries remove the default ACL. No access entries leave
// that ACL alone: Linux sends none after a mkdir, for one that only repeats the mode.
func (r *request) setACL() error {
	handle, about, op := r.handle(), r.about(), &r.op.setAttr
	access, defaults := r.newACL(about&accessEntries != 0), r.newACL(about&defaultEntries != 0)
	*op = cf.SetAttr{}
	if access != nil {
		op.Attr.Fields |= cf.SetACL
	}
	if about&defaultEntries != 0 {
		op.Attr.Fields |= cf.SetDefaultACL
	}
	var err error
	if op.Attr.ACL, err = acl.FromPOSIX(access, defaults); errors.Is(err, acl.ErrTooLong) {
		r.invalid = cf.ErrTooBig
	} else if err != nil {
		r.invalid = cf.ErrInvalid
	}
	file, err := r.resolve(handle)
	if err == nil {
		err = r.fs.SetAttr(&r.caller, file, op, &r.outcome)
	}
	r.putPostOp(file, &r.outcome.File.After)
	return err
}

// newACL reads what putACL writes, in any order. It returns nil for an ACL that is empty or not wanted.
func (r *request) newACL(wanted bool) *acl.POSIX {
	count, length := r.args.Uint32(), r.args.Enum(maxACLEntries)
	if !wanted {
		r.args.Fixed(12 * int(length))
		return nil
	}
	p, seen := new(acl.POSIX), uint32(0)
	for range length {
		tag, id, bits := r.args.Uint32()&^tagDefault, r.args.Uint32(), r.args.Uint32()
		if bits > uint32(acl.RWX) && tag != tagMask || seen&tag&^(tagUser|tagGroup) != 0 { // Solaris sets more bits in a mask
			r.invalid = cf.ErrInvalid
		}
		perm := acl.Perm(bits) & acl.RWX
		switch seen |= tag; tag {
		case tagOwner:
			p.Owner = perm
		case tagUser:
			p.Users = append(p.Users, acl.Named{ID: id, Perm: perm})
		case tagOwningGroup:
			p.Group = perm
		case tagGroup:
			p.Groups = append(p.Groups, acl.Named{ID: id, Perm: perm})
		case tagMask:
			p.Mask = perm
		case tagOther:
			p.Other = perm
		default:
			r.invalid = cf.ErrInvalid
		}
	}
	if count != length || length > 0 && seen&requiredTags != requiredTags {
		r.invalid = cf.ErrInvalid
	}
	if length == 0 {
		return nil
	}
	p.HasMask = seen&tagMask != 0 && (length > unnamedEntries || p.Mask != p.Group)
	return p
}
