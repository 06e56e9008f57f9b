package dblade

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
)

const bobsID = 2

func toBob(rights acl.Mask) acl.Entry { return acl.Entry{Who: acl.User, ID: bobsID, Mask: rights} }

func notToBob(rights acl.Mask) acl.Entry {
	return acl.Entry{Deny: true, Who: acl.User, ID: bobsID, Mask: rights}
}

// listing gives the owner all rights, and then has the entries.
func listing(t *testing.T, file cf.FileID, entries ...acl.Entry) *cf.SetAttr {
	list, err := acl.FromList(append([]acl.Entry{{Who: acl.Owner, Mask: acl.All}}, entries...))
	must(t, err)
	return &cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: cf.SetACL | cf.SetDefaultACL, ACL: list}}
}

func (u *user) rights(file cf.FileID) cf.Rights {
	var granted cf.Granted
	must(u.t, u.rig.Access(&u.call, file, &granted))
	return granted.Rights
}

// An aclCase is allowed by each of some rights alone, and by none of the others.
type aclCase struct {
	name   string
	by     acl.Mask
	access cf.Rights // that says so, if any
	try    func(bob *user, f cf.FileID) error
}

func tryChange(change func(f cf.FileID) cf.Change) func(*user, cf.FileID) error {
	return func(u *user, f cf.FileID) error { return u.try(change(f)) }
}

func trySetting(attr cf.NewAttr) func(*user, cf.FileID) error {
	return func(u *user, f cf.FileID) error { return u.try(&cf.SetAttr{File: f, Attr: attr}) }
}

func tryOpening(use cf.Use) func(*user, cf.FileID) error {
	return func(u *user, f cf.FileID) error {
		return u.rig.Open(&u.call, f, cf.Opening{Use: use, Node: 1}, new(cf.Attr))
	}
}

func eachRight(t *testing.T, cases []aclCase, beside acl.Mask, prepare func(ann *user, name string) cf.FileID) {
	_, ann, bob, eve := people(t)
	for _, c := range cases {
		for right := acl.Mask(1); right <= acl.Synchronize; right <<= 1 {
			if right&acl.All == 0 {
				continue
			}
			file := prepare(ann, fmt.Sprint(c.name, uint32(right)))
			ann.do(listing(t, file, toBob(right|beside)))
			want := right&c.by != 0
			if c.access != 0 && (bob.rights(file)&c.access != 0) != want {
				t.Errorf("%s with right %#x: ACCESS says %v", c.name, uint32(right), !want)
			}
			if err := c.try(eve, file); err == nil {
				t.Errorf("%s is allowed to a stranger", c.name)
			}
			err := c.try(bob, file)
			if refused := slices.Contains([]cf.Status{cf.ErrAccess, cf.ErrNotOwner}, cf.StatusOf(err)); want && err != nil || !want && !refused {
				t.Errorf("%s with right %#x: %v", c.name, uint32(right), err)
			}
		}
	}
	must(t, ann.rig.check())
}

