package nfstest

import (
	"fmt"
	"net"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

// delegated makes a file and opens it again, which earns a delegation.
func delegated(n *node, c *nc.Client, dir []byte, name string, access uint32) *nc.File {
	c.T.Helper()
	soonEnough(c.T, "the client can be called", func() bool { return n.front.Served()[0].Callback == "up" })
	first := c.OpenFile(dir, nc.Opening{Name: name, Access: access, Create: &v4.Createhow4_GUARDED4{}})
	same(c.T, "the first open's delegation", first.Delegation.GetDelegationType(), v4.OPEN_DELEGATE_NONE)
	return c.OpenFile(dir, nc.Opening{Name: name, Access: access, Owner: first.Owner, Seqid: first.Seqid})
}

func delegationOf(t testing.TB, f *nc.File) v4.Stateid4 {
	t.Helper()
	switch d := f.Delegation.(type) {
	case *v4.OpenDelegation4_OPEN_DELEGATE_READ:
		return d.Read.Stateid
	case *v4.OpenDelegation4_OPEN_DELEGATE_WRITE:
		same(t, "the space limit", *d.Write.SpaceLimit.(*v4.NfsSpaceLimit4_NFS_LIMIT_SIZE), v4.NfsSpaceLimit4_NFS_LIMIT_SIZE{})
		return d.Write.Stateid
	}
	t.Fatalf("no delegation, but %+v", f.Delegation)
	return v4.Stateid4{}
}

// recalled answers the next callback, which must be the file's recall.
func recalled(c *nc.Client, f *nc.File, answer v4.Nfsstat4) *nc.Callback {
	c.T.Helper()
	cb := c.Callbacks.Next()
	recall := nc.Arg[v4.CbRecall4args](cb)
	same(c.T, "the recalled stateid", recall.Stateid, delegationOf(c.T, f))
	same(c.T, "the recalled file", string(recall.Fh), string(f.Handle))
	cb.Answer(answer)
	return cb
}

func giveBack(c *nc.Client, f *nc.File) {
	c.T.Helper()
	recalled(c, f, v4.NFS4_OK)
	c.OK(nc.PutFH(f.Handle), nc.DelegReturn(delegationOf(c.T, f)))
}

func TestAConflictRecallsADelegation(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.mounted4(minor)
		other, _ := n.mounted4(minor)
		f := delegated(n, c, root, "f", forReading)
		id := delegationOf(t, f)
		c.CloseFile(f)
		c.OK(nc.PutFH(f.Handle), nc.Read(id, 0, 1))
		c.Expect(v4.NFS4ERR_OPENMODE, nc.PutFH(f.Handle), nc.Write(id, 0, []byte("x")))
		same(t, "another reader", tryOpen(other, root, nc.Opening{Name: "f", Access: forReading}), v4.NFS4_OK)
		same(t, "recalls so far", n.metric("sheaf_nfs4_recalls_total"), 0)

		writing := nc.Opening{Name: "f", Access: forWriting}
		same(t, "a writer", tryOpen(other, root, writing), v4.NFS4ERR_DELAY)
		cb := recalled(c, f, v4.NFS4ERR_BAD_STATEID) // as if it had overtaken the grant
		if minor > 0 {
			same(t, "the session that it refers to", nc.Arg[v4.ReferringCallList4](cb).RclSessionid, c.Session.CsrSessionid)
		} else {
			same(t, "the ident", cb.CallbackIdent, nc.CallbackIdent)
		}
		claim := &v4.OpenClaim4_CLAIM_DELEGATE_CUR{DelegateCurInfo: v4.OpenClaimDelegateCur4{DelegateStateid: id, File: "f"}}
		cached := c.OpenFile(root, nc.Opening{Access: forReading, Claim: claim})
		giveBack(c, f)
		c.OK(nc.PutFH(f.Handle), nc.Read(cached.Stateid, 0, 1))
		c.Expect(v4.NFS4ERR_BAD_STATEID, nc.PutFH(f.Handle), nc.Read(id, 0, 1))
		same(t, "the writer again", tryOpen(other, root, writing), v4.NFS4_OK)
	})
}

func TestNFSv3RecallsADelegation(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.mounted4(minor)
		f, old := delegated(n, c, root, "f", forBoth), n.mounted()
		read := &v3.Read3args{File: v3.NfsFh3{Data: f.Handle}, Count: 100}
		old.send(old.nfsMessage(read))
		recalled(c, f, v4.NFS4_OK)
		c.OK(nc.PutFH(f.Handle), nc.Write(delegationOf(t, f), 0, []byte("cached")), nc.DelegReturn(delegationOf(t, f)))
		same(t, "what NFSv3 reads", string(resultOf(t, read, old.receive()).(*v3.Read3res_NFS3_OK).Resok.Data), "cached")
	})
}

