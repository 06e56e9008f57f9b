package acl

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// The file of every test belongs to user 1 and group 10. Entries name users 1 to 3 and groups 10 to 12.

func fileWith(mode Mode, isDir bool) File { return File{UID: 1, GID: 10, Mode: mode, IsDir: isDir} }

// everybody is each user, and a stranger, in each set of groups.
func everybody() (all []Caller) {
	for uid := range uint32(4) {
		for set := range 8 {
			c := Caller{UID: uid + 1, GID: 99}
			for g := range 3 {
				if set>>g&1 != 0 {
					c.Groups = append(c.Groups, uint32(10+g))
				}
			}
			all = append(all, c)
		}
	}
	return all
}

// seeded runs a property with a new generator for each seed.
func seeded(t *testing.T, property func(r *rand.Rand)) {
	t.Helper()
	var seed uint64
	defer func() {
		if t.Failed() {
			t.Log("the seed was", seed)
		}
	}()
	for ; seed < 1500 && !t.Failed(); seed++ {
		property(rand.New(rand.NewPCG(seed, 1)))
	}
}

func anyMode(r *rand.Rand) Mode { return Mode(r.IntN(0o1000)) }

func anyPOSIX(r *rand.Rand) POSIX {
	perm := func() Perm { return Perm(r.IntN(8)) }
	p := POSIX{Owner: perm(), Group: perm(), Other: perm(), HasMask: r.IntN(4) > 0}
	if !p.HasMask {
		return p
	}
	p.Mask = perm()
	for i := range uint32(3) {
		if r.IntN(2) == 0 {
			p.Users = append(p.Users, Named{1 + i, perm()})
		}
		if r.IntN(2) == 0 {
			p.Groups = append(p.Groups, Named{10 + i, perm()})
		}
	}
	return p
}

// anyList has entries with the given flags.
func anyList(r *rand.Rand, flags ...Flags) (list []Entry) {
	for range r.IntN(8) {
		e := Entry{Deny: r.IntN(3) == 0, Who: Who(r.IntN(5)), Mask: Mask(r.Uint32()) & All, Flags: flags[r.IntN(len(flags))]}
		switch e.Who {
		case User:
			e.ID = 1 + r.Uint32N(3)
		case Group:
			e.ID = 10 + r.Uint32N(3)
		}
		list = append(list, e)
	}
	return list
}

var someFlags = []Flags{0, 0, 0, Inherited, FileInherit, DirectoryInherit, toAll, ofDefault, toAll | NoPropagate, FileInherit | InheritOnly}

func belongs(c Caller, gid uint32) bool { return c.GID == gid || slices.Contains(c.Groups, gid) }

// posixAllows is the algorithm of acl(5), for one bit at a time.
func posixAllows(p POSIX, c Caller, f File) Perm {
	mask := RWX
	if p.HasMask {
		mask = p.Mask
	}
	if c.UID == f.UID {
		return p.Owner
	}
	for _, n := range p.Users {
		if n.ID == c.UID {
			return n.Perm & mask
		}
	}
	var sum Perm
	matched := false
	for _, n := range append([]Named{{f.GID, p.Group}}, p.Groups...) {
		if belongs(c, n.ID) {
			sum, matched = sum|n.Perm, true
		}
	}
	if matched {
		return sum & mask
	}
	return p.Other
}

// posixAllowsAll is the same for several bits at once, which one group has to have.
func posixAllowsAll(p POSIX, c Caller, f File, bits Perm) bool {
	matched := false
	for _, n := range append([]Named{{f.GID, p.Group}}, p.Groups...) {
		if belongs(c, n.ID) {
			alone := p
			alone.Group, alone.Groups, matched = n.Perm, nil, true
			if posixAllows(alone, Caller{UID: c.UID, GID: f.GID}, f)&bits == bits {
				return true
			}
		}
	}
	return !matched && posixAllows(p, c, f)&bits == bits
}

// posixCreate is what a client of NFSv3 makes of a default ACL and a mode.
func posixCreate(p POSIX, mode Mode) POSIX {
	p.Owner &= Perm(mode >> 6)
	p.Other &= Perm(mode & 7)
	if p.HasMask {
		p.Mask &= Perm(mode >> 3 & 7)
	} else {
		p.Group &= Perm(mode >> 3 & 7)
	}
	return p
}

// listAllows is the algorithm of RFC 8881, 6.2.1, for one bit at a time.
func listAllows(list []Entry, c Caller, f File) Mask {
	var v Verdict
	for bit := Mask(1); bit <= Synchronize; bit <<= 1 {
		i := slices.IndexFunc(list, func(e Entry) bool {
			is := [...]bool{Owner: c.UID == f.UID, OwningGroup: belongs(c, f.GID), Everyone: true, User: c.UID == e.ID, Group: belongs(c, e.ID)}
			return is[e.Who] && e.Mask&bit != 0 && e.Flags&InheritOnly == 0
		})
		if i >= 0 && list[i].Deny {
			v.Denied |= bit
		} else if i >= 0 {
			v.Allowed |= bit
		}
	}
	if c.UID == f.UID {
		return v.Rights() | ofOwner
	}
	return v.Rights()
}

// parse reads entries as nfs4_setfacl does.
func parse(text string) (list []Entry) {
	for spec := range strings.FieldsSeq(text) {
		field := strings.Split(spec, ":")
		e := Entry{Deny: field[0] == "D", Who: User}
		if strings.Contains(field[1], "g") {
			e.Who = Group
		}
		for _, who := range []Who{Owner, OwningGroup, Everyone} {
			if who.Special() == field[2] {
				e.Who = who
			}
		}
		id, _ := strconv.Atoi(field[2])
		e.ID = uint32(id)
		for _, letter := range strings.ReplaceAll(field[1], "g", "") {
			e.Flags |= letteredFlags[strings.IndexRune(flagLetters, letter)]
		}
		for _, letter := range field[3] {
			e.Mask |= letteredRights[strings.IndexRune(rightLetters, letter)]
		}
		list = append(list, e)
	}
	return list
}

// set gives a file an ACL, and changes its mode.
func set(t *testing.T, old ACL, f *File, given ACL, err error) ACL {
	t.Helper()
	var a ACL
	if err == nil {
		a, f.Mode, err = old.Set(*f, given, Parts{true, true})
	}
	if err == nil {
		err = a.Check()
	}
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func setList(t *testing.T, f *File, list []Entry) ACL {
	t.Helper()
	given, err := FromList(list)
	return set(t, "", f, given, err)
}

func setPOSIX(t *testing.T, old ACL, f *File, access, defaults *POSIX) ACL {
	t.Helper()
	given, err := FromPOSIX(access, defaults)
	return set(t, old, f, given, err)
}
