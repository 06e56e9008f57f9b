package nfstest

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/mount"
	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// snapshot does for vol0 what the VOD would.
func (n *node) snapshot(name string) {
	n.t.Helper()
	id, era := n.Map().Cluster.LastSnapshot+1, n.Map().Volumes[0].Restored.Era
	_, err := n.storage.Load().TakeSnapshot(n.t.Context(), cf.SnapshotOrder{ID: id, Volumes: []cf.VolumeEra{{Volume: 1, Era: era}}})
	must(n.t, err)
	n.changeSnapshots(func(all []*vldb.Snapshot) []*vldb.Snapshot { return append(all, &vldb.Snapshot{ID: id, Name: name}) })
	n.changeMap(func(m *vldb.Map) { m.Cluster.LastSnapshot = id })
}

func (n *node) changeSnapshots(change func([]*vldb.Snapshot) []*vldb.Snapshot) {
	n.changeVol0(func(v *vldb.Volume) {
		v.Snapshots = change(slices.Clone(v.Snapshots))
		v.SnapshotsChanged++
	})
}

func (n *node) deleteSnapshot(name string) {
	n.changeSnapshots(func(all []*vldb.Snapshot) []*vldb.Snapshot {
		return slices.DeleteFunc(all, func(s *vldb.Snapshot) bool { return s.Name == name })
	})
}

func (n *node) restore(name string) {
	n.t.Helper()
	n.changeVol0(func(v *vldb.Volume) {
		v.Restored = vldb.Restore{Era: v.Restored.Era + 1, Snapshot: v.SnapshotNamed(name).ID}
	})
	must(n.t, n.storage.Load().AwaitMember(n.t.Context(), cf.MemberGoal{Member: cf.MemberOf(1, 0), Era: n.Map().Volumes[0].Restored.Era}))
}

// walk looks up each name of a path, and checks that LOOKUP and GETATTR agree.
func (c *client) walk(path string) v3.NfsFh3 {
	c.t.Helper()
	at := c.root
	for name := range strings.SplitSeq(path, "/") {
		found := ok[v3.Lookup3res_NFS3_OK](c, &v3.Lookup3args{What: in(at, name)}).Resok
		same(c.t, "the directory of "+name, attrsOf(found.DirAttributes), c.stat(at))
		same(c.t, "the attributes of "+name, attrsOf(found.ObjAttributes), c.stat(found.Object))
		at = found.Object
	}
	return at
}

func (c *client) names(path string) string {
	c.t.Helper()
	var names []string
	for _, entry := range c.list(c.walk(path), 4096, true)[2:] {
		names = append(names, entry.name)
	}
	return strings.Join(names, " ")
}

// withSnapshot has a/b and a/f, which has changed since s1.
func withSnapshot(t *testing.T) (*node, *client) {
	n := startNode(t)
	c := n.mounted()
	a := c.mkdir(c.root, "a", 0o755)
	c.mkdir(a, "b", 0o755)
	f := c.create(a, "f", 0o666)
	c.write(f, 0, []byte("old"))
	n.snapshot("s1")
	c.write(f, 0, []byte("new"))
	return n, c
}