func TestEachRightOnAFile(t *testing.T) {
	writing := func(offset uint64) func(*user, cf.FileID) error {
		return tryChange(func(f cf.FileID) cf.Change { return &cf.Write{File: f, Offset: offset, Data: []byte("y")} })
	}
	eachRight(t, []aclCase{
		{"read", acl.ReadData | acl.Execute, cf.MayRead | cf.MayExecute, func(u *user, f cf.FileID) error { _, err := u.read(f, 0, 1); return err }},
		{"open to read", acl.ReadData | acl.Execute, 0, tryOpening(cf.Reading)},
		{"open to write", acl.WriteData | acl.AppendData, 0, tryOpening(cf.Writing)},
		{"overwrite", acl.WriteData, cf.MayModify, writing(0)},
		{"append", acl.WriteData | acl.AppendData, cf.MayExtend, writing(1)},
		{"write past the end", acl.WriteData, 0, writing(2)},
		{"truncate", acl.WriteData, 0, trySetting(cf.NewAttr{Fields: cf.SetSize})},
		{"touch", acl.WriteData | acl.WriteAttributes, 0, trySetting(cf.NewAttr{Fields: cf.SetMtimeNow})},
		{"set a time", acl.WriteAttributes, 0, trySetting(cf.NewAttr{Fields: cf.SetMtime})},
		{"chmod", acl.WriteACL, 0, trySetting(cf.NewAttr{Fields: cf.SetMode, Mode: 0o700})},
		{"set the ACL", acl.WriteACL, 0, tryChange(func(f cf.FileID) cf.Change { return listing(t, f) })},
		{"make it setuid", 0, 0, trySetting(cf.NewAttr{Fields: cf.SetMode, Mode: 0o4777})},
		{"make it setgid", 0, 0, trySetting(cf.NewAttr{Fields: cf.SetMode, Mode: 0o2777})},
		{"take it", acl.WriteOwner, 0, trySetting(cf.NewAttr{Fields: cf.SetUID | cf.SetGID, UID: bobsID, GID: staff})},
		{"give it away", 0, 0, trySetting(cf.NewAttr{Fields: cf.SetUID, UID: 3})},
		{"give it to a foreign group", 0, 0, trySetting(cf.NewAttr{Fields: cf.SetGID, GID: 99})},
		{"read an xattr", acl.ReadData | acl.ReadNamedAttrs, cf.MayReadXattrs, func(u *user, f cf.FileID) error {
			return u.rig.GetXattr(&u.call, f, []byte("a"), new(cf.XattrValue))
		}},
		{"set an xattr", acl.WriteData | acl.WriteNamedAttrs, cf.MayWriteXattrs, tryChange(func(f cf.FileID) cf.Change { return &cf.SetXattr{File: f, Name: []byte("b")} })},
	}, 0, func(ann *user, name string) cf.FileID {
		file := ann.fill(name, []byte("x"))
		ann.do(&cf.SetXattr{File: file, Name: []byte("a")})
		return file
	})
}

func TestEachRightOnADirectory(t *testing.T) {
	creating := func(kind cf.FileType) func(*user, cf.FileID) error {
		return tryChange(func(dir cf.FileID) cf.Change { return creation(dir, "new", kind, 0o700) })
	}
	movingIn := func(kind cf.FileType) func(*user, cf.FileID) error {
		return func(u *user, dir cf.FileID) error {
			name := fmt.Sprint(u.call.Caller.UID, dir)
			u.create(cf.Root, name, kind, 0o700)
			return u.try(renaming(cf.Root, name, dir, "new"))
		}
	}
	eachRight(t, []aclCase{
		{"list", acl.ListDirectory, cf.MayRead, func(u *user, dir cf.FileID) error {
			return u.rig.ReadDir(&u.call, dir, cf.Page{Budget: 999}, new(cf.Listing))
		}},
		{"create", acl.AddFile, 0, creating(cf.Regular)},
		{"mkfifo", acl.AddFile, 0, creating(cf.FIFO)},
		{"mkdir", acl.AddSubdirectory, 0, creating(cf.Directory)},
		{"link", acl.AddFile, 0, func(u *user, dir cf.FileID) error {
			return u.try(&cf.Link{File: u.fill(fmt.Sprint(u.call.Caller.UID, dir), nil), Dir: dir, Name: []byte("new")})
		}},
		{"move a file in", acl.AddFile, 0, movingIn(cf.Regular)},
		{"move a directory in", acl.AddSubdirectory, 0, movingIn(cf.Directory)},
		{"remove", acl.AddFile | acl.DeleteChild, cf.MayDelete, tryChange(func(dir cf.FileID) cf.Change { return removal(dir, "old") })},
		{"rename", acl.AddFile, cf.MayModify, tryChange(func(dir cf.FileID) cf.Change { return renaming(dir, "old", dir, "new") })},
		{"replace", acl.AddFile, 0, func(u *user, dir cf.FileID) error {
			name := fmt.Sprint(u.call.Caller.UID, dir)
			u.fill(name, nil)
			return u.try(renaming(cf.Root, name, dir, "old"))
		}},
	}, acl.Execute, func(ann *user, name string) cf.FileID {
		dir := ann.create(cf.Root, name, cf.Directory, 0o700)
		ann.create(dir, "old", cf.Regular, 0o600)
		return dir
	})
}

