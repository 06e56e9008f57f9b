package acl

// changing are the rights that a class loses with its W, or with its last bit.
const changing = All &^ (ofAnyone | ReadData | ReadNamedAttrs | Execute)

// masking applies a mode to entries, which pass through it in order. As in POSIX, a caller is then in one class.
// The owner has what OWNER@ and EVERYONE@ say, the others have what EVERYONE@ says, and the group's class
// has the remaining entries and then EVERYONE@. Decide and the views all use it, so that they agree.
type masking struct {
	lost, added     [ownerClass + 1]Mask
	owner, everyone Verdict // so far
}

// isMasked reports false for a list that counts just as it was given.
func (a ACL) isMasked(f File) bool { return a.header()&isList == 0 || a.header().mode() != f.Mode }

func (a ACL) masking(f File) (m masking) {
	from := modeOf(0, RWX, 0) // the entries of POSIX are all in the group's class, to which chmod adds nothing
	if h := a.header(); h&isList != 0 {
		from = h.mode()
	}
	for c := range ownerClass + 1 {
		had, has := from.of(c), f.Mode.of(c)
		lost := had &^ has
		m.lost[c], m.added[c] = lost.rights(true), (has &^ had).rights(f.IsDir)
		if lost&R != 0 {
			m.lost[c] |= ReadNamedAttrs
		}
		if lost&W != 0 || lost != 0 && has == 0 {
			m.lost[c] |= changing
		}
	}
	return m
}

// pass returns what is left of an entry for the group's class. It keeps those of OWNER@ and EVERYONE@ to itself.
func (m *masking) pass(e Entry) (left Entry, ofGroupClass bool) {
	switch {
	case e.Who == Everyone:
		m.everyone.hear(e)
		fallthrough
	case e.Who == Owner:
		m.owner.hear(e)
		return e, false
	case !e.Deny:
		e.Mask &^= m.everyone.Denied | m.lost[groupClass]
	case e.Who == OwningGroup:
		e.Mask &^= m.everyone.Allowed | m.added[groupClass]
	default:
		e.Mask &^= m.everyone.Allowed
	}
	return e, true
}

func (m *masking) apply(c class, v Verdict) Verdict {
	return Verdict{v.Allowed&^m.lost[c] | m.added[c], v.Denied &^ m.added[c]}
}

// These three are for after the last entry.

func (m *masking) ofOwner() Verdict  { return m.apply(ownerClass, m.owner).asOwner() }
func (m *masking) ofOthers() Verdict { return m.apply(otherClass, m.everyone) }

func (m *masking) restOfGroup() Verdict {
	return Verdict{m.everyone.Allowed &^ m.lost[groupClass], m.everyone.Denied}
}

// share is what one principal of the group's class gets.
type share struct {
	principal
	Verdict
}

// shares passes the entries through m, and returns the share of each principal. The first is the owning group.
// A caller may be in any other group too. If wary, what that would deny counts.
func (a ACL) shares(m *masking, wary bool) []share {
	all, index := []share{{principal: principal{who: OwningGroup}}}, map[principal]int{{who: OwningGroup}: 0}
	var feared Verdict
	a.eachEffective(false, func(e Entry) {
		e, ofGroupClass := m.pass(e)
		if !ofGroupClass {
			return
		}
		i, known := index[e.principal()]
		if !known {
			i, index[e.principal()] = len(all), len(all)
			all = append(all, share{principal: e.principal()})
		}
		all[i].Verdict = all[i].then(feared)
		if all[i].hear(e); wary && e.Deny && e.Who != User {
			feared.hear(e)
		}
	})
	for i := range all {
		s := &all[i]
		if s.who == OwningGroup {
			s.Verdict = s.then(feared).then(Verdict{Allowed: m.added[groupClass]})
		}
		s.Verdict = s.then(feared).then(m.restOfGroup())
	}
	return all
}

// impliedMode is the mode that a list amounts to. It differs from RFC 8881, 6.3.2 so as to hide no access:
// the group's bits cover those who are named, and either way of writing counts as W.
func (a ACL) impliedMode() Mode {
	var m masking
	var group Perm
	for _, s := range a.shares(&m, false) {
		group |= s.atMost()
	}
	return modeOf(m.owner.atMost(), group, m.everyone.atMost())
}

// atMost returns the bits that cover a verdict.
func (v Verdict) atMost() (p Perm) {
	for _, bit := range [...]Perm{R, W, X} {
		if v.Allowed&bit.rights(false) != 0 {
			p |= bit
		}
	}
	return p
}

// atLeast returns the bits that a verdict covers.
func (v Verdict) atLeast() (p Perm) {
	for _, bit := range [...]Perm{R, W, X} {
		if bit.rights(true)&^v.Rights() == 0 {
			p |= bit
		}
	}
	return p
}
