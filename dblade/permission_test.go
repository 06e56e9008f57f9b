package dblade

import (
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
)

const staff = 50

// people are root, two users who share a group, and an outsider.
func people(t *testing.T) (root, ann, bob, eve *user) {
	r := newRig(t, 256*mib)
	return r.as(t, 0, 0), r.as(t, 1, 1, staff), r.as(t, 2, 2, 7, staff), r.as(t, 3, 3)
}

func chmod(file cf.FileID, mode cf.Mode) *cf.SetAttr {
	return &cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: mode}}
}

func chown(file cf.FileID, fields cf.Fields, id uint32) *cf.SetAttr {
	return &cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: fields, UID: id, GID: id}}
}

func renaming(dir cf.FileID, name string, toDir cf.FileID, toName string) *cf.Rename {
	return &cf.Rename{Dir: dir, Name: []byte(name), ToDir: toDir, ToName: []byte(toName)}
}

func TestAccessToAFile(t *testing.T) {
	root, ann, bob, eve := people(t)
	file := ann.fill("f", []byte("x"))
	ann.do(chown(file, cf.SetGID, staff))
	const change = cf.MayModify | cf.MayExtend
	for _, c := range []struct {
		who         *user
		mode        cf.Mode
		rights      cf.Rights
		read, write error
	}{
		{ann, 0o077, 0, nil, nil}, // the owner may have opened it earlier
		{ann, 0o700, cf.MayRead | change | cf.MayExecute, nil, nil},
		{bob, 0o707, 0, cf.ErrAccess, cf.ErrAccess},
		{bob, 0o020, change, cf.ErrAccess, nil},
		{eve, 0o774, cf.MayRead, nil, cf.ErrAccess},
		{eve, 0o001, cf.MayExecute, nil, cf.ErrAccess},
		{root, 0, cf.MayRead | change, nil, nil},
		{root, 0o010, cf.MayRead | change | cf.MayExecute, nil, nil},
	} {
		ann.do(chmod(file, c.mode))
		var granted cf.Granted
		must(t, c.who.rig.Access(&c.who.call, file, &granted))
		_, read := c.who.read(file, 0, 1)
		write := c.who.try(&cf.Write{File: file, Data: []byte("y")})
		if granted.Rights&^xattrRights != c.rights || cf.StatusOf(read) != cf.StatusOf(c.read) || cf.StatusOf(write) != cf.StatusOf(c.write) {
			t.Errorf("uid %d, mode %03o: rights %#x, read %v, write %v", c.who.call.Caller.UID, c.mode, granted.Rights, read, write)
		}
	}
}

