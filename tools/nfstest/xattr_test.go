package nfstest

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/sheafnas/sheaf/cf"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

func TestXattrsAreSetReadAndRemoved(t *testing.T) {
	n := startNode(t)
	c, root := n.mounted4(2)
	file := nc.PutFH(c.CreateFile(root, "f").Handle)
	attrs := c.OK(file, nc.GetAttr(v4.FATTR4_CHANGE, nc.AttrXattrSupport)).Attrs()
	same(t, "xattr_support", attrs[nc.AttrXattrSupport], any(true))
	change := attrs[v4.FATTR4_CHANGE]
	changes := func(op nc.Op) {
		t.Helper()
		reply := c.OK(file, op, nc.GetAttr(v4.FATTR4_CHANGE))
		info, after := nc.Res[v4.ChangeInfo4](reply), reply.Attrs()[v4.FATTR4_CHANGE]
		if !info.Atomic || info.Before != change || info.After != after || info.After <= info.Before {
			t.Errorf("%+v, between the changes %v and %v", info, change, after)
		}
		change = after
	}
	for name, size := range map[string]int{"a/b": 0, "..": 1, "\xff": 200, strings.Repeat("n", cf.MaxName): cf.MaxXattrValue} {
		value := bytes.Repeat([]byte{byte(size) + 1}, size)
		c.Expect(nc.ErrNoXattr, file, nc.GetXattr(name))
		c.Expect(nc.ErrNoXattr, file, nc.SetXattr(nc.XattrReplace, name, value))
		changes(nc.SetXattr(nc.XattrCreate, name, []byte("first")))
		c.Expect(v4.NFS4ERR_EXIST, file, nc.SetXattr(nc.XattrCreate, name, value))
		changes(nc.SetXattr(nc.XattrReplace, name, value))
		uncached := *c
		uncached.Cache = false
		same(t, "the value", string(nc.Res[nc.XattrValue](uncached.OK(file, nc.GetXattr(name))).Value), string(value))
		changes(nc.RemoveXattr(name))
		c.Expect(nc.ErrNoXattr, file, nc.RemoveXattr(name))
	}
}

func TestXattrRefusals(t *testing.T) {
	n := startNode(t)
	c, root := n.mounted4(2)
	dir, set := nc.PutFH(root), nc.SetXattr(nc.XattrEither, "a", nil)
	c.Expect(v4.NFS4ERR_NOFILEHANDLE, nc.GetXattr("a"))
	c.Expect(v4.NFS4ERR_INVAL, dir, nc.GetXattr(""))
	c.Expect(v4.NFS4ERR_INVAL, dir, nc.SetXattr(256, "a", nil))
	c.Expect(v4.NFS4ERR_NAMETOOLONG, dir, nc.RemoveXattr(strings.Repeat("n", cf.MaxName+1)))
	c.Expect(nc.ErrXattrTooBig, dir, nc.SetXattr(nc.XattrEither, "a", make([]byte, cf.MaxXattrValue+1)))
	c.Expect(v4.NFS4ERR_BADXDR, dir, nc.Operation(nc.OpSetXattr, 0, "a", 9))
	for _, at := range [][]byte{c.Walk("/"), c.Walk("/vol0/.snapshot")} {
		c.Expect(nc.ErrNoXattr, nc.PutFH(at), nc.GetXattr("a"))
		c.Expect(v4.NFS4ERR_ROFS, nc.PutFH(at), set)
		same(t, "eof", nc.Res[nc.XattrNames](c.OK(nc.PutFH(at), nc.ListXattrs(0, 16))).EOF, true)
	}
	older, _ := n.mounted4(1)
	older.Expect(v4.NFS4ERR_OP_ILLEGAL, dir, set)

	const mayRead, mayWrite, mayList uint32 = 0x40, 0x80, 0x100
	rights := func(who *nc.Client, at nc.Op) uint32 {
		return nc.Res[v4.Access4resok](who.OK(at, nc.Operation(v4.OP_ACCESS, mayRead|mayWrite|mayList))).Access
	}
	for mode, want := range map[int]uint32{0o700: mayList, 0o1777: mayRead | mayList, 0o776: mayRead | mayWrite | mayList} {
		at := nc.PutFH(c.OK(dir, nc.Mkdir(fmt.Sprint(mode), nc.Attrs{v4.FATTR4_MODE: mode}), set, nc.GetFH()).Handle())
		other := c.As(1000, 1000)
		same(t, "the rights", rights(other, at), want)
		same(t, "reading", other.Do(at, nc.GetXattr("a")).Status == v4.NFS4_OK, want&mayRead != 0)
		same(t, "writing", other.Do(at, set).Status == v4.NFS4_OK, want&mayWrite != 0)
	}
	n.changeVol0(func(v *vldb.Volume) {
		v.Exports = slices.Clone(v.Exports)
		v.Exports[0].ReadOnly = true
	})
	same(t, "the rights through a read-only export", rights(c, dir), mayRead|mayList)
	c.Expect(v4.NFS4ERR_ROFS, dir, set)
}

func TestXattrsAreListedInPagesWhileTheyAreRemoved(t *testing.T) {
	c, root := startNode(t).mounted4(2)
	dir := nc.PutFH(root)
	c.Expect(v4.NFS4ERR_TOOSMALL, dir, nc.ListXattrs(0, 15))
	var want, got []string
	for i := range 20 {
		want = append(want, fmt.Sprintf("name%03d", i))
		c.OK(dir, nc.SetXattr(nc.XattrEither, want[i], make([]byte, i%2*500)))
	}
	const empty, each = 16, 12
	c.Expect(v4.NFS4ERR_TOOSMALL, dir, nc.ListXattrs(0, empty+each-1))
	for page := new(nc.XattrNames); !page.EOF; got = append(got, page.Names...) {
		page = nc.Res[nc.XattrNames](c.OK(dir, nc.ListXattrs(page.Cookie, empty+3*each)))
		same(t, "names in a page", len(page.Names), min(3, len(want)-len(got)))
		c.OK(dir, nc.RemoveXattr(page.Names[len(page.Names)-1]))
	}
	same(t, "the names", fmt.Sprint(got), fmt.Sprint(want))
}

func TestSettingAnXattrRecallsAnothersDelegation(t *testing.T) {
	n := startNode(t)
	holder, root := n.mounted4(2)
	other, _ := n.mounted4(2)
	holder.CloseFile(holder.CreateFile(root, "f"))
	f := holder.OpenFile(root, nc.Opening{Name: "f", Access: v4.OPEN4_SHARE_ACCESS_READ | v4.OPEN4_SHARE_ACCESS_WANT_READ_DELEG})
	file, set := nc.PutFH(f.Handle), nc.SetXattr(nc.XattrCreate, "a", nil)
	other.Expect(v4.NFS4ERR_DELAY, file, set)
	recall := holder.Callbacks.Next()
	recall.Answer(v4.NFS4_OK)
	holder.OK(file, nc.DelegReturn(nc.Arg[v4.CbRecall4args](recall).Stateid))
	other.OK(file, set)
}
