package acl

import "slices"

// FromList returns the ACL of NFSv4 entries, as an argument for Set.
func FromList(entries []Entry) (ACL, error) {
	if len(entries) > MaxEntries {
		return "", ErrTooLong
	}
	records := make([]record, len(entries))
	for i, e := range entries {
		if records[i].Entry = e; !e.isValid() {
			return "", ErrInvalid
		}
	}
	return encodeList(records), nil
}

func encodeList(records []record) ACL {
	return encode(isList|header(encode(isList, records).impliedMode()), records)
}

// List returns entries of NFSv4 that allow just what the ACL and the mode do. While the
// file has the mode that a list gave it, they are that list.
func (a ACL) List(f File) (list []Entry) {
	masked := a.isMasked(f)
	if masked {
		list = a.maskedList(f)
	}
	a.each(func(r record) {
		switch {
		case r.posix:
		case !masked:
			list = append(list, r.Entry)
		case r.isInheritable():
			r.Flags |= InheritOnly // the mode does not bind what is inherited (RFC 8881, 6.4.1.1)
			list = append(list, r.Entry)
		}
	})
	if p, found := a.storedDefault(); found {
		for _, e := range encode(0, p.accessRecords()).maskedList(File{Mode: p.mode(), IsDir: true}) {
			e.Flags = ofDefault
			list = append(list, e)
		}
	}
	return list
}

// maskedList spells out a masking: the owner, the group's class, and the others.
func (a ACL) maskedList(f File) []Entry {
	m, l := a.masking(f), lister{decided: map[principal]Mask{}}
	members, impliesDelete := []principal{{who: OwningGroup}}, false
	a.eachEffective(f.IsDir, func(e Entry) {
		e, ofGroupClass := m.pass(e)
		if !ofGroupClass {
			return
		}
		if _, known := l.decided[e.principal()]; !known && e.Who.IsNamed() {
			members = append(members, e.principal())
		}
		impliesDelete = impliesDelete || !e.Deny && e.Mask&(AddFile|DeleteChild) == AddFile
		l.add(e.principal(), e.Deny, e.Mask)
	})
	l.add(members[0], false, m.added[groupClass])

	group, others := m.restOfGroup(), m.ofOthers()
	if impliesDelete { // it could not be kept from the group's class without denying it to that entry too
		others.Allowed &^= m.added[otherClass] & DeleteChild &^ m.everyone.Allowed
	}
	for _, p := range members {
		l.add(p, false, group.Allowed&^others.Allowed)
	}
	for _, p := range members {
		l.add(p, true, others.Allowed&^group.Allowed|group.Denied&^others.Denied)
	}
	l.add(principal{who: Everyone}, true, others.Denied)
	l.add(principal{who: Everyone}, false, others.Allowed|ofAnyone)

	var telling Mask
	if a.header()&isList != 0 {
		telling = implied
	}
	return l.finish(m.ofOwner(), telling)
}

// lister builds a list without entries that say nothing.
type lister struct {
	entries []Entry
	decided map[principal]Mask
}

func (l *lister) add(p principal, deny bool, mask Mask) {
	mask &^= l.decided[p]
	l.decided[p] |= mask
	switch last := len(l.entries) - 1; {
	case mask == 0:
	case last >= 0 && l.entries[last].principal() == p && l.entries[last].Deny == deny:
		l.entries[last].Mask |= mask
	default:
		l.entries = append(l.entries, Entry{Deny: deny, Who: p.who, ID: p.id, Mask: mask})
	}
}

// finish drops the denials of rights that nothing allows later, unless they are telling, and puts the owner first.
func (l *lister) finish(owner Verdict, telling Mask) []Entry {
	var allowed, allowedToGroups, denied Mask
	for i := range slices.Backward(l.entries) {
		switch e := &l.entries[i]; {
		case e.Deny && e.Who == User:
			e.Mask &= allowedToGroups | telling
			denied |= e.Mask
		case e.Deny:
			e.Mask &= allowed | telling
			denied |= e.Mask
		case e.Who == User:
			allowed |= e.Mask
		default:
			allowed, allowedToGroups = allowed|e.Mask, allowedToGroups|e.Mask
		}
	}
	rights := owner.Rights()
	list := append([]Entry{
		{Deny: true, Who: Owner, Mask: (allowed | owner.Denied&telling) &^ rights},
		{Who: Owner, Mask: owner.Allowed | rights&denied},
	}, l.entries...)
	return slices.DeleteFunc(list, func(e Entry) bool { return e.Mask == 0 })
}
