package nfstest

import (
	"fmt"
	"slices"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

func sizeOf4(c *nc.Client, file []byte) uint64 {
	c.T.Helper()
	return c.OK(nc.PutFH(file), nc.GetAttr(v4.FATTR4_SIZE)).Attrs()[v4.FATTR4_SIZE].(uint64)
}

func TestShareReservations(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.undelegated4(minor)
		other, _ := n.undelegated4(minor)
		plain := c.CreateFile(root, "f")
		c.OK(nc.PutFH(plain.Handle), nc.Write(plain.Stateid, 0, []byte("kept")))
		denying := nc.Opening{Name: "f", Access: forReading, Deny: forWriting}
		for _, who := range []*nc.Client{c, other} {
			same(t, "denying what is open", tryOpen(who, root, denying), v4.NFS4ERR_SHARE_DENIED)
		}
		c.CloseFile(plain)

		f := c.OpenFile(root, nc.Opening{Name: "f", Access: forReading})
		denying.Owner, denying.Seqid = f.Owner, f.Seqid
		f = c.OpenFile(root, denying)
		truncating := nc.Opening{Name: "f", Access: forWriting, Create: &v4.Createhow4_UNCHECKED4{Createattrs: nc.Attrs{v4.FATTR4_SIZE: uint64(0)}.Fattr()}}
		for _, who := range []*nc.Client{c, other} {
			same(t, "opening what is denied", tryOpen(who, root, truncating), v4.NFS4ERR_SHARE_DENIED)
			who.Expect(v4.NFS4ERR_LOCKED, nc.PutFH(f.Handle), nc.Write(v4.Stateid4{}, 0, []byte("x")))
		}
		same(t, "the size after refused truncations", sizeOf4(c, f.Handle), 4)

		c.Expect(v4.NFS4ERR_INVAL, nc.PutFH(f.Handle), nc.Operation(v4.OP_OPEN_DOWNGRADE, f.Stateid, f.Seqid, forWriting, 0))
		c.OK(nc.PutFH(f.Handle), nc.Operation(v4.OP_OPEN_DOWNGRADE, f.Stateid, f.Seqid+1, forReading, 0))
		emptied := other.OpenFile(root, truncating)
		same(t, "what a truncation sets", fmt.Sprint(nc.Bits(emptied.Attrset)), fmt.Sprint([]int{v4.FATTR4_SIZE}))
		same(t, "the size", sizeOf4(c, f.Handle), 0)
		other.CloseFile(emptied)

		c.CloseFile(c.OpenFile(root, nc.Opening{Name: "f", Access: forReading, Deny: forWriting}))
		same(t, "opening after a close", tryOpen(other, root, truncating), v4.NFS4_OK)
	})
}

func TestACreatorOpensWhateverTheMode(t *testing.T) {
	t.Parallel()
	admin, root := startNode(t).undelegated4(1)
	c, attrs := admin.As(1000, 1000), nc.Attrs{v4.FATTR4_MODE: 0}.Fattr()
	exclusive := &v4.Createhow4_EXCLUSIVE4_1{ChCreateboth: v4.Creatverfattr{CvaVerf: [8]byte{1}, CvaAttrs: attrs}}
	for name, how := range map[string]v4.Createhow4{"u": &v4.Createhow4_UNCHECKED4{Createattrs: attrs}, "g": &v4.Createhow4_GUARDED4{Createattrs: attrs}, "x": exclusive} {
		f := c.OpenFile(root, nc.Opening{Name: name, Access: forBoth, Create: how})
		if !slices.Equal(nc.Bits(f.Attrset), []int{v4.FATTR4_MODE}) {
			t.Errorf("%s: the attributes that were set are %v", name, nc.Bits(f.Attrset))
		}
		c.OK(nc.PutFH(f.Handle), nc.Read(f.Stateid, 0, 1))
		again := nc.Opening{Name: name, Access: forBoth, Create: &v4.Createhow4_UNCHECKED4{}}
		same(t, "opening it again", tryOpen(c, root, again), v4.NFS4ERR_ACCESS)
	}
	again := nc.Opening{Name: "x", Access: forBoth, Create: exclusive}
	same(t, "with the same verifier", tryOpen(c, root, again), v4.NFS4_OK)
	exclusive.ChCreateboth.CvaVerf[0]++
	same(t, "with another", tryOpen(c, root, again), v4.NFS4ERR_EXIST)
}