func TestEachWayIntoASnapshotLeadsBack(t *testing.T) {
	n, c := withSnapshot(t)
	for path, want := range map[string]string{
		".snapshot/..": ".", ".snapshot/.": ".snapshot", ".snapshot/s1/..": ".snapshot", ".snapshot/s1/a/..": ".snapshot/s1",
		"a/.snapshot/s1/..": "a/.snapshot", "a/.snapshot/s1/b/../../..": "a", "a/.snapshot/s1/.": "a/.snapshot/s1",
		"a/.snapshot/s1/f": ".snapshot/s1/a/f",
	} {
		same(t, path, string(c.walk(path).Data), string(c.walk(want).Data))
	}
	handles := map[string]string{}
	for _, path := range []string{"a", "a/b", ".snapshot", "a/.snapshot", ".snapshot/s1", "a/.snapshot/s1", ".snapshot/s1/a", "a/.snapshot/s1/b", ".snapshot/s1/a/b"} {
		dir := c.walk(path)
		if other, taken := handles[string(dir.Data)]; taken || len(dir.Data) > 56 {
			t.Errorf("%s has a handle of %d bytes, which is that of %q", path, len(dir.Data), other)
		}
		handles[string(dir.Data)] = path
		same(t, "mounting "+path, string(c.mustMount("/vol0/"+path).Data), string(dir.Data))

		plain := c.list(dir, 4096, false)
		same(t, "both listings of "+path, slices.Equal(plain, c.list(dir, 4096, true)), true)
		entries := ok[v3.Readdirplus3res_NFS3_OK](c, &v3.Readdirplus3args{Dir: dir, Maxcount: 4096}).Resok.Reply.Entries
		for e := entries; e != nil; e = e.Nextentry {
			found := c.walk(path + "/" + e.Name)
			same(t, "the listed handle of "+path+"/"+e.Name, string(handleOf(e.NameHandle).Data), string(found.Data))
			same(t, "the listed attributes of "+path+"/"+e.Name, attrsOf(e.NameAttributes), c.stat(found))
		}
	}
	for _, path := range []string{"/vol0/.snapshot/s2", "/vol0/.snapshot/s1/.snapshot"} {
		same(t, path, c.mount(path).GetFhsStatus(), mount.MNT3ERR_NOENT)
	}
	c.expect(v3.NFS3ERR_NOTDIR, &v3.Lookup3args{What: in(c.walk("a/f"), ".snapshot")})
	c.expect(v3.NFS3ERR_NAMETOOLONG, &v3.Lookup3args{What: in(c.walk(".snapshot"), strings.Repeat("n", 256))})
	c.expect(v3.NFS3ERR_ISDIR, &v3.Read3args{File: c.walk(".snapshot"), Count: 1})
	c.expect(v3.NFS3ERR_INVAL, &v3.Readlink3args{Symlink: c.walk(".snapshot")})
	same(t, "the root's names", c.names("."), "a")

	old, list := c.walk("a/.snapshot/s1/f"), c.walk("a/.snapshot")
	before := c.stat(list)
	n.restart()
	c = n.mounted()
	same(t, "the old file after a restart", string(c.read(old, 0, 9).Data), "old")
	same(t, ".snapshot after a restart", c.stat(list), before)
}

func TestEveryByteOfASnapshotHandleIsTagged(t *testing.T) {
	_, c := withSnapshot(t)
	for _, path := range []string{".snapshot", ".snapshot/s1/a"} {
		handle := c.walk(path).Data
		for i := 4; i < len(handle); i++ {
			forged := slices.Clone(handle)
			forged[i] ^= 1
			c.expect(v3.NFS3ERR_STALE, &v3.Getattr3args{Object: v3.NfsFh3{Data: forged}})
		}
		c.expect(v3.NFS3ERR_STALE, &v3.Getattr3args{Object: v3.NfsFh3{Data: handle[:len(c.root.Data)]}})
	}
}