func TestTheFileOrItsDirectoryMayAllowARemoval(t *testing.T) {
	_, ann, bob, _ := people(t)
	for i, c := range []struct {
		dir    []acl.Entry
		file   acl.Entry
		sticky bool
		want   error
	}{
		{[]acl.Entry{toBob(acl.Execute), notToBob(acl.DeleteChild)}, toBob(acl.Delete), true, nil},
		{[]acl.Entry{toBob(acl.Execute | acl.DeleteChild)}, notToBob(acl.Delete), false, nil},
		{[]acl.Entry{toBob(acl.Execute | acl.DeleteChild)}, toBob(0), true, cf.ErrNotOwner},
		{[]acl.Entry{toBob(acl.Execute | acl.AddFile)}, notToBob(acl.Delete), false, cf.ErrAccess},
		{[]acl.Entry{toBob(acl.Execute | acl.AddFile), notToBob(acl.DeleteChild)}, toBob(0), false, cf.ErrAccess},
		{[]acl.Entry{toBob(acl.All &^ acl.Execute)}, toBob(acl.Delete), false, cf.ErrAccess},
	} {
		mode := cf.Mode(0o700)
		if c.sticky {
			mode |= cf.ModeSticky
		}
		dir := ann.create(cf.Root, fmt.Sprint(i), cf.Directory, mode)
		ann.do(listing(t, ann.create(dir, "f", cf.Regular, 0o600), c.file))
		ann.do(listing(t, dir, c.dir...))
		wantErr(t, fmt.Sprint("case ", i), bob.try(removal(dir, "f")), c.want)
	}
}

func TestAnExclusiveCreateGetsNoMoreThanItInherits(t *testing.T) {
	_, ann, bob, eve := people(t)
	dir := ann.create(cf.Root, "d", cf.Directory, 0o755)
	ann.do(listing(t, dir, acl.Entry{Who: acl.User, ID: bobsID, Flags: acl.FileInherit, Mask: acl.ReadData}))
	file := ann.do(&cf.Create{Dir: dir, Name: []byte("f"), Type: cf.Regular, IfExists: cf.ReuseIfVerified, Verifier: 7}).File.After.ID
	for _, step := range []struct {
		mode      cf.Mode
		bob, eve  cf.Rights
		afterThat cf.Mode
	}{{0o600, 0, 0, 0o644}, {0o640, cf.MayRead, 0, 0o644}, {0o644, cf.MayRead, cf.MayRead, 0}} {
		if mode := ann.attr(file).Mode; mode != step.mode || bob.rights(file)&cf.MayRead != step.bob || eve.rights(file)&cf.MayRead != step.eve {
			t.Errorf("mode %o, want %o; rights %#x and %#x", mode, step.mode, bob.rights(file), eve.rights(file))
		}
		ann.do(chmod(file, step.afterThat))
	}
}

func TestAnACLClearsSetGIDAsChmodDoes(t *testing.T) {
	root, ann, _, _ := people(t)
	dir := ann.create(cf.Root, "d", cf.Directory, 0o700)
	root.do(chown(dir, cf.SetGID, 99))
	root.do(chmod(dir, 0o3700))
	defaults, err := acl.FromPOSIX(&acl.POSIX{Owner: acl.RWX}, &acl.POSIX{Owner: acl.RWX})
	must(t, err)
	if mode := ann.do(&cf.SetAttr{File: dir, Attr: cf.NewAttr{Fields: cf.SetACL | cf.SetDefaultACL, ACL: defaults}}).File.After.Mode; mode != 0o3700 {
		t.Errorf("a default ACL left the mode %o", mode)
	}
	if mode := ann.do(listing(t, dir, toBob(acl.ReadData))).File.After.Mode; mode != 0o1740 {
		t.Errorf("an ACL left the mode %o", mode)
	}
}