func TestStateidsAreChecked(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.undelegated4(minor)
		f, g := c.CreateFile(root, "f"), c.CreateFile(root, "g")
		write := func(want v4.Nfsstat4, id v4.Stateid4) {
			t.Helper()
			c.Expect(want, nc.PutFH(f.Handle), nc.Write(id, 0, []byte("x")))
		}
		old := f.Stateid
		f = c.OpenFile(root, nc.Opening{Name: "f", Owner: f.Owner, Seqid: f.Seqid, Access: forReading})
		write(v4.NFS4_OK, f.Stateid)
		write(v4.NFS4ERR_OLD_STATEID, old)
		write(v4.NFS4ERR_BAD_STATEID, v4.Stateid4{Seqid: f.Stateid.Seqid + 1, Other: old.Other})
		write(byVersion(c, v4.NFS4ERR_OLD_STATEID, v4.NFS4_OK), v4.Stateid4{Other: old.Other})
		write(v4.NFS4ERR_BAD_STATEID, g.Stateid)
		write(v4.NFS4ERR_BAD_STATEID, v4.Stateid4{Seqid: 1})
		write(byVersion(c, v4.NFS4ERR_STALE_STATEID, v4.NFS4ERR_BAD_STATEID), v4.Stateid4{Seqid: 1, Other: [12]byte{1}})
		reader := c.OpenFile(root, nc.Opening{Name: "f", Access: forReading})
		write(v4.NFS4ERR_OPENMODE, reader.Stateid)
		for _, open := range []*nc.File{f, g, reader} {
			c.CloseFile(open)
		}
		write(v4.NFS4ERR_BAD_STATEID, f.Stateid)
		same(t, "files that count as open", n.holders.Load().Clients()[0].OpenFiles(), 0)
	})
}

func TestTheCurrentStateid(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.undelegated4(1)
	current, open := v4.Stateid4{Seqid: 1}, c.Open(nc.Opening{Owner: "o", Name: "f", Access: forBoth | v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, Create: &v4.Createhow4_UNCHECKED4{}})
	c.OK(nc.PutFH(root), open, nc.Write(current, 0, []byte("x")), nc.SaveFH(), nc.PutRootFH(), nc.RestoreFH(), nc.Close(0, current))
	same(t, "records after the close", n.kept("records"), 0)
	c.Expect(v4.NFS4ERR_BAD_STATEID, nc.PutFH(root), open, nc.PutFH(root), nc.Lookup("f"), nc.Close(0, current))
}

func TestAnOwnersLastRequestIsAnsweredAgain(t *testing.T) {
	t.Parallel()
	c, root := startNode(t).undelegated4(0)
	twice := func(want v4.Nfsstat4, ops ...nc.Op) *nc.Reply {
		t.Helper()
		first := c.Expect(want, ops...)
		sameReply(t, "the same under another xid", c.Do(ops...), first)
		return first
	}
	opened := twice(v4.NFS4_OK, nc.PutFH(root), c.Open(nc.Opening{Owner: "o", Seqid: 7, Name: "f", Access: forBoth, Deny: forBoth, Create: &v4.Createhow4_GUARDED4{}}), nc.GetFH())
	f := &nc.File{Handle: opened.Handle(), Open4resok: *nc.Res[v4.Open4resok](opened), Seqid: 9}
	at := nc.PutFH(f.Handle)
	c.Expect(v4.NFS4ERR_BAD_STATEID, at, nc.Read(f.Stateid, 0, 1))
	f.Stateid = *nc.Res[v4.Stateid4](twice(v4.NFS4_OK, at, nc.Operation(v4.OP_OPEN_CONFIRM, f.Stateid, 8)))
	holder, rival := &lockOwner4{c: c, f: f, name: "holder"}, &lockOwner4{c: c, f: f, name: "rival"}
	holder.took(twice(v4.NFS4_OK, at, holder.lockOp(v4.WRITE_LT, 0, 1)))
	holder.took(twice(v4.NFS4_OK, at, holder.lockOp(v4.WRITE_LT, 5, 1)))
	rival.took(twice(v4.NFS4ERR_DENIED, at, rival.lockOp(v4.READ_LT, 0, 1)))
	c.Expect(v4.NFS4ERR_BAD_SEQID, at, nc.Close(f.Seqid-1, f.Stateid))
	c.Expect(v4.NFS4ERR_BAD_SEQID, at, nc.Close(f.Seqid+1, f.Stateid))
	twice(v4.NFS4_OK, at, nc.Close(f.Seqid, f.Stateid))
}

func TestUnconfirmedOpensAndIdleOwnersEnd(t *testing.T) {
	t.Parallel()
	n := startNodeWithLease(t, briefLease)
	c, root := n.undelegated4(0)
	c.CloseFile(c.CreateFile(root, "f"))
	exclusively := nc.Opening{Owner: "o", Name: "f", Access: forBoth, Deny: forBoth}
	c.OK(nc.PutFH(root), c.Open(exclusively))
	exclusively.Seqid = 50
	c.OK(nc.PutFH(root), c.Open(exclusively)) // which ends the first
	soonEnough(t, "only the last owner is kept", func() bool { return renewal(c) == 0 && n.kept("records") == 1 })
	same(t, "claims", len(n.claims4()), 0)
}
