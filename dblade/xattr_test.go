package dblade

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

const xattrRights = cf.MayReadXattrs | cf.MayWriteXattrs | cf.MayListXattrs

func setting(file cf.FileID, name string, value []byte) *cf.SetXattr {
	return &cf.SetXattr{File: file, Name: []byte(name), Value: value}
}

func unsetting(file cf.FileID, name string) *cf.RemoveXattr {
	return &cf.RemoveXattr{File: file, Name: []byte(name)}
}

func (u *user) xattrs(file cf.FileID, after uint64) []cf.XattrName {
	u.t.Helper()
	var list cf.XattrList
	must(u.t, u.rig.ListXattrs(&u.call, file, after, &list))
	return list.Names
}

func (n *node) compareXattrs(b *Blade, c *cf.Call, id cf.FileID) error {
	var list cf.XattrList
	if err := b.ListXattrs(c, id, 0, &list); err != nil || len(list.Names) != len(n.xattrs) {
		return fmt.Errorf("%d extended attributes, want %d (error %w)", len(list.Names), len(n.xattrs), err)
	}
	for _, x := range list.Names {
		var got cf.XattrValue
		want, exists := n.xattrs[string(x.Name)]
		if err := b.GetXattr(c, id, x.Name, &got); err != nil || !exists || !bytes.Equal(got.Value, want) {
			return fmt.Errorf("wrong extended attribute %.12q (error %w)", x.Name, err)
		}
	}
	return nil
}

// xattrRoom is the most that the attributes take: a node for the name, one above, and one for each piece.
func (n *node) xattrRoom() (bytes uint64) {
	for _, value := range n.xattrs {
		bytes += uint64(3+len(value)/wafl.MaxValue) * pageSize
	}
	return bytes
}

func (c *client) planXattr(maxWrite int) *operation {
	dir, _, n := c.pick(0)
	if n == nil || c.rng.IntN(3) == 0 {
		n = dir
	}
	name := strings.Repeat("x", []int{1, 2, 3, 20, cf.MaxName}[c.rng.IntN(5)])
	value := noise(c.rng.Uint64(), c.rng.IntN(1+[]int{10, 100, 100, 3000, min(maxWrite, cf.MaxXattrValue)}[c.rng.IntN(5)]))
	set := setting(n.id, name, value)
	set.Mode = []cf.XattrMode{cf.XattrEither, cf.XattrEither, cf.XattrCreate, cf.XattrReplace}[c.rng.IntN(4)]
	op := &operation{change: set, apply: func() { n.xattrs[name] = value }}
	if set.Mode == cf.XattrReplace && c.rng.IntN(2) == 0 {
		op = &operation{change: unsetting(n.id, name), apply: func() { delete(n.xattrs, name) }}
	}
	switch _, exists := n.xattrs[name]; {
	case n.kind == cf.Symlink:
		op.refusal = cf.ErrNotOwner
	case exists && set.Mode == cf.XattrCreate:
		op.refusal = cf.ErrExists
	case !exists && set.Mode == cf.XattrReplace:
		op.refusal = cf.ErrNoXattr
	}
	return op
}

func TestXattrPermissionsAreThoseOfLinux(t *testing.T) {
	r := newRig(t, 64*mib)
	root, ann, eve := r.as(t, 0, 0), r.as(t, 1000, 100), r.as(t, 1001, 200)
	for i, c := range []struct {
		who         *user
		kind        cf.FileType
		mode        cf.Mode
		read, write error
	}{
		{ann, cf.Regular, 0o600, nil, nil},
		{ann, cf.Regular, 0o400, nil, cf.ErrAccess},
		{ann, cf.Regular, 0o300, cf.ErrAccess, nil},
		{eve, cf.Regular, 0o661, cf.ErrAccess, cf.ErrAccess},
		{eve, cf.Regular, 0o1666, nil, nil},
		{eve, cf.Directory, 0o776, nil, nil},
		{eve, cf.Directory, 0o1777, nil, cf.ErrNotOwner},
		{ann, cf.Directory, 0o1777, nil, nil},
		{root, cf.Directory, 0o1000, nil, nil},
		{root, cf.FIFO, 0o666, cf.ErrNoXattr, cf.ErrNotOwner},
	} {
		file, names := ann.create(cf.Root, fmt.Sprint(i), c.kind, c.mode), 0
		if root.try(setting(file, "a", nil)) == nil {
			names++
		}
		var granted cf.Granted
		must(t, r.Access(&c.who.call, file, &granted))
		if may := granted.Rights; may&cf.MayListXattrs == 0 || len(c.who.xattrs(file, 0)) != names ||
			(may&cf.MayWriteXattrs != 0) != (c.write == nil) || (may&cf.MayReadXattrs == 0) != (cf.StatusOf(c.read) == cf.ErrAccess) {
			t.Errorf("case %d: rights %#x, names %v", i, may, c.who.xattrs(file, 0))
		}
		wantErr(t, fmt.Sprint("get ", i), r.GetXattr(&c.who.call, file, []byte("a"), new(cf.XattrValue)), c.read)
		wantErr(t, fmt.Sprint("set ", i), c.who.try(setting(file, "b", nil)), c.write)
		wantErr(t, fmt.Sprint("remove ", i), c.who.try(unsetting(file, "a")), c.write)
	}
}