func TestRefusals(t *testing.T) {
	root, ann, bob, eve := people(t)
	shut, sticky := ann.create(cf.Root, "shut", cf.Directory, 0o700), root.create(cf.Root, "tmp", cf.Directory, 0o1777)
	open := ann.create(cf.Root, "open", cf.Directory, 0o755)
	file, inner := ann.create(sticky, "f", cf.Regular, 0o666), ann.create(open, "inner", cf.Directory, 0o755)
	bob.create(sticky, "mine", cf.Regular, 0o666)
	times := func(fields cf.Fields) *cf.SetAttr { return &cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: fields}} }
	for _, c := range []struct {
		what   string
		who    *user
		change cf.Change
		want   error
	}{
		{"create without search", bob, creation(shut, "x", cf.Regular, 0), cf.ErrAccess},
		{"create without write", bob, creation(open, "x", cf.Regular, 0), cf.ErrAccess},
		{"an existing name comes before write", bob, creation(open, "inner", cf.Directory, 0), cf.ErrExists},
		{"link without write", bob, &cf.Link{File: file, Dir: open, Name: []byte("x")}, cf.ErrAccess},
		{"link to a directory", root, &cf.Link{File: open, Dir: sticky, Name: []byte("x")}, cf.ErrNotOwner},
		{"a device", ann, creation(sticky, "x", cf.CharDevice, 0), cf.ErrNotOwner},
		{"an unknown type", root, creation(sticky, "x", 9, 0), cf.ErrBadType},
		{"an empty link target", root, creation(sticky, "x", cf.Symlink, 0), cf.ErrInvalid},
		{"create in a file", root, creation(file, "x", cf.Regular, 0), cf.ErrNotDir},
		{"create ..", root, creation(open, "..", cf.Directory, 0), cf.ErrExists},
		{"a slash", root, creation(open, "a/b", cf.Regular, 0), cf.ErrAccess},
		{"a long name", root, creation(open, strings.Repeat("n", 256), cf.Regular, 0), cf.ErrNameTooLong},
		{"rmdir .", root, &cf.Remove{Dir: inner, Name: []byte("."), Directory: true}, cf.ErrInvalid},
		{"sticky remove", bob, removal(sticky, "f"), cf.ErrNotOwner},
		{"sticky rename", bob, renaming(sticky, "f", sticky, "g"), cf.ErrNotOwner},
		{"sticky replace", bob, renaming(sticky, "mine", sticky, "f"), cf.ErrNotOwner},
		{"moving another's directory", bob, renaming(cf.Root, "open", sticky, "x"), cf.ErrAccess},
		{"moving a directory below itself", ann, renaming(cf.Root, "open", inner, "x"), cf.ErrInvalid},
		{"chmod of another's", bob, chmod(file, 0), cf.ErrNotOwner},
		{"giving a file away", ann, chown(file, cf.SetUID, 2), cf.ErrNotOwner},
		{"chgrp to a strange group", ann, chown(file, cf.SetGID, 7), cf.ErrNotOwner},
		{"chgrp of another's", bob, chown(file, cf.SetGID, staff), cf.ErrNotOwner},
		{"setting another's times", eve, times(cf.SetMtime), cf.ErrNotOwner},
		{"touching what one may write", eve, times(cf.SetMtimeNow | cf.SetAtimeNow), nil},
		{"touching what one may not", eve, &cf.SetAttr{File: open, Attr: cf.NewAttr{Fields: cf.SetMtimeNow}}, cf.ErrAccess},
		{"truncating a directory", root, &cf.SetAttr{File: open, Attr: cf.NewAttr{Fields: cf.SetSize}}, cf.ErrIsDir},
		{"a guard", root, &cf.SetAttr{File: file, Guarded: true}, cf.ErrGuardFailed},
		{"the last byte", root, &cf.Write{File: file, Offset: cf.MaxFileSize - 1, Data: []byte("x")}, nil},
		{"past the last byte", root, &cf.Write{File: file, Offset: cf.MaxFileSize, Data: []byte("x")}, cf.ErrTooBig},
		{"a private inode", root, &cf.Write{File: cf.FileID{Inode: 1 << 63}, Data: []byte("x")}, cf.ErrStale},
		{"inode zero", root, chmod(cf.FileID{}, 0), cf.ErrStale},
		{"sticky remove by the owner", ann, removal(sticky, "f"), nil},
	} {
		wantErr(t, c.what, c.who.try(c.change), c.want)
	}
	wantErr(t, "lookup without search", bob.rig.Lookup(&bob.call, shut, []byte("x"), new(cf.Found)), cf.ErrAccess)
	wantErr(t, "list without read", bob.rig.ReadDir(&bob.call, shut, cf.Page{}, new(cf.Listing)), cf.ErrAccess)
	must(t, root.rig.check())
}

func TestSetuidAndSetgid(t *testing.T) {
	root, ann, bob, eve := people(t)
	file := ann.fill("f", []byte("x"))
	write, truncate := &cf.Write{File: file, Data: []byte("y")}, &cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: cf.SetSize}}
	for i, c := range []struct {
		who           *user
		change        cf.Change
		before, after cf.Mode
	}{
		{ann, write, 0o6777, 0o777},
		{bob, truncate, 0o6777, 0o777},
		{root, write, 0o6777, 0o6777},
		{bob, write, 0o6767, 0o2767},
		{eve, write, 0o6767, 0o767},
		{ann, &cf.Write{File: file}, 0o6777, 0o6777},
		{root, chown(file, cf.SetUID, 1), 0o6777, 0o777},
		{ann, chmod(file, 0o2755), 0, 0o2755},
	} {
		root.do(chown(file, cf.SetGID, staff))
		root.do(chmod(file, c.before))
		if got := c.who.do(c.change).File.After.Mode; got != c.after {
			t.Errorf("case %d: the mode is %o, want %o", i, got, c.after)
		}
	}

	shared := root.create(cf.Root, "shared", cf.Directory, 0o2777)
	root.do(chown(shared, cf.SetGID, staff))
	for i, c := range []struct {
		who         *user
		kind        cf.FileType
		asked, gets cf.Mode
	}{
		{eve, cf.Directory, 0o755, 0o2755},
		{eve, cf.Regular, 0o2755, 0o755},
		{bob, cf.Regular, 0o2755, 0o2755},
	} {
		got := c.who.attr(c.who.create(shared, string(rune('a'+i)), c.kind, c.asked))
		if got.GID != staff || got.Mode != c.gets {
			t.Errorf("new file %d has group %d and mode %o, want %d and %o", i, got.GID, got.Mode, staff, c.gets)
		}
	}
}
