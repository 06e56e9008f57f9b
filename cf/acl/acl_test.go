package acl

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func same(t *testing.T, what string, got, want any) {
	t.Helper()
	if g, w := fmt.Sprint(got), fmt.Sprint(want); g != w {
		t.Fatalf("%s:\n got %s\nwant %s", what, g, w)
	}
}

// agreesWithItsViews checks that List allows just the sum of a caller's rights, and Access no more.
func agreesWithItsViews(t *testing.T, a ACL, f File) {
	t.Helper()
	list, view := a.List(f), a.Access(f)
	if len(list) > MaxListed || !view.isValid() {
		t.Fatalf("the views are %v and %v", list, view.Lines())
	}
	for _, c := range everybody() {
		rights := a.sum(c, f).Rights()
		if shown := listAllows(list, c, f); shown != rights {
			t.Fatalf("%v has %v under mode %o of %v, but %v by %v", c, rights, f.Mode, a.records(anyEntry), shown, list)
		}
		if more := posixAllows(view, c, f).rights(f.IsDir) &^ rights; more != 0 {
			t.Fatalf("%v gives %v %v, which %v does not", view.Lines(), c, more, list)
		}
	}
}

func TestPOSIXIsKeptAndEvaluatedExactly(t *testing.T) {
	seeded(t, func(r *rand.Rand) {
		p, defaults, f := anyPOSIX(r), anyPOSIX(r), fileWith(anyMode(r), true)
		a := setPOSIX(t, "", &f, &p, &defaults)
		shown, _ := a.Default()
		same(t, "the default", shown.Lines(), defaults.Lines())
		for range 2 {
			same(t, "the access ACL", a.Access(f).Lines(), p.Lines())
			for _, c := range everybody() {
				v := a.sum(c, f)
				if want := posixAllows(p, c, f); v.atLeast() != want || v.atMost() != want {
					t.Fatalf("%v gives %v %v, not %v", p.Lines(), c, v.Rights(), want)
				}
			}
			agreesWithItsViews(t, a, f)
			f.Mode = anyMode(r)
			p = posixCreate(p.withMode(ModeBits), f.Mode)
		}
	})
}

func TestAListIsKeptAndEvaluatedExactly(t *testing.T) {
	seeded(t, func(r *rand.Rand) {
		list, f := anyList(r, someFlags...), fileWith(anyMode(r), r.IntN(2) == 0)
		a := setList(t, &f, list)
		same(t, "the list", a.List(f), list)
		agreesWithItsViews(t, a, f)
	})
}

func TestTheModeBoundsEachClass(t *testing.T) {
	seeded(t, func(r *rand.Rand) {
		list, f := anyList(r, someFlags...), fileWith(0, r.IntN(2) == 0)
		a := setList(t, &f, list)
		implied := f.Mode
		for _, f.Mode = range []Mode{implied, anyMode(r), implied &^ 0o077} {
			agreesWithItsViews(t, a, f)
			for _, c := range everybody() {
				class, has := otherClass, a.Decide(c, f).atMost()
				if c.UID == f.UID {
					class = ownerClass
				} else if c.isIn(f.GID) || slices.ContainsFunc(list, func(e Entry) bool { return e.isEffective() && e.Who.IsNamed() && c.matches(e, f) }) {
					class = groupClass
				}
				exact := class == otherClass || class == ownerClass && f.Mode != implied
				if bits := f.Mode.of(class); exact && has != bits || class == groupClass && has&^bits != 0 {
					t.Fatalf("%v has %v under mode %o of %v", c, has, f.Mode, list)
				}
			}
		}
	})
}

func TestAModeIsStoredAsNone(t *testing.T) {
	for mode := range ModeBits + 1 {
		for _, isDir := range []bool{false, true} {
			f, other := fileWith(mode, isDir), fileWith(0o123, isDir)
			same(t, "from its list", []any{setList(t, &other, ACL("").List(f)), other.Mode}, []any{"", mode})
			p := ACL("").Access(f)
			old := setList(t, &other, parse("A::2:rw"))
			same(t, "from its POSIX ACL", []any{setPOSIX(t, old, &other, &p, nil), other.Mode}, []any{"", mode})
		}
		agreesWithItsViews(t, "", fileWith(mode, mode%2 == 0))
	}
}

