package acl

import (
	"cmp"
	"slices"
)

// POSIX is an access ACL or a default ACL of POSIX.1e. One with named entries has a mask.
type POSIX struct {
	Owner, Group, Other Perm
	Mask                Perm
	HasMask             bool
	Users, Groups       []Named
}

// Named is the entry of a user or a group.
type Named struct {
	ID   uint32
	Perm Perm
}

func byID(a, b Named) int { return cmp.Compare(a.ID, b.ID) }

func (p POSIX) mode() Mode {
	if p.HasMask {
		return modeOf(p.Owner, p.Mask, p.Other)
	}
	return modeOf(p.Owner, p.Group, p.Other)
}

// withMode is chmod.
func (p POSIX) withMode(mode Mode) POSIX {
	if p.Owner, p.Other = mode.of(ownerClass), mode.of(otherClass); p.HasMask {
		p.Mask = mode.of(groupClass)
	} else {
		p.Group = mode.of(groupClass)
	}
	return p
}

func (p POSIX) isValid() bool {
	bits := p.Owner | p.Group | p.Other | p.Mask
	for _, named := range [...][]Named{p.Users, p.Groups} {
		ids := make(map[uint32]bool, len(named))
		for _, n := range named {
			bits, ids[n.ID] = bits|n.Perm, true
		}
		if len(ids) < len(named) || len(named) > 0 && !p.HasMask {
			return false
		}
	}
	return bits&^RWX == 0
}

func posixRecord(who Who, n Named) record {
	return record{Entry: Entry{Who: who, ID: n.ID}, posix: true, perm: n.Perm}
}

func (p POSIX) groupClassRecords() (records []record) {
	for _, n := range slices.SortedFunc(slices.Values(p.Users), byID) {
		records = append(records, posixRecord(User, n))
	}
	records = append(records, posixRecord(OwningGroup, Named{Perm: p.Group}))
	for _, n := range slices.SortedFunc(slices.Values(p.Groups), byID) {
		records = append(records, posixRecord(Group, n))
	}
	return records
}

func (p POSIX) accessRecords() []record {
	if !p.HasMask {
		return nil
	}
	return p.groupClassRecords()
}

func (p POSIX) defaultRecords() []record {
	records := append(p.groupClassRecords(), posixRecord(Owner, Named{Perm: p.Owner}), posixRecord(Everyone, Named{Perm: p.Other}))
	if p.HasMask {
		records = append(records, posixRecord(posixMask, Named{Perm: p.Mask}))
	}
	for i := range records {
		records[i].Flags = ofDefault
	}
	return records
}

// take adds a record of POSIX.
func (p *POSIX) take(r record) {
	switch p.HasMask = p.HasMask || r.isEffective(); r.Who {
	case Owner:
		p.Owner = r.perm
	case OwningGroup:
		p.Group = r.perm
	case Everyone:
		p.Other = r.perm
	case User:
		p.Users = append(p.Users, Named{r.ID, r.perm})
	case Group:
		p.Groups = append(p.Groups, Named{r.ID, r.perm})
	case posixMask:
		p.Mask, p.HasMask = r.perm, true
	}
}

// areCanonical reports whether records are just those that their ACL is stored as.
func areCanonical(records []record, store func(POSIX) []record) bool {
	var p POSIX
	for _, r := range records {
		p.take(r)
	}
	return p.isValid() && slices.Equal(records, store(p))
}

func (a ACL) stored(isOfPart func(Entry) bool) (p POSIX, found bool) {
	a.each(func(r record) {
		if r.posix && isOfPart(r.Entry) {
			p.take(r)
			found = true
		}
	})
	return p, found
}

func (a ACL) storedDefault() (POSIX, bool) { return a.stored(Entry.isInheritable) }

// FromPOSIX returns an access ACL and a default ACL as an argument for Set. Either may be nil.
func FromPOSIX(access, defaults *POSIX) (ACL, error) {
	var h header
	var records []record
	if access != nil && !access.isValid() || defaults != nil && !defaults.isValid() {
		return "", ErrInvalid
	}
	if access != nil {
		h, records = header(access.mode()), access.accessRecords()
	}
	if defaults != nil {
		records = append(records, defaults.defaultRecords()...)
	}
	if areTooMany(records) {
		return "", ErrTooLong
	}
	return encode(h, records), nil
}

// Access returns the access ACL. For a list of NFSv4 it is a view that allows nobody more than the list does.
func (a ACL) Access(f File) POSIX {
	p := a.access(f)
	if !p.HasMask && p.mode() != f.Mode { // Linux would show the mode in place of three entries
		p.Groups, p.Mask, p.HasMask = []Named{{f.GID, p.Group}}, f.Mode.of(groupClass), true
	}
	return p
}

func (a ACL) access(f File) POSIX {
	if a.header()&isList == 0 {
		p, _ := a.stored(Entry.isEffective)
		return p.withMode(f.Mode)
	}
	p := a.view(f)
	if !a.isMasked(f) { // then the owner is bound by all entries, and may be in any group
		var owner Verdict
		a.eachEffective(f.IsDir, func(e Entry) {
			if e.Who == Owner || e.Who == Everyone || e.Who == User && e.ID == f.UID || e.Who != User && e.Deny {
				owner.hear(e)
			}
		})
		p.Owner &= owner.atLeast()
	}
	return p
}

// view is a list in the terms of POSIX.
func (a ACL) view(f File) (p POSIX) {
	m := a.masking(f)
	m.lost[groupClass] = 0 // the mask shows that
	for _, s := range a.shares(&m, true) {
		p.take(posixRecord(s.who, Named{s.id, s.atLeast()}))
	}
	slices.SortFunc(p.Users, byID)
	slices.SortFunc(p.Groups, byID)
	p.Owner, p.Other = m.ofOwner().atLeast(), m.ofOthers().atLeast()
	if p.HasMask = len(p.Users)+len(p.Groups) > 0; p.HasMask {
		p.Mask = f.Mode.of(groupClass)
	} else {
		p.Group &= f.Mode.of(groupClass)
	}
	return p
}

// Default returns a directory's default ACL, if it has one.
//
// A client of NFSv3 works out what a new file inherits from this, and sets that. Set leaves a list alone
// that already looks so. A list that gives files and directories different things could not look so
// in both, and would be replaced by its view, so it shows no default.
func (a ACL) Default() (p POSIX, found bool) {
	if p, found = a.storedDefault(); found {
		return p, true
	}
	records := a.records(Entry.isInheritable)
	if records == nil || slices.ContainsFunc(records, func(r record) bool { return r.Flags&(toAll|NoPropagate) != toAll }) {
		return p, false
	}
	heir := encodeList(inherited(records, false))
	return heir.view(File{Mode: heir.limit(), IsDir: true}), true
}
