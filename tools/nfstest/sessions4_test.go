package nfstest

import (
	"bytes"
	"fmt"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

func sameReply(t *testing.T, what string, got, want *nc.Reply) {
	t.Helper()
	if !bytes.Equal(got.Bytes, want.Bytes) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestASlotRunsEachRequestOnce(t *testing.T) {
	t.Parallel()
	c, root := startNode(t).mounted4(1)
	bare, session := c.Bare(), c.Session
	call := c.Call(nc.PutFH(root), c.Open(nc.Opening{Owner: "o", Name: "f", Access: forBoth, Deny: forBoth, Create: &v4.Createhow4_GUARDED4{}}), nc.GetFH())
	first := c.Send(call)
	same(t, "the first", first.Status, v4.NFS4_OK)
	sameReply(t, "a retransmission on another connection", c.Redial().Send(call.WithXID(1)), first)

	last := nc.Res[v4.Sequence4resok](first).SrSequenceid
	bare.Expect(v4.NFS4ERR_SEQ_FALSE_RETRY, session.Sequence(0, last, true), nc.PutFH(root), nc.Remove("f"))
	bare.Expect(v4.NFS4ERR_SEQ_MISORDERED, session.Sequence(0, last+2, true))
	bare.Expect(v4.NFS4ERR_SEQ_MISORDERED, session.Sequence(0, last-1, true))
	bare.Expect(v4.NFS4ERR_SEQ_MISORDERED, session.Sequence(1, 0, true))
	bare.Expect(v4.NFS4ERR_BADSLOT, session.Sequence(session.CsrForeChanAttrs.CaMaxrequests, 1, true))
	sameReply(t, "a retransmission after those", c.Send(call), first)

	file, id := first.Handle(), nc.Res[v4.Open4resok](first).Stateid
	c.OK(nc.PutFH(file), nc.Write(id, 0, make([]byte, 10000)))
	c.Expect(v4.NFS4ERR_REP_TOO_BIG_TO_CACHE, nc.PutFH(file), nc.Read(id, 0, 10000))
	c.Cache = false
	call = c.Call(nc.PutFH(file), nc.Read(id, 0, 10000))
	same(t, "a long read", c.Send(call).Status, v4.NFS4_OK)
	again := c.Send(call)
	same(t, "its retransmission", again.Status, v4.NFS4ERR_RETRY_UNCACHED_REP)
	same(t, "the SEQUENCE of that", again.Results[0].Status, v4.NFS4_OK)
}

func TestOperationsKeepTheirPlaceInASession(t *testing.T) {
	t.Parallel()
	c, _ := startNode(t).mounted4(1)
	destroy := nc.Operation(v4.OP_DESTROY_SESSION, c.Session.CsrSessionid)
	c.Bare().Expect(v4.NFS4ERR_OP_NOT_IN_SESSION, nc.PutRootFH())
	c.Bare().Expect(v4.NFS4ERR_NOT_ONLY_OP, c.ExchangeID(), nc.PutRootFH())
	c.Expect(v4.NFS4ERR_SEQUENCE_POS, c.Session.Sequence(1, 1, false))
	c.Expect(v4.NFS4ERR_NOT_ONLY_OP, destroy, nc.PutRootFH())
	c.Expect(v4.NFS4ERR_COMPLETE_ALREADY, nc.ReclaimComplete())
	c.Expect(v4.NFS4ERR_CLIENTID_BUSY, nc.Operation(v4.OP_DESTROY_CLIENTID, c.ID))
	c.OK(destroy)
	c.Expect(v4.NFS4ERR_BADSESSION, nc.PutRootFH())
}

func TestARetransmissionWaitsForTheFirstAttempt(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.mounted4(minor)
		l := &lockOwner4{c: c, f: c.CreateFile(root, "f"), name: "l"}
		call := c.Call(nc.PutFH(l.f.Handle), l.lockOp(v4.WRITE_LT, 0, 1))
		n.cut.Store(true)
		first, second := c.Start(call), c.Redial().Start(call)
		n.awaitRetries()
		n.cut.Store(false)
		reply := first.Wait()
		same(t, "the stateid's number", nc.Res[v4.Stateid4](reply).Seqid, 1)
		sameReply(t, "the retransmission", second.Wait(), reply)
	})
}

func TestADroppedCompoundDoesNotRepeatItsStateChanges(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.mounted4(1)
	f := c.CreateFile(root, "f")
	call := c.Call(nc.PutFH(f.Handle), nc.Close(0, f.Stateid), nc.GetAttr(v4.FATTR4_SIZE))
	n.cut.Store(true)
	n.dropCall(c, call)
	same(t, "opens after the dropped call", n.kept("opens"), 0)
	n.cut.Store(false)
	same(t, "the retransmission", c.Send(call).Status, v4.NFS4_OK)
}