func TestADefaultACLIsInheritedAsInPOSIX(t *testing.T) {
	seeded(t, func(r *rand.Rand) {
		access, defaults, dir := anyPOSIX(r), anyPOSIX(r), fileWith(0, true)
		parent, asked, f := setPOSIX(t, "", &dir, &access, &defaults), anyMode(r), fileWith(0, r.IntN(2) == 0)
		var heir ACL
		heir, f.Mode = parent.Inherit(f.IsDir, asked, anyMode(r))
		same(t, "the check", heir.Check(), nil)
		same(t, "the access ACL", heir.Access(f).Lines(), posixCreate(defaults, asked).Lines())
		if passed, found := heir.Default(); found != f.IsDir || found && !slices.Equal(passed.Lines(), defaults.Lines()) {
			t.Fatalf("the heir's default is %v, %v", passed.Lines(), found)
		}
		same(t, "none", heir == "", !f.IsDir && !defaults.HasMask)
	})
}

func TestAnExclusiveCreateEndsLikeAnyOther(t *testing.T) {
	seeded(t, func(r *rand.Rand) {
		dir, defaults, asked := fileWith(0, true), anyPOSIX(r), anyMode(r)
		for _, parent := range []ACL{setList(t, &dir, anyList(r, someFlags...)), setPOSIX(t, "", &dir, &defaults, &defaults)} {
			heir, meanwhile := parent.InheritLater(0o600)
			same(t, "meanwhile", []any{heir.Check(), meanwhile &^ 0o600}, []any{nil, 0})
			same(t, "the end", fmt.Sprint(heir.Settle(asked)), fmt.Sprint(parent.Inherit(false, asked, 0)))
		}
	})
}

// Linux follows a create over NFSv3 with the ACL that it has worked out.
func TestAClientOfNFSv3DoesNotReplaceAnInheritedList(t *testing.T) {
	seeded(t, func(r *rand.Rand) {
		dir, f := fileWith(0, true), fileWith(0, r.IntN(2) == 0)
		parent := setList(t, &dir, append(anyList(r, 0, toAll, ofDefault), parse("A:fd:2:rd")[:r.IntN(2)]...))
		defaults, found := parent.Default()
		if !found {
			return
		}
		access, passed := posixCreate(defaults, anyMode(r)), &defaults
		if !f.IsDir {
			passed = nil
		}
		var heir ACL
		heir, f.Mode = parent.Inherit(f.IsDir, access.mode(), 0)
		same(t, "the ACL", setPOSIX(t, heir, &f, &access, passed).records(anyEntry), heir.records(anyEntry))
	})
}

func TestSettingOnePartKeepsTheOther(t *testing.T) {
	dir := fileWith(0, true)
	a := setList(t, &dir, parse("A::OWNER@:rwax A:f:2:rd A:d:3:x"))
	access := POSIX{Owner: RWX, Group: R}
	same(t, "after setfacl", setPOSIX(t, a, &dir, &access, nil).List(dir),
		parse("A::OWNER@:rwaDxtTcCy A::GROUP@:rtcy A::EVERYONE@:tcy A:fi:2:rd A:di:3:x"))

	dir.Mode = 0o750
	access = a.Access(dir)
	same(t, "after setfacl -d", setPOSIX(t, a, &dir, &access, &POSIX{Owner: R}).List(dir),
		parse("A::OWNER@:rwax A::2:rd A::3:x A:fdi:OWNER@:rtTcCy A:fdi:GROUP@:tcy A:fdi:EVERYONE@:tcy"))
}

func TestChmodOfAList(t *testing.T) {
	const list = "D::3:w A::OWNER@:rwa A::2:rwadC A::GROUP@:r A::EVERYONE@:r"
	for mode, want := range map[Mode]string{
		0o664: list,
		0o644: "A::OWNER@:rwatTcCy A::2:r A::GROUP@:r A::EVERYONE@:rtcy",
		0o600: "A::OWNER@:rwatTcCy A::EVERYONE@:tcy",
		0o774: "D::OWNER@:d A::OWNER@:rwaxtTcCy A::2:rwadC A::GROUP@:rx A::EVERYONE@:rtcy",
		0o666: "D::OWNER@:d A::OWNER@:rwatTcCy D::3:w A::2:rwadC A::GROUP@:r D::GROUP@:wa D::3:a A::EVERYONE@:rwatcy",
	} {
		f := fileWith(0, false)
		a := setList(t, &f, parse(list))
		f.Mode = mode
		same(t, fmt.Sprintf("mode %o", mode), a.List(f), parse(want))
	}
}

