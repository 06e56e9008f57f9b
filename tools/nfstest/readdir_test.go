package nfstest

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
)

type listed struct {
	name           string
	fileID, cookie uint64
}

// page asks for count bytes after a cookie, and checks that no more come.
func (c *client) page(dir v3.NfsFh3, after uint64, count uint32, plus bool) (entries []listed, eof bool, status v3.Nfsstat3) {
	c.t.Helper()
	var res result
	if plus {
		res = c.nfs(&v3.Readdirplus3args{Dir: dir, Cookie: after, Cookieverf: [8]byte{9}, Dircount: count, Maxcount: count})
	} else {
		res = c.nfs(&v3.Readdir3args{Dir: dir, Cookie: after, Cookieverf: [8]byte{9}, Count: count})
	}
	size := 0
	switch res := res.(type) {
	case *v3.Readdir3res_NFS3_OK:
		size, eof = res.GetEncodedSizeBytes(), res.Resok.Reply.Eof
		for e := res.Resok.Reply.Entries; e != nil; e = e.Nextentry {
			entries = append(entries, listed{e.Name, e.Fileid, e.Cookie})
		}
	case *v3.Readdirplus3res_NFS3_OK:
		size, eof = res.GetEncodedSizeBytes(), res.Resok.Reply.Eof
		for e := res.Resok.Reply.Entries; e != nil; e = e.Nextentry {
			entries = append(entries, listed{e.Name, attrsOf(e.NameAttributes).Fileid, e.Cookie})
		}
	}
	if int64(size) > int64(count) || size > 0 && len(entries) == 0 && !eof {
		c.t.Fatalf("asked for %d bytes, and got %d with %d entries", count, size, len(entries))
	}
	return entries, eof, res.GetStatus()
}

func (c *client) list(dir v3.NfsFh3, count uint32, plus bool) []listed {
	c.t.Helper()
	var all []listed
	for after := uint64(0); ; after = all[len(all)-1].cookie {
		entries, eof, status := c.page(dir, after, count, plus)
		if status != v3.NFS3_OK {
			c.t.Fatalf("listing by %d bytes: %s", count, v3.Nfsstat3_name[status])
		}
		if all = append(all, entries...); eof {
			return all
		}
	}
}

func TestListingIsTheSameAtEveryCount(t *testing.T) {
	c := startNode(t).mounted()
	names := []string{".", ".."}
	for i := range 600 {
		names = append(names, fmt.Sprintf("%03d%s", i, strings.Repeat("x", i%7*i%253)))
		c.create(c.root, names[len(names)-1], 0o644)
	}
	want := c.list(c.root, math.MaxUint32, false)
	var got []string
	for _, entry := range want {
		got = append(got, entry.name)
	}
	if slices.Sort(got); !slices.Equal(got, names) {
		t.Fatalf("listed %d names of %d, or other ones", len(got), len(names))
	}
	for _, plus := range []bool{false, true} {
		for _, count := range []uint32{524, 1001, 3688, 4096, 32768, 1 << 20} {
			same(t, fmt.Sprint("same entries by ", count, " bytes, plus ", plus), slices.Equal(c.list(c.root, count, plus), want), true)
		}
		if entries, _, _ := c.page(c.root, 0, 64<<10, plus); len(entries) < 200 {
			t.Errorf("64 KiB held only %d entries", len(entries))
		}
	}
}

func TestTinyCounts(t *testing.T) {
	c := startNode(t).mounted()
	for plus, smallest := range map[bool]uint32{false: 136, true: 272} {
		for count := range uint32(300) {
			entries, _, status := c.page(c.root, 0, count, plus)
			if fits := count >= smallest; fits != (len(entries) > 0) || !fits && status != v3.NFS3ERR_TOOSMALL {
				t.Fatalf("count %d, plus %v: %d entries, status %d", count, plus, len(entries), status)
			}
			c.page(c.root, 2, count, plus) // an empty reply must fit too
		}
	}
	one := ok[v3.Readdirplus3res_NFS3_OK](c, &v3.Readdirplus3args{Dir: c.root, Dircount: 1, Maxcount: 4096}).Resok.Reply
	if one.Entries == nil || one.Entries.Nextentry != nil || one.Eof {
		t.Errorf("a dircount of 1 gave %+v", one)
	}
}

func TestReadDirPlusGivesHandlesOnlyToThoseWhoMaySearch(t *testing.T) {
	c := startNode(t).mounted()
	dir := c.mkdir(c.root, "dir", 0o744)
	file := c.create(dir, "f", 0o644)
	entry := func(c *client) *v3.Entryplus3 {
		return ok[v3.Readdirplus3res_NFS3_OK](c, &v3.Readdirplus3args{Dir: dir, Cookie: 2, Maxcount: 4096}).Resok.Reply.Entries
	}
	same(t, "the owner's handle", string(handleOf(entry(c).NameHandle).Data), string(file.Data))
	if e := entry(c.as(1, 1)); e.Name != "f" || e.NameHandle.GetHandleFollows() || e.NameAttributes.GetAttributesFollow() {
		t.Errorf("a stranger got %+v", e)
	}
	c.expect(v3.NFS3ERR_NOTDIR, &v3.Readdir3args{Dir: file, Count: 4096})
}
