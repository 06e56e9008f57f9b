package nfstest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/sheafnas/sheaf/cf"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

// claims4 returns what the home of vol0 has logged.
func (n *node) claims4() []cf.FileClaim {
	page, err := n.storage.Load().ListClaims(n.t.Context(), cf.ClaimQuery{Member: cf.MemberOf(1, 0)})
	must(n.t, err)
	return page.Claims
}

func TestLocksExcludeUntilTheyAreReleased(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.undelegated4(minor)
		other, _ := n.undelegated4(2 - minor)
		f := c.CreateFile(root, "f")
		l, rival := locked4(c, f, 100), &lockOwner4{c: other, f: other.CreateFile(root, "f"), name: "rival"}
		denied := nc.Res[v4.Lock4denied](rival.lock(v4.NFS4ERR_DENIED, v4.READ_LT, 0, toTheEnd))
		same(t, "the range in the way", [2]uint64{denied.Offset, denied.Length}, [2]uint64{100, 10})
		same(t, "its owner", string(denied.Owner.Owner), l.name)
		same(t, "lock states after a refusal", n.kept("lock_states"), 1)
		l.lock(v4.NFS4ERR_INVAL, v4.WRITE_LT, 5, 0)
		l.lock(v4.NFS4ERR_INVAL, v4.WRITE_LT, 5, toTheEnd-1)
		reader := &lockOwner4{c: c, f: c.OpenFile(root, nc.Opening{Name: "f", Access: forReading}), name: "reader"}
		reader.lock(v4.NFS4ERR_OPENMODE, v4.WRITE_LT, 0, 1)

		l.unlock(v4.NFS4ERR_INVAL, 104, 0)
		l.unlock(v4.NFS4_OK, 104, 2)
		rival.lock(v4.NFS4_OK, v4.WRITE_LT, 104, 2)
		l.release(v4.NFS4ERR_LOCKS_HELD)
		l.unlock(v4.NFS4_OK, 0, toTheEnd)
		l.release(v4.NFS4_OK)
		same(t, "a byte that was unlocked", isLocked(other, f.Handle, 100), false)
		same(t, "the other's byte", isLocked(c, f.Handle, 104), true)
		other.CloseFile(rival.f)
		same(t, "claims after a close", len(n.claims4()), 0)
		same(t, "lock states", n.kept("lock_states"), 0)
	})
}

func TestACloseLeavesTheOwnersLocksUnderOtherOpens(t *testing.T) {
	t.Parallel()
	c, root := startNode(t).undelegated4(1)
	first := locked4(c, c.CreateFile(root, "f"), 0)
	second := &lockOwner4{c: c, f: c.CreateFile(root, "f"), name: first.name}
	second.lock(v4.NFS4_OK, v4.WRITE_LT, 5, 10)
	c.CloseFile(first.f)
	same(t, "the closed open's byte", isLocked(c, first.f.Handle, 4), false)
	same(t, "the other open's byte", isLocked(c, first.f.Handle, 5), true)
}

func TestALockOfUnknownOutcomeIsReleased(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.undelegated4(minor)
		f := c.CreateFile(root, "f")
		for _, byClose := range []bool{false, true} {
			l := locked4(c, f, 0)
			l.unlock(v4.NFS4_OK, 0, toTheEnd)
			n.cut.Store(true)
			n.dropCall(c, c.Call(nc.PutFH(f.Handle), l.lockOp(v4.WRITE_LT, 50, 1)))
			n.cut.Store(false)
			// The member has logged it after all.
			call := cf.Call{Member: cf.MemberOf(1, 0), Holder: n.Map().Clients[0].Holder()}
			var found cf.Found
			must(t, n.storage.Load().Lookup(&call, cf.Root, []byte("f"), &found))
			stake := cf.Stake{File: found.File.ID, Action: cf.Take, Claim: cf.Claim{Kind: cf.WriteLock, Owner: []byte(l.name), First: 50, Last: 50}}
			must(t, n.storage.Load().Stake(&call, &stake, new(cf.Claim)))
			same(t, "the ghost", isLocked(c, f.Handle, 50), true)
			if byClose {
				c.CloseFile(f)
			} else {
				l.release(v4.NFS4_OK)
			}
			same(t, "claims", len(n.claims4()), 0)
		}
	})
}

func TestABlockedOwnerIsToldOfAFreeLock(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.undelegated4(0)
	other, _ := n.mounted4(1)
	holder := locked4(c, c.CreateFile(root, "f"), 0)
	waiter := &lockOwner4{c: other, f: other.CreateFile(root, "f"), name: "waiter"}
	same(t, "the promise of notices", waiter.f.Rflags&v4.OPEN4_RESULT_MAY_NOTIFY_LOCK != 0, true)
	waiter.lock(v4.NFS4ERR_DENIED, v4.WRITEW_LT, 0, 1)
	holder.unlock(v4.NFS4_OK, 5, 5)
	if other.Callbacks.Within(patience/200) != nil {
		t.Fatal("a notice came while the lock was held")
	}
	holder.unlock(v4.NFS4_OK, 0, 5)
	cb := other.Callbacks.Next()
	notice := nc.Arg[v4.CbNotifyLock4args](cb)
	same(t, "the file", string(notice.CnlaFh), string(waiter.f.Handle))
	same(t, "the owner", string(notice.CnlaLockOwner.Owner), waiter.name)
	same(t, "its client", notice.CnlaLockOwner.Clientid, other.ID)
	cb.Answer(v4.NFS4_OK)
	waiter.lock(v4.NFS4_OK, v4.WRITEW_LT, 0, 1)
	soonEnough(t, "nobody waits", func() bool { return n.kept("blocked_locks") == 0 })
}