func TestInheritanceOfAList(t *testing.T) {
	for _, c := range []struct {
		parent string
		isDir  bool
		mode   Mode
		want   string
	}{
		{"A::2:rwa", false, 0o644, ""},
		{"A:d:2:rwa", false, 0o644, ""},
		{"A:fn:2:rwa", true, 0o755, ""},
		{"A:f:OWNER@:rwa A:fdi:2:rwa A:d:3:r", false, 0o660, "A::OWNER@:rwa A::2:rwa"},
		{"A:fdi:OWNER@:rwax A:f:2:r A:dn:3:rx", true, 0o750, "A:fd:OWNER@:rwax A:fi:2:r A::3:rx"},
		{"A:fg:11:rwax", false, 0o660, "A::OWNER@:rwatTcCy A:g:11:rwa A::EVERYONE@:tcy"},
		{"A:f:2:r", true, 0o755, "A::OWNER@:rwaDxtTcCy A::GROUP@:rxtcy A::EVERYONE@:rxtcy A:fi:2:r"},
	} {
		dir, f, asked := fileWith(0, true), fileWith(c.mode, c.isDir), Mode(0o666)
		if c.isDir {
			asked = 0o777
		}
		heir, mode := setList(t, &dir, parse(c.parent)).Inherit(c.isDir, asked, 0o022)
		same(t, "the mode under "+c.parent, mode, c.mode)
		if c.want == "" {
			same(t, "the ACL under "+c.parent, heir, "")
		} else {
			same(t, "the ACL under "+c.parent, heir.List(f), parse(c.want))
		}
	}
}

func TestRightsThatNoEntryMentions(t *testing.T) {
	for list, want := range map[string]string{"": "tcy", "A::2:r": "rtncy", "A::2:w": "wDtNcy", "A::2:a": "atcy", "A::2:rw D::2:DnNct": "rwty"} {
		f := fileWith(0, true)
		a := setList(t, &f, parse(list))
		same(t, list, a.Decide(Caller{UID: 2}, f).Rights(), want)
	}
}

func TestBadACLsAreRefused(t *testing.T) {
	for _, e := range []Entry{{Mask: 1 << 11}, {Flags: 0x10}, {Flags: InheritOnly}, {Who: posixMask}, {ID: 1}} {
		if _, err := FromList([]Entry{e}); !errors.Is(err, ErrInvalid) {
			t.Errorf("%#v: %v", e, err)
		}
	}
	for _, p := range []POSIX{{Owner: 8}, {Users: []Named{{1, R}}}, {HasMask: true, Groups: []Named{{1, R}, {2, R}, {1, W}}}} {
		if _, err := FromPOSIX(nil, &p); !errors.Is(err, ErrInvalid) {
			t.Errorf("%v: %v", p, err)
		}
	}
	_, err := FromList(make([]Entry, MaxEntries+1))
	same(t, "too many", err, ErrTooLong)
	long := POSIX{HasMask: true, Groups: []Named{{}}}
	for id := range uint32(MaxEntries) {
		long.Users = append(long.Users, Named{ID: id})
	}
	_, ofAccess := FromPOSIX(&long, nil)
	_, ofDefaults := FromPOSIX(nil, &long)
	same(t, "too many of POSIX", []error{ofAccess, ofDefaults}, []error{ErrTooLong, ErrTooLong})
	defaults, _ := FromPOSIX(nil, &POSIX{})
	_, _, err = ACL("").Set(fileWith(0, false), defaults, Parts{Default: true})
	same(t, "a default for a file", err, ErrInvalid)
}

