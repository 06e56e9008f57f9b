package nfstest

import (
	"fmt"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

const (
	forReading = v4.OPEN4_SHARE_ACCESS_READ
	forWriting = v4.OPEN4_SHARE_ACCESS_WRITE
	forBoth    = v4.OPEN4_SHARE_ACCESS_BOTH
	toTheEnd   = ^uint64(0)

	// briefLease runs out in a moment. A client that has to stay renews it with every call.
	briefLease = 1500 * time.Millisecond
)

// withAndWithoutSessions runs a test in NFSv4.0 and 4.2.
func withAndWithoutSessions(t *testing.T, test func(t *testing.T, minor uint32)) {
	t.Parallel()
	for _, minor := range []uint32{0, 2} {
		t.Run(fmt.Sprint("4.", minor), func(t *testing.T) {
			t.Parallel()
			test(t, minor)
		})
	}
}

// byVersion returns what NFSv4.0 answers, or what later versions do.
func byVersion(c *nc.Client, without, withSessions v4.Nfsstat4) v4.Nfsstat4 {
	if c.Minor == 0 {
		return without
	}
	return withSessions
}

func soonEnough(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

// undelegated4 is mounted4 for a client that cannot be called, so that its opens earn no delegations.
func (n *node) undelegated4(minor uint32) (*nc.Client, []byte) {
	n.t.Helper()
	c := n.dial4(minor)
	if minor == 0 {
		registerUncallable(c)
	} else {
		c.Back.CaMaxoperations = 1
		c.Establish()
	}
	return c, c.Walk("/vol0")
}

func registerUncallable(c *nc.Client) {
	c.T.Helper()
	offer := nc.Res[v4.Setclientid4resok](c.OK(nc.Operation(v4.OP_SETCLIENTID, c.Verifier, c.Name, 0, "", "", 0)))
	c.ID = offer.Clientid
	c.OK(nc.ConfirmClientID(c.ID, offer.SetclientidConfirm))
}

// kept returns how many things of a kind the N-blade keeps for its clients.
func (n *node) kept(kind string) int { return int(n.metric("sheaf_nfs4_state", kind)) }

// renewal renews a lease, and in a session returns the status flags.
func renewal(c *nc.Client) uint32 {
	c.T.Helper()
	if c.Minor == 0 {
		c.OK(nc.Operation(v4.OP_RENEW, c.ID))
		return 0
	}
	return nc.Res[v4.Sequence4resok](c.OK()).SrStatusFlags
}

// tryOpen returns the status of an OPEN by a new owner.
func tryOpen(c *nc.Client, at []byte, o nc.Opening) v4.Nfsstat4 {
	c.T.Helper()
	o.Owner = fmt.Sprint("trier-", lastXID.Add(1))
	return c.Do(nc.PutFH(at), c.Open(o)).Status
}

func reclaiming(f *nc.File, deny uint32, delegation v4.OpenDelegationType4) nc.Opening {
	return nc.Opening{Owner: f.Owner, Access: forBoth, Deny: deny, Claim: &v4.OpenClaim4_CLAIM_PREVIOUS{DelegateType: delegation}}
}

// lockOwner4 keeps the stateid and the sequence number of one owner's locks on one file.
type lockOwner4 struct {
	c       *nc.Client
	f       *nc.File
	name    string
	id      v4.Stateid4
	seqid   uint32
	reclaim bool
}

func (l *lockOwner4) lockOp(kind v4.NfsLockType4, offset, length uint64) nc.Op {
	if l.id == (v4.Stateid4{}) {
		return nc.Operation(v4.OP_LOCK, kind, l.reclaim, offset, length, true, l.f.Seqid, l.f.Stateid, l.seqid, l.c.ID, l.name)
	}
	return nc.Operation(v4.OP_LOCK, kind, l.reclaim, offset, length, false, l.id, l.seqid)
}

func (l *lockOwner4) took(reply *nc.Reply) *nc.Reply {
	if l.seqid++; l.id == (v4.Stateid4{}) {
		l.f.Seqid++
	}
	if reply.Status == v4.NFS4_OK {
		l.id = *nc.Res[v4.Stateid4](reply)
	}
	return reply
}

func (l *lockOwner4) lock(want v4.Nfsstat4, kind v4.NfsLockType4, offset, length uint64) *nc.Reply {
	l.c.T.Helper()
	return l.took(l.c.Expect(want, nc.PutFH(l.f.Handle), l.lockOp(kind, offset, length)))
}

func (l *lockOwner4) unlock(want v4.Nfsstat4, offset, length uint64) {
	l.c.T.Helper()
	l.took(l.c.Expect(want, nc.PutFH(l.f.Handle), nc.Operation(v4.OP_LOCKU, v4.WRITE_LT, l.seqid, l.id, offset, length)))
}

// release is how each version gets rid of a lock stateid.
func (l *lockOwner4) release(want v4.Nfsstat4) {
	l.c.T.Helper()
	if l.c.Minor == 0 {
		l.c.Expect(want, nc.Operation(v4.OP_RELEASE_LOCKOWNER, l.c.ID, l.name))
	} else {
		l.c.Expect(want, nc.Operation(v4.OP_FREE_STATEID, l.id))
	}
}

// locked4 returns a new owner with a write lock on ten bytes.
func locked4(c *nc.Client, f *nc.File, offset uint64) *lockOwner4 {
	c.T.Helper()
	l := &lockOwner4{c: c, f: f, name: fmt.Sprint("locker-", lastXID.Add(1))}
	l.lock(v4.NFS4_OK, v4.WRITE_LT, offset, 10)
	return l
}

// isLocked asks with LOCKT about one byte.
func isLocked(c *nc.Client, file []byte, offset uint64) bool {
	c.T.Helper()
	reply := c.Do(nc.PutFH(file), nc.Operation(v4.OP_LOCKT, v4.WRITE_LT, offset, uint64(1), c.ID, "tester"))
	if reply.Status != v4.NFS4_OK && reply.Status != v4.NFS4ERR_DENIED {
		c.T.Fatalf("LOCKT: %v", reply)
	}
	return reply.Status == v4.NFS4ERR_DENIED
}

// dropCall has the server give up on a call, as it does when the connection ends while a member is away.
func (n *node) dropCall(c *nc.Client, call nc.Call) {
	n.t.Helper()
	dropped, doomed := n.metric("sheaf_rpc_errors_total", "dropped"), c.Redial()
	doomed.Start(call)
	n.awaitRetries()
	doomed.Hangup()
	soonEnough(n.t, "the call is dropped", func() bool { return n.metric("sheaf_rpc_errors_total", "dropped") > dropped })
}
