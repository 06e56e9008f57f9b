package nfstest

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

// listAll reads a directory to its end, and checks that no reply is longer than was asked.
func listAll(c *nc.Client, dir []byte, maxCount uint32, attrs ...int) (all []nc.Entry) {
	c.T.Helper()
	frame := len(c.OK(nc.PutFH(dir)).Bytes) + 8
	for cookie := uint64(0); ; cookie = all[len(all)-1].Cookie {
		reply := c.OK(nc.PutFH(dir), nc.ReadDir(cookie, [8]byte{}, maxCount, attrs...))
		if size := len(reply.Bytes) - frame; size > int(maxCount) {
			c.T.Fatalf("%d bytes for a maxcount of %d", size, maxCount)
		}
		page := nc.Res[nc.Listing](reply)
		if all = append(all, page.Entries...); page.EOF {
			return all
		}
	}
}

func namesIn(c *nc.Client, path string) string {
	var names []string
	for _, entry := range listAll(c, c.Walk(path), 50) {
		names = append(names, entry.Name)
	}
	return strings.Join(names, " ")
}

func TestThePseudoRootFollowsTheExports(t *testing.T) {
	n := startNode(t)
	c := n.dial4(0)
	root := c.Walk("/")
	var last uint64
	expect := func(names string) {
		t.Helper()
		same(t, "the volumes", namesIn(c, "/"), names)
		change := c.OK(nc.PutFH(root), nc.GetAttr(v4.FATTR4_CHANGE)).Attrs()[v4.FATTR4_CHANGE].(uint64)
		if change <= last {
			t.Errorf("with %q the change attribute went from %d to %d", names, last, change)
		}
		last = change
	}
	commit := func(command vldb.Command) {
		t.Helper()
		_, err := n.Commit(command)
		must(t, err)
	}
	commit(&vldb.RenameVolume{Volume: 2, Name: "other"})
	expect("vol0 other")
	vol0, rules := c.Walk("/vol0"), n.Map().Volumes[0].Exports
	elsewhere := []vldb.ExportRule{rules[0]}
	elsewhere[0].Clients = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
	commit(&vldb.SetExports{Volume: 1, Seen: rules, Rules: elsewhere})
	expect("other")
	c.Expect(v4.NFS4ERR_NOENT, nc.PutRootFH(), nc.Lookup("vol0"))
	c.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(vol0))
	commit(&vldb.SetExports{Volume: 1, Seen: elsewhere, Rules: rules})
	n.restart()
	c = n.dial4(0)
	expect("vol0 other")
}

func TestVolumesAreMountedInThePseudoRoot(t *testing.T) {
	n := startNode(t)
	c := n.dial4(0)
	asked := []int{v4.FATTR4_TYPE, v4.FATTR4_FSID, v4.FATTR4_FILEHANDLE, v4.FATTR4_FILEID, v4.FATTR4_MODE, v4.FATTR4_MOUNTED_ON_FILEID}
	root := c.OK(nc.Operation(v4.OP_PUTPUBFH), nc.GetAttr(asked...)).Attrs()
	fsids, points := map[any]bool{root[v4.FATTR4_FSID]: true}, map[any]bool{root[v4.FATTR4_FILEID]: true}
	for _, entry := range listAll(c, c.Walk("/"), 999, asked...) {
		volume := c.Walk(entry.Name)
		attrs := c.OK(nc.PutFH(volume), nc.GetAttr(asked...)).Attrs()
		same(t, "the listed attributes", fmt.Sprint(nc.DecodeAttrs(t, entry.Attrs)), fmt.Sprint(attrs))
		same(t, "the handle of MOUNT", string(n.mounted().mustMount("/"+entry.Name).Data), string(volume))
		same(t, "the parent", string(c.OK(nc.PutFH(volume), nc.Operation(v4.OP_LOOKUPP), nc.GetFH()).Handle()), string(c.Walk("/")))
		fsids[attrs[v4.FATTR4_FSID]], points[attrs[v4.FATTR4_MOUNTED_ON_FILEID]] = true, true
	}
	same(t, "file systems", len(fsids), 3)
	same(t, "fileids in the pseudo root", len(points), 3)
}

