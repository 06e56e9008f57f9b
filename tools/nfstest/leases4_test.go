package nfstest

import (
	"sync/atomic"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

// pastALease is long enough for a patrol to notice that briefLease is over.
const pastALease = briefLease + time.Second

// inCluster restarts the node as one that needs a quorum, and returns what cuts it off from that.
func (n *node) inCluster() (isolated *atomic.Bool) {
	isolated = new(atomic.Bool)
	n.current = func() bool { return !isolated.Load() }
	n.changeMap(func(m *vldb.Map) { m.Cluster.LastVolume = 2 })
	n.restart()
	return isolated
}

// The others end its clients after a lease, and give their locks and delegations away.
func TestANodeThatIsCutOffRenewsNoLease(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		isolated := n.inCluster()
		c, _ := n.undelegated4(minor)
		var ops []nc.Op
		if minor == 0 {
			ops = append(ops, nc.Operation(v4.OP_RENEW, c.ID))
		}
		isolated.Store(true)
		renewing := c.Start(c.Call(ops...))
		if reply, err := renewing.Within(300 * time.Millisecond); reply != nil {
			t.Fatalf("a renewal was answered: %v, %v", reply, err)
		}
		isolated.Store(false)
		same(t, "the renewal afterwards", renewing.Wait().Status, v4.NFS4_OK)
	})
}

func TestALeaseLastsWhileACallWaits(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNodeWithLease(t, briefLease)
		c, root := n.undelegated4(minor)
		l, lease := locked4(c, c.CreateFile(root, "f"), 0), n.holders.Load().Clients()[0]
		n.cut.Store(true)
		reading := c.Start(c.Call(nc.PutFH(l.f.Handle), nc.Read(l.id, 0, 1)))
		n.awaitRetries()
		time.Sleep(pastALease)
		same(t, "expired while it waits", lease.Expired(), false)
		n.cut.Store(false)
		answered := time.Now()
		same(t, "the read", reading.Wait().Status, v4.NFS4_OK)
		soonEnough(t, "the lease has run out", lease.Expired)
		if time.Since(answered) < briefLease {
			t.Errorf("the lease ran out %v after the answer", time.Since(answered))
		}
	})
}

func TestAReclaimThatWaitsCostsNoLock(t *testing.T) {
	t.Parallel()
	n := startNodeWithLease(t, briefLease)
	c, root := n.undelegated4(2)
	l := locked4(c, c.CreateFile(root, "f"), 0)
	n.holders.Load().DropAddress(loopback)
	c = c.Redial().Register()
	n.cut.Store(true)
	opening := c.Start(c.Call(nc.PutFH(l.f.Handle), c.Open(reclaiming(l.f, 0, v4.OPEN_DELEGATE_NONE))))
	n.awaitRetries()
	time.Sleep(pastALease)
	n.cut.Store(false)
	same(t, "the reclaim that waited", opening.Wait().Status, v4.NFS4_OK)
	f := c.OpenFile(l.f.Handle, reclaiming(l.f, 0, v4.OPEN_DELEGATE_NONE))
	(&lockOwner4{c: c, f: f, name: l.name, reclaim: true}).lock(v4.NFS4_OK, v4.WRITE_LT, 0, 10)
}

func TestADelegationIsNotRevokedWhileItCannotBeReturned(t *testing.T) {
	t.Parallel()
	n := startNodeWithLease(t, briefLease)
	isolated := n.inCluster()
	c, root := n.mounted4(2)
	other, _ := n.undelegated4(2)
	f := delegated(n, c, root, "f", forBoth)
	renewal(c)
	opening := other.Start(other.Call(nc.PutFH(root), other.Open(nc.Opening{Owner: "other", Name: "f", Access: forReading})))
	recalled(c, f, v4.NFS4_OK)
	isolated.Store(true)
	time.Sleep(pastALease)
	isolated.Store(false)
	c.OK(nc.PutFH(f.Handle), nc.DelegReturn(delegationOf(t, f)))
	opening.Wait()
}