func TestAnotherClientSeesTheSizeUnderAWriteDelegation(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.mounted4(minor)
		other, _ := n.mounted4(minor)
		f, asked := delegated(n, c, root, "f", forBoth), nc.GetAttr(v4.FATTR4_CHANGE, v4.FATTR4_SIZE)
		change := c.OK(nc.PutFH(f.Handle), nc.Read(f.Stateid, 0, 1), asked).Attrs()[v4.FATTR4_CHANGE].(uint64)
		for _, size := range []uint64{0, 5} {
			pending := other.Start(other.Call(nc.PutFH(f.Handle), asked))
			c.Callbacks.Next().Answer(v4.NFS4_OK, nc.Attrs{v4.FATTR4_CHANGE: change + size, v4.FATTR4_SIZE: size}.Fattr())
			seen := pending.Wait().Attrs()
			same(t, "the size", seen[v4.FATTR4_SIZE], any(size))
			same(t, "whether it has changed", seen[v4.FATTR4_CHANGE] != any(change), size > 0)
		}
		same(t, "delegations", n.kept("delegations"), 1)
	})
}

func TestADelegationIsRevokedALeaseAfterItsRecall(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNodeWithLease(t, briefLease)
		old := n.mounted()
		c, root := n.mounted4(minor)
		f := delegated(n, c, root, "f", forReading)
		renewal(c)
		id, began := delegationOf(t, f), time.Now()
		remove := &v3.Remove3args{Object: in(old.root, "f")}
		old.send(old.nfsMessage(remove))
		recalled(c, f, v4.NFS4_OK)
		renewal(c)
		recalled(c, f, v4.NFS4_OK) // a reminder
		soonEnough(t, "it is revoked", func() bool { renewal(c); return n.kept("delegations") == 0 })
		if time.Since(began) < briefLease {
			t.Errorf("it was revoked after %v", time.Since(began))
		}
		same(t, "the removal", resultOf(t, remove, old.receive()).GetStatus(), v3.NFS3_OK)
		c.Expect(byVersion(c, v4.NFS4ERR_BAD_STATEID, v4.NFS4ERR_DELEG_REVOKED), nc.PutFH(f.Handle), nc.Read(id, 0, 1))
		c.OK(nc.PutFH(f.Handle), nc.Read(f.Stateid, 0, 1))
		if minor > 0 {
			same(t, "the flags", renewal(c), v4.SEQ4_STATUS_RECALLABLE_STATE_REVOKED)
			c.OK(nc.Operation(v4.OP_FREE_STATEID, id))
			same(t, "the flags once it is freed", renewal(c), 0)
		}
	})
}

func TestWishesForDelegations(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.mounted4(1)
	other, _ := n.mounted4(1)
	other.CreateFile(root, "shared")
	for _, wish := range []struct {
		name         string
		access, want uint32
		gets         v4.OpenDelegationType4
	}{
		{"a", forReading, v4.OPEN4_SHARE_ACCESS_WANT_READ_DELEG, v4.OPEN_DELEGATE_READ},
		{"b", forBoth, v4.OPEN4_SHARE_ACCESS_WANT_ANY_DELEG, v4.OPEN_DELEGATE_WRITE},
		{"c", forBoth, v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, v4.OPEN_DELEGATE_NONE_EXT},
		{"c", forBoth, v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, v4.OPEN_DELEGATE_NONE_EXT},
		{"shared", forReading, v4.OPEN4_SHARE_ACCESS_WANT_READ_DELEG, v4.OPEN_DELEGATE_NONE_EXT},
	} {
		f := c.OpenFile(root, nc.Opening{Name: wish.name, Access: wish.access | wish.want, Create: &v4.Createhow4_UNCHECKED4{}})
		same(t, "the delegation of "+wish.name, f.Delegation.GetDelegationType(), wish.gets)
	}
}

func TestCallbacksGoOnlyToTheCaller(t *testing.T) {
	t.Parallel()
	elsewhere, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)})
	must(t, err)
	defer func() { _ = elsewhere.Close() }()
	port := elsewhere.Addr().(*net.TCPAddr).Port

	n := startNode(t)
	c := n.dial4(0)
	set := nc.Res[v4.Setclientid4resok](c.OK(nc.Operation(v4.OP_SETCLIENTID, c.Verifier, c.Name, nc.CallbackProgram, "tcp", fmt.Sprintf("127.0.0.2.%d.%d", port>>8, port&255), 1)))
	c.ID = set.Clientid
	c.OK(nc.ConfirmClientID(c.ID, set.SetclientidConfirm))
	root := c.Walk("/vol0")
	for range 3 {
		c.CloseFile(c.CreateFile(root, "f"))
	}
	same(t, "delegations", n.kept("delegations"), 0)
	same(t, "the callback path", n.front.Served()[0].Callback, "none")
	must(t, elsewhere.SetDeadline(time.Now().Add(50*time.Millisecond)))
	if _, err := elsewhere.Accept(); err == nil {
		t.Error("the server called an address that is not the client's")
	}
}
