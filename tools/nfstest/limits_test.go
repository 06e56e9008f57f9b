package nfstest

import (
	"bytes"
	"crypto/tls"
	"errors"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

// stoppedClock is the limiter's. Until a test moves it, no debt is paid.
type stoppedClock struct {
	sched.System
	passed atomic.Int64
}

func (c *stoppedClock) Now() sched.Instant { return time.Hour + time.Duration(c.passed.Load()) }

func (n *node) limit(limits ...vldb.Limit) { n.changeVol0(func(v *vldb.Volume) { v.Limits = limits }) }

func (n *node) awaitHeld(calls int) {
	n.t.Helper()
	soonEnough(n.t.(*testing.T), "the calls are held", func() bool { return n.metric("sheaf_limit_waiting_calls") == float64(calls) })
}

func TestAHeldClientKeepsItsLeaseAndItsOtherVolumes(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNodeWithLease(t, briefLease)
		c, root := n.undelegated4(minor)
		other, closing := c.Walk("/vol1"), c.CreateFile(root, "closing")
		l, lease := locked4(c, c.CreateFile(root, "f"), 0), n.holders.Load().Clients()[0]
		n.limit(vldb.Limit{Operations: 1})
		c.OK(nc.PutFH(root), nc.GetAttr(1)) // leaves a debt
		writing := c.On(1).Start(c.On(1).Call(nc.PutFH(l.f.Handle), nc.Write(l.id, 0, make([]byte, 100_000))))
		n.awaitHeld(1)
		walking := c.On(2).Start(c.On(2).Call(nc.PutRootFH(), nc.Lookup("vol0"), nc.Lookup("f")))
		n.awaitHeld(2)
		c.CreateFile(other, "free")
		c.CloseFile(closing)
		for _, budget := range []string{"calls", "reads", "request_bytes"} {
			same(t, "held of "+budget, n.metric("sheaf_rpc_budget_used", budget), 0)
		}
		time.Sleep(pastALease)
		same(t, "expired while it is held", lease.Expired(), false)

		n.limitClock.passed.Add(int64(time.Second))
		same(t, "the write", writing.Wait().Status, v4.NFS4_OK)
		n.awaitHeld(1)
		n.limit()
		same(t, "the walk, once the limit is gone", walking.Wait().Status, v4.NFS4_OK)
	})
}

// More is held than there is room to set aside, and than there are request buffers.
func TestManyHeldWritersLeaveTheBuffersToOthers(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	free, root := n.undelegated4(0)
	limited, other := free.CreateFile(root, "f").Handle, free.CreateFile(free.Walk("/vol1"), "f").Handle
	n.limit(vldb.Limit{Bytes: vldb.MinLimitBytes})
	const writers = 40
	write := nc.Write(v4.Stateid4{}, 0, make([]byte, cf.MaxIO))
	free.OK(nc.PutFH(limited), write)
	var all []*nc.Pending
	for i := range byte(writers) {
		c := free.DialFrom(netip.AddrFrom4([4]byte{127, 0, 1, 1 + i}), netip.AddrPortFrom(loopback, n.front.Ports().NFS))
		all = append(all, c.Start(c.Call(nc.PutFH(limited), write)))
	}
	n.awaitHeld(writers)
	soonEnough(t, "no request buffer is held", func() bool { return n.metric("sheaf_rpc_budget_used", "request_bytes") == 0 })
	free.OK(nc.PutFH(other), write)
	n.limit()
	for _, p := range all {
		same(t, "a write", p.Wait().Status, v4.NFS4_OK)
	}
	soonEnough(t, "nothing is set aside", func() bool { return n.metric("sheaf_rpc_budget_used", "held_bytes") == 0 })
}