func TestSymbolicLinksHaveNoACLAndBadOnesAreRefused(t *testing.T) {
	_, ann, _, _ := people(t)
	dir := ann.create(cf.Root, "d", cf.Directory, 0o755)
	ann.do(listing(t, dir, acl.Entry{Who: acl.Everyone, Flags: acl.FileInherit, Mask: acl.ReadData}))
	link := ann.do(&cf.Create{Dir: dir, Name: []byte("l"), Type: cf.Symlink, Target: []byte("x")}).File.After.ID
	if attr := ann.do(listing(t, link)).File.After; attr.Guard != 0 || attr.Mode != 0o777 {
		t.Errorf("the link has %+v", attr)
	}
	bad := cf.NewAttr{Fields: cf.SetACL, ACL: "\x00\x02\x0b"}
	wantErr(t, "setting", ann.try(&cf.SetAttr{File: dir, Attr: bad}), cf.ErrInvalid)
	wantErr(t, "creating", ann.try(&cf.Create{Dir: dir, Name: []byte("f"), Type: cf.Regular, Attr: bad}), cf.ErrInvalid)
}

// longListing takes blocks of its own, and differs from that of any other file.
func longListing(t *testing.T, file cf.FileID) *cf.SetAttr {
	entries := make([]acl.Entry, acl.MaxEntries-1)
	for i := range entries {
		entries[i] = acl.Entry{Who: acl.User, ID: 1<<30 + uint32(file.Inode)<<10 + uint32(i), Mask: acl.ReadData}
	}
	return listing(t, file, entries...)
}

func TestACLsLeaveRoomForDeletes(t *testing.T) {
	u := newRig(t, 48*mib).as(t, 0, 0)
	files := make([]cf.FileID, 600)
	for n := range files {
		files[n] = u.create(cf.Root, fmt.Sprint("f", n), cf.Regular, 0)
	}
	u.fillUp()
	u.do(listing(t, files[0], notToBob(acl.All))) // access can still be withdrawn
	var err error
	for n := 0; n < len(files) && err == nil; n++ {
		op := longListing(t, files[n])
		op.Attr.Fields |= cf.SetSize // which by itself counts as a delete
		err = u.try(op)
	}
	wantErr(t, "the long ACLs", err, cf.ErrNoSpace)
	u.do(removal(cf.Root, "big"))
}

func TestRootCanSalvageAndRemoveAFileWhoseACLIsDamaged(t *testing.T) {
	for _, isOpen := range []bool{false, true} {
		root, ann, bob, _ := people(t)
		r, file := root.rig, ann.fill("f", []byte("text"))
		op := longListing(t, file)
		ann.do(op)
		must(t, r.agg.Checkpoint())
		for _, at := range r.disk.Find(func(block []byte) bool { return bytes.Contains(block, []byte(op.Attr.ACL[5000:5032])) }) {
			r.disk.FlipBit(at, 30000)
		}
		must(t, r.powerCycle())

		_, readErr := bob.read(file, 0, 4)
		for _, err := range []error{
			readErr, bob.try(removal(cf.Root, "f")), r.Access(&bob.call, file, new(cf.Granted)),
			r.GetGuard(&root.call, file, new(cf.Guarded)), root.try(chmod(file, 0)),
		} {
			wantText(t, err, "wrong checksum")
		}
		must(t, r.Lookup(&root.call, cf.Root, []byte("f"), new(cf.Found)))
		if got, err := root.read(file, 0, 4); string(got) != "text" || root.rights(file)&cf.MayRead == 0 {
			t.Errorf("root read %q, %v", got, err)
		}
		if m := r.replica(member1).member(); isOpen {
			term, err := m.Lease()
			must(t, err)
			for _, change := range []cf.Change{&cf.Remove{Dir: cf.Root, Name: []byte("f"), Fate: cf.Fate{Term: term}}, &cf.FreeOrphan{File: file, Term: term}} {
				must(t, m.Change(cf.Command{Change: change}, new(cf.Outcome)))
			}
		} else {
			root.do(removal(cf.Root, "f"))
		}
		wantErr(t, "the removed file", r.GetAttr(&root.call, file, new(cf.Attr)), cf.ErrStale)
		must(t, r.powerCycle())
		must(t, r.check())
	}
}