func TestSnapshotsAreTheSameInBothVersions(t *testing.T) {
	n := startNode(t)
	old, c := n.mounted(), n.dial4(0)
	old.create(old.root, "f", 0o644)
	n.snapshot("s1")
	n.snapshot("s2")
	same(t, "the root", namesIn(c, "/vol0"), "f")
	same(t, "the snapshots", namesIn(c, "/vol0/.snapshot"), "s1 s2")
	for _, path := range []string{".snapshot", ".snapshot/s1", ".snapshot/s2/f"} {
		handle := c.Walk("/vol0/" + path)
		attrs, want := c.OK(nc.PutFH(handle), nc.GetAttr(v4.FATTR4_FILEID, v4.FATTR4_MOUNTED_ON_FILEID)).Attrs(), old.stat(old.walk(path))
		same(t, "the fileid of "+path, attrs[v4.FATTR4_FILEID], any(want.Fileid))
		same(t, "where it is mounted", attrs[v4.FATTR4_MOUNTED_ON_FILEID], any(want.Fileid))
		c.Expect(v4.NFS4ERR_ROFS, nc.PutFH(handle), nc.SetAttr(noStateid, nc.Attrs{v4.FATTR4_MODE: 0}))
	}
	up := nc.Operation(v4.OP_LOOKUPP)
	same(t, "the way back", string(c.OK(nc.PutFH(c.Walk("/vol0/.snapshot/s1")), up, up, nc.GetFH()).Handle()), string(old.root.Data))
}

func TestListingsShareCookiesAndKeepToMaxcount(t *testing.T) {
	n := startNode(t)
	old, c := n.mounted(), n.dial4(0)
	dir := old.mkdir(old.root, "d", 0o744)
	const files = 150
	for i := range files {
		old.create(dir, fmt.Sprint(strings.Repeat("x", i), i), 0o644)
	}
	var want []string
	for entry := ok[v3.Readdir3res_NFS3_OK](old, &v3.Readdir3args{Dir: dir, Count: 1 << 16}).Resok.Reply.Entries; entry != nil; entry = entry.Nextentry {
		if entry.Cookie > 2 {
			want = append(want, fmt.Sprint(entry.Name, entry.Cookie, entry.Fileid))
		}
	}
	same(t, "files", len(want), files)
	for _, maxCount := range []uint32{220, 223, 1000, 9000, 1 << 30} {
		var got []string
		for _, entry := range listAll(c, dir.Data, maxCount, v4.FATTR4_FILEID, v4.FATTR4_SIZE) {
			got = append(got, fmt.Sprint(entry.Name, entry.Cookie, nc.DecodeAttrs(t, entry.Attrs)[v4.FATTR4_FILEID]))
		}
		same(t, fmt.Sprint("the listing in pieces of ", maxCount), fmt.Sprint(got), fmt.Sprint(want))
	}
	for _, maxCount := range []uint32{0, 15, 30} {
		c.Expect(v4.NFS4ERR_TOOSMALL, nc.PutFH(dir.Data), nc.ReadDir(0, [8]byte{}, maxCount))
	}

	// One who may read the directory but not search it gets names, and no handles.
	user := c.As(1000, 1000)
	user.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(dir.Data), nc.ReadDir(0, [8]byte{}, 999, v4.FATTR4_FILEHANDLE))
	entries := listAll(user, dir.Data, 9000, v4.FATTR4_FILEHANDLE, v4.FATTR4_RDATTR_ERROR)
	same(t, "names", len(entries), files)
	same(t, "attributes", fmt.Sprint(nc.DecodeAttrs(t, entries[0].Attrs)), fmt.Sprint(nc.Attrs{v4.FATTR4_RDATTR_ERROR: uint32(v4.NFS4ERR_ACCESS)}))
}