func TestWhatACompoundCosts(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.undelegated4(2)
	from, to, elsewhere := c.CreateFile(root, "from").Handle, c.CreateFile(root, "to").Handle, c.CreateFile(c.Walk("/vol1"), "f").Handle
	none := v4.Stateid4{}
	for _, file := range [][]byte{from, elsewhere} {
		for at := range uint64(3) {
			c.OK(nc.PutFH(file), nc.Write(none, at*cf.MaxIO, make([]byte, cf.MaxIO)))
		}
	}
	c.OK(nc.PutFH(root), nc.Mkdir("vol1", nil))
	named, beside := c.Walk("/vol0/vol1"), c.CreateFile(c.Walk("/vol1"), "beside").Handle
	n.restart() // so that reads begin on the reader and start over on a worker
	c, _ = n.undelegated4(2)
	copying := func(from, to []byte, at uint64) []nc.Op {
		return []nc.Op{nc.PutFH(from), nc.SaveFH(), nc.PutFH(to), nc.Operation(v4.OP_COPY, none, none, at, uint64(0), uint64(0), false, false, 0)}
	}
	read, up := nc.Read(none, 0, 1000), nc.Operation(v4.OP_LOOKUPP)
	flavors := nc.Operation(v4.OP_BACKCHANNEL_CTL, 1, 3, 0, 6, 1, "ours", "theirs", 1, 0, "machine", 0, 0, 2, 7, 8)
	for _, test := range []struct {
		name              string
		ops               []nc.Op
		operations, bytes float64
	}{
		{"a read from the disk", []nc.Op{nc.PutFH(from), read}, 1, 1000},
		{"a short read", []nc.Op{nc.PutFH(from), nc.Read(none, 3*cf.MaxIO-10, 1000)}, 1, 10},
		{"a write with attributes", []nc.Op{nc.PutFH(to), nc.Write(none, 0, make([]byte, 500)), nc.GetAttr(1)}, 1, 500},
		{"three reads", []nc.Op{nc.PutFH(from), read, read, read}, 3, 3000},
		{"a walk from the root", []nc.Op{nc.PutRootFH(), nc.Lookup("vol0"), nc.Lookup("from"), read}, 3, 1000},
		{"a copy within the volume", copying(from, to, 1), 1, cf.MaxIO},
		{"a copy that shares blocks", copying(from, to, 4096), 1, 0},
		{"a copy into it", copying(elsewhere, to, 0), 1, cf.MaxIO},
		{"a copy out of it", copying(from, elsewhere, 0), 1, cf.MaxIO},
		{"a copy elsewhere", append(copying(elsewhere, beside, 1), nc.PutFH(from), nc.Read(none, 3*cf.MaxIO, 1000)), 1, 0},
		{"a directory with a volume's name", []nc.Op{nc.PutFH(named), up, nc.Lookup("vol1"), up, nc.Lookup("from"), read}, 5, 1000},
		{"a read after BACKCHANNEL_CTL", []nc.Op{flavors, nc.PutFH(from), read}, 1, 1000},
		{"a read after EXCHANGE_ID", []nc.Op{c.ExchangeID(), nc.PutFH(from), read}, 1, 1000},
		{"a read after CREATE_SESSION", []nc.Op{c.CreateSession(2), nc.PutFH(from), read}, 1, 1000},
	} {
		// A volume that gets a limit is counted from zero.
		n.limit()
		c.OK(nc.PutFH(root))
		n.limit(vldb.Limit{Operations: 1000, Bytes: 10 * cf.MaxIO})
		c.OK(test.ops...)
		same(t, test.name+", operations", n.metric("sheaf_limit_charged_operations_total", "vol0"), test.operations)
		same(t, test.name+", bytes", n.metric("sheaf_limit_charged_bytes_total", "vol0"), test.bytes)
	}
}

func TestAStrangerUsesUpNoLimit(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.undelegated4(0)
	n.changeVol0(func(v *vldb.Volume) {
		v.Exports[0].Clients, v.Limits = []netip.Prefix{netip.PrefixFrom(loopback, 32)}, []vldb.Limit{{Operations: 1}}
	})
	forged := append([]byte(nil), root...)
	forged[len(forged)-1]++
	stranger := c.DialFrom(netip.MustParseAddr("127.0.0.2"), netip.AddrPortFrom(loopback, n.front.Ports().NFS))
	for range 3 {
		c.Expect(v4.NFS4ERR_STALE, nc.PutFH(forged), nc.GetAttr(1))
		stranger.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(root), nc.GetAttr(1))
	}
	same(t, "charged", n.metric("sheaf_limit_charged_operations_total", "vol0"), 0)
	same(t, "refusals", n.metric("sheaf_export_refusals_total"), 3)
}

func TestClosesThatFailBuyNoAttributes(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.undelegated4(1)
	n.limit(vldb.Limit{Operations: 1000})
	look, closing := nc.GetAttr(1), nc.Close(0, v4.Stateid4{})
	c.Do(nc.PutFH(root), look, look, look, look, look, look, closing, closing, closing)
	same(t, "charged", n.metric("sheaf_limit_charged_operations_total", "vol0"), 2)
}

