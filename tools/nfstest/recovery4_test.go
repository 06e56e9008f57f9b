package nfstest

import (
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

func TestAnExpiredClientKeepsItsStateUntilItIsInTheWay(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNodeWithLease(t, briefLease)
		c, root := n.undelegated4(minor)
		other, _ := n.undelegated4(minor)
		l, spared := locked4(c, c.CreateFile(root, "f"), 0), locked4(other, other.CreateFile(root, "f"), 20)
		for _, lease := range n.holders.Load().Clients() {
			soonEnough(t, "a lease has run out", lease.Expired)
		}
		spared.lock(v4.NFS4_OK, v4.WRITE_LT, 0, 10)
		c.Expect(byVersion(c, v4.NFS4ERR_EXPIRED, v4.NFS4ERR_BADSESSION), nc.PutFH(l.f.Handle), nc.Read(l.id, 0, 1))
		same(t, "a reclaim", tryOpen(c.Register(), l.f.Handle, reclaiming(l.f, 0, v4.OPEN_DELEGATE_NONE)), v4.NFS4ERR_NO_GRACE)
	})
}

func TestARebootEndsAClientsState(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.undelegated4(minor)
		l, before := locked4(c, c.CreateFile(root, "f"), 0), *c
		c.Verifier[0]++
		same(t, "the lock", isLocked(c.Establish(), l.f.Handle, 0), false)
		before.Expect(byVersion(c, v4.NFS4ERR_EXPIRED, v4.NFS4ERR_BADSESSION), nc.PutFH(l.f.Handle), nc.Read(l.id, 0, 1))
		same(t, "clients", n.kept("clients"), 1)
	})
}

func TestADisplacedClientReclaims(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		for _, displace := range []func(*node){(*node).restart, func(n *node) { n.holders.Load().DropAddress(loopback) }} {
			n := startNode(t)
			c, root := n.undelegated4(minor)
			f := c.OpenFile(root, nc.Opening{Name: "f", Access: forBoth, Deny: forReading, Create: &v4.Createhow4_GUARDED4{}})
			kept := locked4(c, f, 0)
			locked4(c, f, 20)
			displace(n)

			c = c.Redial()
			c.Expect(byVersion(c, v4.NFS4ERR_STALE_STATEID, v4.NFS4ERR_BADSESSION), nc.PutFH(f.Handle), nc.Read(f.Stateid, 0, 1))
			other, _ := n.undelegated4(minor)
			locked4(other, other.CreateFile(root, "g"), 0)
			same(t, "a lock while its holder is away", isLocked(other, f.Handle, 20), true)
			same(t, "a denied open", tryOpen(other, root, nc.Opening{Name: "f", Access: forReading}), v4.NFS4ERR_SHARE_DENIED)

			f = c.Register().OpenFile(f.Handle, reclaiming(f, forReading, v4.OPEN_DELEGATE_NONE))
			again := reclaiming(f, forReading, v4.OPEN_DELEGATE_NONE)
			again.Seqid = f.Seqid
			f = c.OpenFile(f.Handle, again)
			kept = &lockOwner4{c: c, f: f, name: kept.name, reclaim: true}
			kept.lock(v4.NFS4_OK, v4.WRITE_LT, 0, 10)
			kept.lock(v4.NFS4_OK, v4.WRITE_LT, 0, 10)
			kept.lock(v4.NFS4ERR_RECLAIM_BAD, v4.WRITE_LT, 40, 10)
			if minor > 0 {
				same(t, "an ordinary open", tryOpen(c, root, nc.Opening{Name: "g", Access: forReading}), v4.NFS4ERR_GRACE)
				c.OK(nc.ReclaimComplete())
			}
			c.CreateFile(root, "g")
			soonEnough(t, "what it has not reclaimed is void", func() bool { return !isLocked(other, f.Handle, 20) })
			same(t, "what it has reclaimed", isLocked(other, f.Handle, 0), true)
			same(t, "a denied open", tryOpen(other, root, nc.Opening{Name: "f", Access: forReading}), v4.NFS4ERR_SHARE_DENIED)
			kept.lock(v4.NFS4ERR_NO_GRACE, v4.WRITE_LT, 0, 10)
			same(t, "reclaims", n.metric("sheaf_nfs4_reclaims_total"), 4)
		}
	})
}

func TestADelegationIsReclaimedWithTheLocksUnderIt(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.mounted4(minor)
		f := delegated(n, c, root, "f", forBoth)
		n.restart()
		c = c.Redial().Register()
		f = c.OpenFile(f.Handle, reclaiming(f, 0, v4.OPEN_DELEGATE_WRITE))
		(&lockOwner4{c: c, f: f, name: "cached", reclaim: true}).lock(v4.NFS4_OK, v4.WRITE_LT, 0, 1)

		other, _ := n.undelegated4(minor)
		same(t, "another's open", tryOpen(other, root, nc.Opening{Name: "f", Access: forReading}), v4.NFS4ERR_DELAY)
		giveBack(c, f)
		same(t, "the lock", isLocked(other, f.Handle, 0), true)
	})
}