func TestADeadSessionsRequestIsLookedUp(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.mounted4(1)
	made := []nc.Call{
		c.On(1).Call(nc.PutFH(root), nc.Mkdir("done", nil), nc.GetFH()),
		c.On(2).Call(nc.PutFH(root), c.Open(nc.Opening{Owner: "o", Name: "f", Access: forBoth, Create: &v4.Createhow4_GUARDED4{}}), nc.GetFH()),
	}
	handles := [][]byte{c.Send(made[0]).Handle(), c.Send(made[1]).Handle()}
	unsent := c.On(3).Call(nc.PutFH(root), nc.Mkdir("undone", nil))
	n.restart()

	c = c.Redial()
	for i, call := range made {
		same(t, "the handle in the second answer", string(c.Send(call).Handle()), string(handles[i]))
	}
	for _, reply := range []*nc.Reply{c.Send(unsent), c.Do(nc.PutFH(root), nc.GetFH()), c.Do(nc.PutFH(handles[1]), nc.Write(v4.Stateid4{}, 0, []byte("x")))} {
		same(t, "a request that had no answer", reply.Status, v4.NFS4ERR_BADSESSION)
		same(t, "its results", len(reply.Results), 1)
	}
	c.Establish().Expect(v4.NFS4ERR_NOENT, nc.PutFH(root), nc.Lookup("undone"))
	same(t, "the size", c.OK(nc.PutFH(handles[1]), nc.GetAttr(v4.FATTR4_SIZE)).Attrs()[v4.FATTR4_SIZE], any(uint64(0)))
}

func TestOnlyAConfirmedClientHasARecord(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c := n.dial4(1)
	offer := nc.Res[v4.ExchangeId4resok](c.OK(c.ExchangeID()))
	same(t, "records of an offer", len(n.Map().Clients), 0)
	c.ID = offer.EirClientid
	c.As(7, 7).Expect(v4.NFS4ERR_CLID_INUSE, c.CreateSession(offer.EirSequenceid))
	c.Expect(v4.NFS4ERR_SEQ_MISORDERED, c.CreateSession(offer.EirSequenceid+1))
	created := c.OK(c.CreateSession(offer.EirSequenceid))
	sameReply(t, "a repeated CREATE_SESSION", c.OK(c.CreateSession(offer.EirSequenceid)), created)
	same(t, "records", len(n.Map().Clients), 1)
	same(t, "sessions", n.kept("sessions"), 1)
	same(t, "the id at the next greeting", nc.Res[v4.ExchangeId4resok](c.OK(c.ExchangeID())).EirClientid, c.ID)
	c.As(7, 7).Expect(v4.NFS4ERR_CLID_INUSE, c.ExchangeID())

	c.OK(nc.Operation(v4.OP_DESTROY_SESSION, nc.Res[v4.CreateSession4resok](created).CsrSessionid))
	c.As(7, 7).OK(c.ExchangeID()) // which ends a client that has nothing to lose
	c.Expect(v4.NFS4ERR_STALE_CLIENTID, c.CreateSession(offer.EirSequenceid+1))
	same(t, "records at the end", len(n.Map().Clients), 0)
}

func TestUnconfirmedClientsAreBoundedAndExpire(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		greet := func(c *nc.Client, i int) v4.Nfsstat4 {
			if c.Name = fmt.Sprint(i); minor == 0 {
				return c.Do(nc.Operation(v4.OP_SETCLIENTID, c.Verifier, c.Name, 0, "", "", 0)).Status
			}
			return c.Do(c.ExchangeID()).Status
		}
		n := startNode(t)
		c := n.dial4(minor)
		for i := range 256 {
			same(t, "a greeting", greet(c, i), v4.NFS4_OK)
		}
		same(t, "one more from that address", greet(c, 256), v4.NFS4ERR_DELAY)
		same(t, "one that replaces another", greet(c, 0), v4.NFS4_OK)

		n.lease = briefLease
		n.restart()
		same(t, "a greeting", greet(n.dial4(minor), 0), v4.NFS4_OK)
		soonEnough(t, "it has expired", func() bool { return n.kept("unconfirmed_clients") == 0 })
	})
}

func TestSessionsAndTheirCachesAreBounded(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	var reserved, slots uint32
	for range 24 {
		c := n.dial4(1)
		c.Fore.CaMaxrequests, c.Fore.CaMaxresponsesizeCached = 1<<20, 1<<20
		c.ID = nc.Res[v4.ExchangeId4resok](c.OK(c.ExchangeID())).EirClientid
		for i := range uint32(16) {
			fore := nc.Res[v4.CreateSession4resok](c.OK(c.CreateSession(i + 1))).CsrForeChanAttrs
			slots, reserved = fore.CaMaxrequests, reserved+fore.CaMaxrequests*fore.CaMaxresponsesizeCached
		}
		c.Expect(v4.NFS4ERR_NOSPC, c.CreateSession(17))
	}
	if reserved > 256<<20 || slots == 0 || slots >= 128 {
		t.Errorf("sessions may cache %d bytes, and the last got %d slots", reserved, slots)
	}
}

func TestABackChannelMovesToANewConnection(t *testing.T) {
	t.Parallel()
	const down = v4.SEQ4_STATUS_CB_PATH_DOWN | v4.SEQ4_STATUS_CB_PATH_DOWN_SESSION
	n := startNode(t)
	first, root := n.mounted4(1)
	f := delegated(n, first, root, "f", forReading)
	c := first.Redial()
	c.Bare().OK(nc.Operation(v4.OP_BIND_CONN_TO_SESSION, c.Session.CsrSessionid, v4.CDFC4_FORE, false))
	same(t, "the flags with two connections", renewal(c), 0)
	first.Hangup()
	soonEnough(t, "the path is down", func() bool { return renewal(c) == down })

	other, _ := n.mounted4(1)
	same(t, "another's open", tryOpen(other, root, nc.Opening{Name: "f", Access: forWriting}), v4.NFS4ERR_DELAY)
	c.Bare().OK(nc.Operation(v4.OP_BIND_CONN_TO_SESSION, c.Session.CsrSessionid, v4.CDFC4_BACK_OR_BOTH, false))
	same(t, "the flags after binding", renewal(c), 0)
	giveBack(c, f)
}