func TestLinuxIsSparedTheFlagOfABrokenLock(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c := n.dial4(2)
	c.Name = "Linux NFSv4.2 host"
	root := c.Establish().Walk("/vol0")
	l := locked4(c, c.CreateFile(root, "f"), 0)
	delegated(n, c, root, "g", forReading)
	_, err := n.storage.Load().BreakClaims(t.Context(), cf.ClaimQuery{Member: cf.MemberOf(1, 0), Client: n.Map().Clients[0].ID})
	must(t, err)
	same(t, "the flags", renewal(c), v4.SEQ4_STATUS_RECALLABLE_STATE_REVOKED)
	c.Expect(v4.NFS4ERR_ADMIN_REVOKED, nc.PutFH(l.f.Handle), nc.Read(l.id, 0, 1))
}

func TestABrokenLockRevokesOnlyItsStateid(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.undelegated4(minor)
		f := c.CreateFile(root, "f")
		victim := locked4(c, f, 0)
		broken := n.claims4()[0].Index
		victim.lock(v4.NFS4_OK, v4.WRITE_LT, 20, 10)
		bystander := locked4(c, f, 40)
		_, err := n.storage.Load().BreakClaims(t.Context(), cf.ClaimQuery{Member: cf.MemberOf(1, 0), Index: broken})
		must(t, err)

		c.Expect(v4.NFS4ERR_ADMIN_REVOKED, nc.PutFH(f.Handle), nc.Write(victim.id, 0, []byte("x")))
		c.OK(nc.PutFH(f.Handle), nc.Write(bystander.id, 40, []byte("x")), nc.Write(f.Stateid, 60, []byte("x")))
		same(t, "its other lock, until it has heard", isLocked(c, f.Handle, 20), true)
		victim.lock(v4.NFS4ERR_ADMIN_REVOKED, v4.WRITE_LT, 0, 10)
		if minor > 0 {
			same(t, "the flags", renewal(c), v4.SEQ4_STATUS_ADMIN_STATE_REVOKED)
			tested := nc.Res[v4.TestStateid4resok](c.OK(nc.Operation(v4.OP_TEST_STATEID, []v4.Stateid4{victim.id, bystander.id, f.Stateid, {}})))
			same(t, "TEST_STATEID", [4]v4.Nfsstat4(tested.TsrStatusCodes), [4]v4.Nfsstat4{v4.NFS4ERR_ADMIN_REVOKED, 3: v4.NFS4ERR_BAD_STATEID})
		}
		victim.release(v4.NFS4_OK)
		same(t, "the flags at the end", renewal(c), 0)
		same(t, "its other lock", isLocked(c, f.Handle, 20), false)
		same(t, "the bystander's", isLocked(c, f.Handle, 40), true)
	})
}

// Within a session, one owner's requests on one file may overlap in any way.
func TestOverlappingRequestsLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	const slots, rounds = 8, 40
	n := startNode(t)
	c, root := n.undelegated4(1)
	f := c.CreateFile(root, "f")
	c.CloseFile(f)
	current, random := v4.Stateid4{Seqid: 1}, rand.New(rand.NewPCG(1, 2))
	open := func(owner, access, deny int) nc.Op {
		return nc.Operation(v4.OP_OPEN, 0, access, deny, c.ID, fmt.Sprint(owner), 0, v4.CLAIM_FH)
	}
	for range rounds {
		var pending []*nc.Pending
		for slot := range uint32(slots) {
			next := [...]nc.Op{
				nc.Close(0, current), nc.Close(0, current), nc.Operation(v4.OP_OPEN_DOWNGRADE, current, 0, forReading, 0),
				nc.Operation(v4.OP_LOCK, v4.READ_LT, false, random.Uint64N(9), uint64(3), true, 0, current, 0, c.ID, fmt.Sprint(random.IntN(2))),
			}[random.IntN(4)]
			first := open(random.IntN(2), []int{forReading, forReading, forBoth}[random.IntN(3)], []int{0, 0, forWriting}[random.IntN(3)])
			pending = append(pending, c.Start(c.On(slot).Call(nc.PutFH(f.Handle), first, next)))
		}
		for _, p := range pending {
			allowed := []v4.Nfsstat4{v4.NFS4_OK, v4.NFS4ERR_SHARE_DENIED, v4.NFS4ERR_OLD_STATEID, v4.NFS4ERR_BAD_STATEID, v4.NFS4ERR_INVAL}
			if reply := p.Wait(); !slices.Contains(allowed, reply.Status) {
				t.Fatal(reply)
			}
		}
	}
	for owner := range 2 {
		c.OK(nc.PutFH(f.Handle), open(owner, forReading, 0), nc.Close(0, current))
	}
	same(t, "records", n.kept("records"), 0)
	same(t, "claims", len(n.claims4()), 0)
	same(t, "files that count as open", n.holders.Load().Clients()[0].OpenFiles(), 0)
}