func TestACloneWaitsForALimitOnBytes(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.undelegated4(2)
	from, to, none := c.CreateFile(root, "from").Handle, c.CreateFile(root, "to").Handle, v4.Stateid4{}
	n.limit(vldb.Limit{Bytes: vldb.MinLimitBytes})
	c.OK(nc.PutFH(from), nc.Write(none, 0, make([]byte, cf.MaxIO))) // leaves a debt
	cloning := c.Start(c.Call(nc.PutFH(from), nc.SaveFH(), nc.PutFH(to), nc.Operation(v4.OP_CLONE, none, none, uint64(0), uint64(0), uint64(0))))
	n.awaitHeld(1)
	n.limit()
	same(t, "the clone", cloning.Wait().Status, v4.NFS4_OK)
}

// With its room full, a client's calls are served before their turn, one for each connection.
func TestNewConnectionsDoNotGetRoundALimit(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.undelegated4(0)
	write := []nc.Op{nc.PutFH(c.CreateFile(root, "f").Handle), nc.Write(v4.Stateid4{}, 0, make([]byte, cf.MaxIO))}
	n.limit(vldb.Limit{Bytes: vldb.MinLimitBytes})
	c.OK(write...) // leaves a debt
	const room = 7 // of such writes
	for i := range room {
		other := c.Redial()
		other.Start(other.Call(write...))
		n.awaitHeld(i + 1)
	}
	served := 0
	for ; served < 40; served++ {
		other := c.Redial()
		_, err := other.Start(other.Call(write...)).Within(patience)
		if other.Hangup(); err != nil {
			same(t, "the connection is closed", errors.Is(err, nc.ErrEnded), true)
			break
		}
	}
	same(t, "served before their turn", served, 32)
}

// The connection's room fills, and the limiter interrupts its reader in the middle of records.
func TestHeldWritesArriveWhole(t *testing.T) {
	for name, config := range map[string]*tls.Config{"in the clear": nil, "over TLS": anonymousTLS} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := startNode(t)
			c := n.dial4(0)
			if config != nil {
				c = c.OverTLS(config)
			}
			c = c.Establish()
			file := c.CreateFile(c.Walk("/vol0"), "f").Handle
			n.limit(vldb.Limit{Bytes: 4 * cf.MaxIO})
			go func() {
				for t.Context().Err() == nil {
					if time.Sleep(time.Millisecond); n.metric("sheaf_rpc_waits_total", "held_bytes") > 0 {
						n.limitClock.passed.Add(int64(100 * time.Millisecond))
					}
				}
			}()
			var all []*nc.Pending
			for i := range uint64(16) {
				all = append(all, c.Start(c.Call(nc.PutFH(file), nc.Write(v4.Stateid4{}, i*cf.MaxIO, bytes.Repeat([]byte{byte(i)}, cf.MaxIO)))))
			}
			for _, p := range all {
				same(t, "a write", p.Wait().Status, v4.NFS4_OK)
			}
			n.limit()
			for i := range uint64(len(all)) {
				data := nc.Res[v4.Read4resok](c.OK(nc.PutFH(file), nc.Read(v4.Stateid4{}, i*cf.MaxIO, cf.MaxIO))).Data
				same(t, "the bytes that are right", bytes.Count(data, []byte{byte(i)}), cf.MaxIO)
			}
		})
	}
}

func TestAHeldClientGetsTimeToReturnADelegation(t *testing.T) {
	t.Parallel()
	n := startNodeWithLease(t, briefLease)
	c, root := n.mounted4(1)
	f := delegated(n, c, root, "f", forBoth)
	other := c.DialFrom(netip.MustParseAddr("127.0.0.2"), netip.AddrPortFrom(loopback, n.front.Ports().NFS))
	other.Name = "other"
	other = other.Establish()
	n.limit(vldb.Limit{Clients: []netip.Prefix{netip.PrefixFrom(loopback, 32)}, Operations: 1})
	c.OK(nc.PutFH(root), nc.GetAttr(1)) // leaves a debt
	id := delegationOf(t, f)
	flushing := c.On(1).Start(c.On(1).Call(nc.PutFH(f.Handle), nc.Write(id, 0, []byte("dirty"))))
	n.awaitHeld(1)
	other.Expect(v4.NFS4ERR_DELAY, nc.PutFH(root), nc.Remove("f"))
	recalled(c, f, v4.NFS4_OK)
	time.Sleep(pastALease)
	n.limitClock.passed.Add(int64(time.Second))
	same(t, "the write under the delegation", flushing.Wait().Status, v4.NFS4_OK)
	c.OK(nc.PutFH(f.Handle), nc.DelegReturn(id))
}
