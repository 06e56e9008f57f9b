package nfs4

import (
	"errors"
	"strconv"

	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// The acl attribute (RFC 8881, 6.2.1).
const (
	aceAllow = 0
	aceDeny  = 1
	// aceOfGroup is ACE4_IDENTIFIER_GROUP.
	aceOfGroup = 0x40
	// aclSupport is ACL4_SUPPORT_ALLOW_ACL and ACL4_SUPPORT_DENY_ACL.
	aclSupport = 1<<aceAllow | 1<<aceDeny

	// aceSize bounds an entry whose principal is special or a number.
	aceSize = 4*4 + 12
	// aclSize bounds the attribute. Once names have used up what the entries leave, the rest are numbers.
	aclSize = 192 << 10
	_       = uint(aclSize - 4 - acl.MaxListed*aceSize)
)

// learnACL leaves the ACL of a file, whose attr is valid, for putACL.
func (c *compound) learnACL(o *object, asked bitmap) (err error) {
	if asked.has(attrACL) {
		o.acl, err = c.fs.ReadACL(&c.caller, o.file, &o.attr)
	}
	return err
}

func (c *compound) putACL(o *object) error {
	list := o.acl.List(o.attr.ACLFile())
	end := c.out.Len() + aclSize
	c.out.Uint32(uint32(len(list)))
	for i, e := range list {
		kind, flags, of := uint32(aceAllow), uint32(e.Flags), &c.server.ids.users
		if e.Deny {
			kind = aceDeny
		}
		if e.Who == acl.Group {
			flags, of = flags|aceOfGroup, &c.server.ids.groups
		}
		c.out.Uint32(kind)
		c.out.Uint32(flags)
		c.out.Uint32(uint32(e.Mask))
		switch {
		case !e.Who.IsNamed():
			c.out.String(e.Who.Special())
		case c.out.Len()+maxOwnerName+(len(list)-i)*aceSize > end:
			c.out.String(strconv.FormatUint(uint64(e.ID), 10))
		default:
			if err := c.putOwner(of, e.ID); err != nil {
				return err
			}
		}
	}
	return nil
}

// newACL reads an array of nfsace4.
func (c *compound) newACL(values *xdr.Reader) acl.ACL {
	var list []acl.Entry
	for range values.Count() {
		kind, flags, mask, who := values.Uint32(), values.Uint32(), values.Uint32(), values.Opaque()
		if values.Failed() {
			return ""
		}
		if len(list) <= acl.MaxEntries && c.invalid == nil {
			list = append(list, c.newEntry(kind, flags, acl.Mask(mask), who))
		}
	}
	given, err := acl.FromList(list)
	if errors.Is(err, acl.ErrTooLong) {
		c.reject(errFBig)
	} else if err != nil {
		c.reject(errInval)
	}
	return given
}

func (c *compound) newEntry(kind, flags uint32, mask acl.Mask, who []byte) acl.Entry {
	e := acl.Entry{Deny: kind == aceDeny, Flags: acl.Flags(flags) & acl.AllFlags, Mask: mask}
	const passedOn = acl.FileInherit | acl.DirectoryInherit
	if kind > aceDeny || e.Flags&(passedOn|acl.InheritOnly) == acl.InheritOnly { // RFC 8881, 6.2.1.1 and 6.2.1.4.1
		c.reject(errAttrNotSupp)
	} else if flags&^aceOfGroup != uint32(e.Flags) {
		c.reject(errInval)
	}
	for _, e.Who = range [...]acl.Who{acl.Owner, acl.OwningGroup, acl.Everyone} {
		if string(who) == e.Who.Special() {
			return e
		}
	}
	if flags&aceOfGroup != 0 {
		e.Who, e.ID = acl.Group, c.owner(&c.server.ids.groups, who)
	} else {
		e.Who, e.ID = acl.User, c.owner(&c.server.ids.users, who)
	}
	return e
}