func TestAnXattrMovesOnlyCtimeAndTheChangeAttribute(t *testing.T) {
	u := newRig(t, 64*mib).as(t, 1000, 100)
	file := u.create(cf.Root, "f", cf.Regular, 0o4755)
	for _, change := range []cf.Change{setting(file, "a", []byte("1")), setting(file, "a", []byte("1")), unsetting(file, "a")} {
		want := u.attr(file)
		got := u.do(change).File
		if got.Before.Change != want.Change || got.After.Change <= want.Change || got.After.Ctime <= want.Ctime {
			t.Errorf("%T: %+v after %+v", change, got, want)
		}
		if want.Change, want.Ctime = got.After.Change, got.After.Ctime; u.attr(file) != want {
			t.Errorf("%T: %+v, want %+v", change, u.attr(file), want)
		}
	}
}

func TestXattrBounds(t *testing.T) {
	r := newRig(t, 256*mib)
	u := r.as(t, 0, 0)
	for _, c := range []struct{ name, value, fit int }{
		{4, 0, cf.MaxXattrs},
		{cf.MaxName, 1, cf.MaxXattrList / (cf.MaxName + cf.XattrNameCost)},
		{4, cf.MaxXattrValue, cf.MaxXattrBytes/cf.MaxXattrValue - 1},
	} {
		file, value := u.create(cf.Root, fmt.Sprint(c.fit), cf.Regular, 0o644), noise(1, c.value)
		numbered := func(i int) *cf.SetXattr { return setting(file, fmt.Sprintf("%0*d", c.name, i), value) }
		for i := range c.fit {
			u.do(numbered(i))
		}
		wantErr(t, "one more", u.try(numbered(c.fit)), cf.ErrXattrTooBig)
		wantErr(t, "a replacement", u.try(numbered(0)), nil)
		if n := len(u.xattrs(file, 0)); n != c.fit {
			t.Errorf("%d names, want %d", n, c.fit)
		}
	}
	wantErr(t, "a long value", u.try(setting(cf.Root, "a", make([]byte, cf.MaxXattrValue+1))), cf.ErrXattrTooBig)
	wantErr(t, "an unknown mode", u.try(&cf.SetXattr{File: cf.Root, Name: []byte("a"), Mode: 3}), cf.ErrInvalid)
	for name, want := range map[string]error{"": cf.ErrInvalid, "a\x00b": cf.ErrInvalid, strings.Repeat("n", cf.MaxName+1): cf.ErrNameTooLong} {
		wantErr(t, "set", u.try(setting(cf.Root, name, nil)), want)
		wantErr(t, "remove", u.try(unsetting(cf.Root, name)), want)
		wantErr(t, "get", r.GetXattr(&u.call, cf.Root, []byte(name), new(cf.XattrValue)), want)
	}
	must(t, r.check())
}

func TestTheLargestXattrFitsTheShortestLog(t *testing.T) {
	r := newRig(t, 64*mib)
	u := r.as(t, 0, 0, slices.Repeat([]uint32{math.MaxUint32}, cf.MaxGroups)...)
	change := setting(cf.Root, strings.Repeat("n", cf.MaxName), noise(1, cf.MaxXattrValue))
	if size := len((&cf.Command{Caller: u.call.Caller, Change: change}).Append(nil)); size > wafl.MaxBody-kib {
		t.Errorf("the command takes %d bytes", size)
	}
	u.do(change)
	must(t, r.powerCycle())
	must(t, (&node{xattrs: map[string][]byte{string(change.Name): change.Value}}).compareXattrs(r.Blade, &u.call, cf.Root))
}

func TestAnXattrKeepsItsCookieWhileOthersComeAndGo(t *testing.T) {
	u := newRig(t, 64*mib).as(t, 0, 0)
	for i := range 40 {
		u.do(setting(cf.Root, fmt.Sprint(i), noise(1, i%3*200)))
	}
	want := u.xattrs(cf.Root, 0)
	for after := uint64(0); len(want) > 0; want = want[1:] {
		last := want[len(want)-1]
		u.do(setting(cf.Root, string(last.Name), noise(1, len(want)%2*500))) // into the inode, and out of it
		got := u.xattrs(cf.Root, after)
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("after %d: %v, want %v", after, got, want)
		}
		u.do(unsetting(cf.Root, string(got[0].Name)))
		after = got[0].Cookie
	}
}

func TestXattrsCountTowardsTheVolumesSize(t *testing.T) {
	r := newRig(t, 64*mib)
	r.volumes.Volumes[0].Size = 100 * kib
	u, value := r.as(t, 0, 0), noise(1, cf.MaxXattrValue)
	file := u.create(cf.Root, "f", cf.Regular, 0o644)
	if used := u.do(setting(file, "a", value)).File.After.Used; used < cf.MaxXattrValue || used > cf.MaxXattrValue*9/8 {
		t.Errorf("the file uses %d bytes", used)
	}
	wantErr(t, "a second value", u.try(setting(file, "b", value)), cf.ErrNoSpace)
	u.do(unsetting(file, "a"))
	u.do(setting(file, "b", value))
	u.do(removal(cf.Root, "f"))
	u.do(setting(u.create(cf.Root, "d", cf.Directory, 0o755), "a", value))
	u.do(&cf.Remove{Dir: cf.Root, Name: []byte("d"), Directory: true}) // it is empty all the same
	u.do(setting(cf.Root, "a", value))
	must(t, r.check())
}