func TestTheLargestACLFitsItsBounds(t *testing.T) {
	list := parse("A:fd:EVERYONE@:r")
	for i := range uint32(MaxEntries - 1) {
		list = append(list, Entry{Who: User, ID: math.MaxUint32 - i, Flags: toAll, Mask: Execute})
	}
	f := fileWith(0, true)
	a := setList(t, &f, list)
	f.Mode = 0o752
	if listed := len(a.List(f)); len(a) > MaxBytes || listed > MaxListed || listed < 3*MaxEntries {
		t.Errorf("%d bytes, shown as %d entries", len(a), listed)
	}
}

// A subdirectory has its parent's default ACL twice over, and a client of NFSv3 sets both again after a mkdir.
func TestTheHeirOfTheLargestACLFitsItsBounds(t *testing.T) {
	defaults, list := POSIX{Mask: R, HasMask: true, Other: RWX}, []Entry{}
	for i := range uint32(MaxEntries) {
		defaults.Users = append(defaults.Users, Named{math.MaxUint32 - i, R | W})
	}
	for i := range uint32(MaxEntries) {
		list = append(list, Entry{Who: User, ID: math.MaxUint32 - i, Flags: toAll, Mask: ReadData})
	}
	dir := fileWith(0o755, true)
	listed := setList(t, &dir, list)
	for _, parent := range []ACL{setPOSIX(t, "", &dir, nil, &defaults), listed, setPOSIX(t, listed, &dir, nil, &defaults)} {
		f := fileWith(0, true)
		var heir ACL
		heir, f.Mode = parent.Inherit(true, 0o777, 0)
		for _, a := range []ACL{parent, heir} {
			if shown := len(a.List(f)); len(a) > MaxBytes || shown > MaxListed || a.Check() != nil {
				t.Errorf("%d bytes, shown as %d entries: %v", len(a), shown, a.Check())
			}
		}
		access := heir.Access(f)
		passed, _ := heir.Default()
		same(t, "set again", setPOSIX(t, heir, &f, &access, &passed) == heir, true)
	}
}

// Linux asks one entry for both bits before it changes a name.
func TestTwoGroupsDoNotAddUpToChangingADirectory(t *testing.T) {
	seeded(t, func(r *rand.Rand) {
		p, f := anyPOSIX(r), fileWith(0, true)
		a := setPOSIX(t, "", &f, &p, nil)
		for _, c := range everybody() {
			has, sum := a.Decide(c, f).Rights(), a.sum(c, f).Rights()
			if got, want := has&Execute != 0 && has&ofNames != 0, posixAllowsAll(p, c, f, W|X); got != want {
				t.Fatalf("%v lets %v change names: %t", p.Lines(), c, got)
			}
			same(t, "the other rights", has&^ofNames, sum&^ofNames)
		}
	})
}

func TestDecideDoesNotAllocate(t *testing.T) {
	f, c := fileWith(0, false), Caller{UID: 2, Groups: []uint32{11}}
	a := setList(t, &f, parse("D::3:w A:g:11:rw A::EVERYONE@:r"))
	f.Mode = 0o640
	same(t, "allocations", testing.AllocsPerRun(10, func() {
		a.Decide(c, f)
		ACL("").Access(f)
		ACL("").Default()
		ACL("").Inherit(false, 0o666, 0o022)
	}), 0)
}

func FuzzStoredForm(f *testing.F) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 20 {
		access, defaults := anyPOSIX(r), anyPOSIX(r)
		posix, _ := FromPOSIX(&access, &defaults)
		list, _ := FromList(anyList(r, someFlags...))
		f.Add(string(posix), uint16(anyMode(r)))
		f.Add(string(list), uint16(anyMode(r)))
		f.Add(strings.TrimSuffix(string(list), "\x01")+"\x0b", uint16(0o777))
	}
	f.Fuzz(func(t *testing.T, stored string, mode uint16) {
		a, file := ACL(stored), fileWith(Mode(mode)&ModeBits, mode > 0o777)
		a.List(file)
		a.Access(file)
		a.Default()
		heir, _ := a.Inherit(file.IsDir, file.Mode, 0)
		if v := a.Decide(Caller{UID: 2}, file); !a.each(func(record) {}) && v.Allowed != 0 {
			t.Errorf("an ACL that is cut short allows %v", v.Allowed)
		}
		if a.Check() == nil {
			same(t, "the heir's check", heir.Check(), nil)
			agreesWithItsViews(t, a, file)
		}
	})
}
