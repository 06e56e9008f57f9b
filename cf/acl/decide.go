package acl

import "slices"

// Caller is who asks.
type Caller struct {
	UID, GID uint32
	Groups   []uint32
}

func (c *Caller) isIn(gid uint32) bool { return c.GID == gid || slices.Contains(c.Groups, gid) }

func (c *Caller) matches(e Entry, f File) bool {
	switch e.Who {
	case Owner:
		return c.UID == f.UID
	case OwningGroup:
		return c.isIn(f.GID)
	case User:
		return c.UID == e.ID
	case Group:
		return c.isIn(e.ID)
	default:
		return e.Who == Everyone
	}
}

const (
	// ofAnyone is what a mode gives to all.
	ofAnyone = ReadAttributes | ReadACL | Synchronize
	// ofOwner is what no entry can take from the owner, who could otherwise never repair the ACL.
	ofOwner = ofAnyone | WriteAttributes | WriteACL
	// ofNames is what W gives on a directory.
	ofNames = AddFile | AddSubdirectory | DeleteChild
	// implied are the rights for which no entry is not the same as one that denies.
	implied = ReadNamedAttrs | WriteNamedAttrs | DeleteChild | Delete | ReadACL
)

// rights returns what the bits allow.
func (p Perm) rights(isDir bool) (m Mask) {
	if p&R != 0 {
		m |= ReadData
	}
	if p&W != 0 {
		if m |= WriteData | AppendData; isDir {
			m |= DeleteChild
		}
	}
	if p&X != 0 {
		m |= Execute
	}
	return m
}

// Verdict is what the entries say of a caller. Of two that mention a right, the first counts.
type Verdict struct{ Allowed, Denied Mask }

func (v *Verdict) hear(e Entry) {
	if e.Deny {
		v.Denied |= e.Mask &^ v.Allowed
	} else {
		v.Allowed |= e.Mask &^ v.Denied
	}
}

// then leaves to another verdict what this one has left open.
func (v Verdict) then(next Verdict) Verdict {
	return Verdict{v.Allowed | next.Allowed&^v.Denied, v.Denied | next.Denied&^v.Allowed}
}

// Rights returns what the caller may do. Unless they are denied, anyone may read the ACL, named attributes go
// with the data, and DeleteChild goes with AddFile (RFC 8881, 6.2.1.3.2). Many lists never mention those.
func (v Verdict) Rights() Mask {
	unsaid := ReadACL
	if v.Allowed&ReadData != 0 {
		unsaid |= ReadNamedAttrs
	}
	if v.Allowed&WriteData != 0 {
		unsaid |= WriteNamedAttrs | DeleteChild
	}
	return v.Allowed | unsaid&^v.Denied | ReadAttributes | Synchronize
}

func (v Verdict) asOwner() Verdict { return Verdict{Allowed: ofOwner}.then(v) }

// Decide evaluates the ACL for a caller. Root is a user like any other. An ACL that is cut short allows nothing.
func (a ACL) Decide(c Caller, f File) Verdict {
	v := a.sum(c, f)
	if a != "" && f.IsDir && v.Allowed&(AddFile|Execute) == AddFile|Execute && a.takesTwoGroups(&c, f) {
		v.Allowed = v.Allowed&^ofNames | WriteNamedAttrs
	}
	return v
}

// takesTwoGroups reports whether groups of POSIX decide for a caller, and none of them has both W and X.
// Changing a name needs the two at once, so adding them up would allow what no entry does.
func (a ACL) takesTwoGroups(c *Caller, f File) bool {
	var ofGroups, suffices bool
	a.each(func(r record) {
		if r.posix && r.isEffective() && c.matches(r.Entry, f) {
			ofGroups, suffices = true, suffices || r.Who == User || r.perm&(W|X) == W|X
		}
	})
	return c.UID != f.UID && ofGroups && !suffices
}

// sum adds up the rights of all the caller's groups, as NFSv4 does.
func (a ACL) sum(c Caller, f File) Verdict {
	switch {
	case a != "":
		return a.decide(&c, f)
	case c.UID == f.UID:
		return Verdict{Allowed: f.Mode.of(ownerClass).rights(f.IsDir) | ofOwner}
	case c.isIn(f.GID):
		return Verdict{Allowed: f.Mode.of(groupClass).rights(f.IsDir)}
	default:
		return Verdict{Allowed: f.Mode.of(otherClass).rights(f.IsDir)}
	}
}

func (a ACL) decide(c *Caller, f File) (v Verdict) {
	m, masked, named := a.masking(f), a.isMasked(f), false
	whole := a.eachEffective(f.IsDir, func(e Entry) {
		counts := true
		if masked {
			e, counts = m.pass(e)
		}
		if counts && c.matches(e, f) {
			v.hear(e)
			named = true
		}
	})
	switch {
	case !whole:
		return Verdict{Denied: All}
	case c.UID == f.UID && masked:
		return m.ofOwner()
	case c.UID == f.UID:
		return v.asOwner()
	case !masked:
		return v
	case c.isIn(f.GID):
		return v.then(Verdict{Allowed: m.added[groupClass]}).then(m.restOfGroup())
	case named:
		return v.then(m.restOfGroup())
	default:
		return m.ofOthers()
	}
}

// HasAppenders reports whether the entries may let someone append who cannot write.
func (a ACL) HasAppenders() (found bool) {
	a.eachEffective(false, func(e Entry) {
		of := e.Mask & (WriteData | AppendData)
		found = found || e.Deny && of == WriteData || !e.Deny && of == AppendData
	})
	return found
}

// eachEffective visits the entries that decide access, before any masking. Those of POSIX become entries of NFSv4.
func (a ACL) eachEffective(isDir bool, visit func(Entry)) (whole bool) {
	modeOnly := a.header()&isList == 0
	whole = a.each(func(r record) {
		switch {
		case !r.isEffective():
		case !r.posix:
			visit(r.Entry)
		default:
			modeOnly = false
			if visit(Entry{Who: r.Who, ID: r.ID, Mask: r.perm.rights(isDir) | ofAnyone}); r.Who == User { // who gets nothing from groups
				visit(Entry{Deny: true, Who: User, ID: r.ID, Mask: (RWX &^ r.perm).rights(isDir)})
			}
		}
	})
	if modeOnly {
		visit(Entry{Who: OwningGroup, Mask: RWX.rights(isDir) | ofAnyone})
	}
	return whole
}