func TestNothingChangesInASnapshot(t *testing.T) {
	_, c := withSnapshot(t)
	a, f, list, top, old := c.walk("a"), c.walk("a/f"), c.walk("a/.snapshot"), c.walk("a/.snapshot/s1"), c.walk("a/.snapshot/s1/f")
	for _, args := range slices.Concat(changes(top, old), changes(list, list)) {
		c.expect(v3.NFS3ERR_ROFS, args)
	}
	const read, lookup = 1, 2
	for handle, want := range map[*v3.NfsFh3]uint32{&list: read | lookup, &top: read | lookup, &old: read} {
		same(t, "rights", c.access(*handle, 63), want)
	}
	for want, calls := range map[v3.Nfsstat3][]io.WriterTo{
		v3.NFS3ERR_XDEV: {
			&v3.Link3args{File: old, Link: in(a, "x")},
			&v3.Rename3args{From: in(top, "f"), To: in(a, "x")},
			&v3.Rename3args{From: in(a, "f"), To: in(top, "x")},
			&v3.Rename3args{From: in(list, "s1"), To: in(a, "x")},
		},
		v3.NFS3ERR_ROFS: {
			&v3.Link3args{File: f, Link: in(top, "x")},
			&v3.Rmdir3args{Object: in(list, "s1")},
			&v3.Rmdir3args{Object: in(a, ".snapshot")},
			&v3.Remove3args{Object: in(a, ".snapshot")},
			&v3.Rename3args{From: in(a, "b"), To: in(a, ".snapshot")},
			&v3.Rename3args{From: in(a, ".snapshot"), To: in(a, "x")},
		},
		v3.NFS3ERR_EXIST: {
			createArgs(a, ".snapshot", 0o644),
			&v3.Create3args{Where: in(a, ".snapshot"), How: &v3.Createhow3_UNCHECKED{ObjAttributes: noAttrs()}},
			&v3.Mkdir3args{Where: in(a, ".snapshot"), Attributes: noAttrs()},
			&v3.Symlink3args{Where: in(a, ".snapshot"), Symlink: v3.Symlinkdata3{SymlinkAttributes: noAttrs(), SymlinkData: "f"}},
			&v3.Link3args{File: f, Link: in(a, ".snapshot")},
		},
		v3.NFS3ERR_NOTDIR: {createArgs(f, ".snapshot", 0o644)},
	} {
		for _, args := range calls {
			c.expect(want, args)
		}
	}
	same(t, "the names", len(strings.Fields(c.names("a"))), 2)
	same(t, "the old file", string(c.read(old, 0, 9).Data), "old")
	same(t, "the live file", string(c.read(f, 0, 9).Data), "new")
}

func TestPermissionsInASnapshotAreThoseOfItsTime(t *testing.T) {
	n, c := withSnapshot(t)
	user, a := c.as(1, 1), c.walk("a")
	c.expect(v3.NFS3_OK, setArgs(c.walk("a/f"), withMode(0o600)))
	n.snapshot("s2")
	c.expect(v3.NFS3_OK, setArgs(c.walk("a/f"), withMode(0o644)))
	user.read(user.walk("a/.snapshot/s1/f"), 0, 9)
	user.expect(v3.NFS3ERR_ACCES, &v3.Read3args{File: user.walk("a/.snapshot/s2/f"), Count: 9})
	c.expect(v3.NFS3_OK, setArgs(a, withMode(0o744)))
	user.expect(v3.NFS3ERR_ACCES, &v3.Lookup3args{What: in(a, ".snapshot")})
	same(t, "a mount without search permission", user.mount("/vol0/a/.snapshot/s1").GetFhsStatus(), mount.MNT3ERR_ACCES)

	list, top, secret := c.walk(".snapshot"), c.walk("a/.snapshot/s2"), c.walk("a/.snapshot/s2/f")
	n.changeVol0(func(v *vldb.Volume) { v.Exports[0].Squash = vldb.SquashAll })
	c.expect(v3.NFS3ERR_ACCES, &v3.Read3args{File: secret, Count: 9})
	n.changeVol0(func(v *vldb.Volume) { v.Exports[0].Clients = []netip.Prefix{netip.MustParsePrefix("127.0.0.9/32")} })
	for _, args := range slices.Concat(everyProcedure(top, secret), everyProcedure(list, list)) {
		c.expect(v3.NFS3ERR_ACCES, args)
	}
}

func TestHandlesFollowRenameAndDeleteOfASnapshot(t *testing.T) {
	n, c := withSnapshot(t)
	list, top, old := c.walk("a/.snapshot"), c.walk("a/.snapshot/s1"), c.walk("a/.snapshot/s1/f")
	seen := c.stat(list)
	changed := func(want bool) {
		t.Helper()
		now := c.stat(list)
		same(t, "the times of .snapshot changed", now.Mtime != seen.Mtime && now.Ctime != seen.Ctime, want)
		seen = now
	}
	c.create(c.walk("a"), "g", 0o644)
	changed(false)
	n.changeSnapshots(func(all []*vldb.Snapshot) []*vldb.Snapshot { return []*vldb.Snapshot{{ID: all[0].ID, Name: "first"}} })
	changed(true)
	same(t, "the handle under a new name", string(c.walk("a/.snapshot/first").Data), string(top.Data))
	c.expect(v3.NFS3ERR_NOENT, &v3.Lookup3args{What: in(list, "s1")})

	n.deleteSnapshot("first")
	n.snapshot("first")
	changed(true)
	for _, args := range everyProcedure(top, old) {
		c.expect(v3.NFS3ERR_STALE, args)
	}

	listOfB, topOfB := c.walk("a/b/.snapshot"), c.walk("a/b/.snapshot/first")
	c.expect(v3.NFS3_OK, &v3.Rmdir3args{Object: in(c.walk("a"), "b")})
	c.expect(v3.NFS3ERR_STALE, &v3.Readdir3args{Dir: listOfB, Count: 4096})
	c.stat(topOfB)
}

func TestSnapshotsAreListedWhereTheDirectoryExists(t *testing.T) {
	n, c := withSnapshot(t)
	c.mkdir(c.root, "young", 0o755)
	same(t, "before its first snapshot", c.names("young/.snapshot"), "")
	c.expect(v3.NFS3ERR_NOENT, &v3.Lookup3args{What: in(c.walk("young/.snapshot"), "s1")})
	n.snapshot("s2")
	c.expect(v3.NFS3_OK, &v3.Rmdir3args{Object: in(c.root, "young")})
	c.mkdir(c.root, "young", 0o755) // another directory, with the same name and inode
	n.snapshot("s3")
	same(t, "its successor", c.names("young/.snapshot"), "s3")
	n.restore("s2")
	n.snapshot("s4")
	same(t, "after it came back", c.names("young/.snapshot"), "s2 s4")
	c.expect(v3.NFS3_OK, &v3.Rename3args{From: in(c.root, "young"), To: in(c.walk("a"), "moved")})
	same(t, "after it moved", c.names("a/moved/.snapshot"), "s2 s4")
	same(t, "the root", c.names(".snapshot"), "s1 s2 s3 s4")

	ids := map[uint64]bool{}
	for _, path := range []string{"a", "a/.snapshot", ".snapshot", "a/.snapshot/s1", "a/.snapshot/s2", "a/f", "a/.snapshot/s1/f", "a/.snapshot/s2/f"} {
		id := c.stat(c.walk(path)).Fileid
		same(t, fmt.Sprint("the id of ", path, " is taken"), ids[id], false)
		ids[id] = true
	}
}

func TestListingSnapshotsWhileTheyComeAndGo(t *testing.T) {
	n, c := withSnapshot(t)
	for _, name := range []string{"s2", "s3", "s4"} {
		n.snapshot(name)
	}
	list := c.walk(".snapshot")
	for plus, smallest := range map[bool]uint32{false: 136, true: 280} {
		for count := range uint32(300) {
			entries, _, status := c.page(list, 2, count, plus)
			if fits := count >= smallest; fits != (len(entries) > 0) || !fits && status != v3.NFS3ERR_TOOSMALL {
				t.Fatalf("count %d, plus %v: %d entries, status %d", count, plus, len(entries), status)
			}
		}
		if entries, eof, _ := c.page(list, 1<<64-1, 4096, plus); len(entries) > 0 || !eof {
			t.Errorf("after the highest cookie came %v", entries)
		}
	}
	var names []string
	for after, eof := uint64(2), false; !eof; {
		var entries []listed
		entries, eof, _ = c.page(list, after, 136, false)
		names, after = append(names, entries[0].name), entries[0].cookie
		if n.deleteSnapshot(entries[0].name); len(names) == 1 {
			n.deleteSnapshot("s3")
			n.snapshot("s5")
		}
	}
	same(t, "listed", strings.Join(names, " "), "s1 s2 s4 s5")
}
