package nfstest

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/mount"
	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/nlm"

	"github.com/sheafnas/sheaf/nblade/names"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

var neighborAddress = netip.MustParseAddr("127.0.0.2")

func (n *node) changeFirstRule(change func(*vldb.ExportRule)) {
	n.changeVol0(func(v *vldb.Volume) { change(&v.Exports[0]) })
}

// shutOutLoopback leaves vol0 to the neighbour.
func (n *node) shutOutLoopback() {
	n.changeFirstRule(func(r *vldb.ExportRule) { r.Clients = []netip.Prefix{netip.PrefixFrom(neighborAddress, 32)} })
}

func (n *node) reopenVol0() {
	n.changeVol0(func(v *vldb.Volume) { v.Exports = newVolume(0, "").Exports })
}

func TestAnUnmetDemandRefusesEveryCallAndReachesNoLaterRule(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c := n.mounted()
	file := c.create(c.root, "f", 0o666)
	c.mkdir(c.mkdir(c.root, "private", 0o700), "inner", 0o777)
	c4, _ := n.mounted4(1)
	host := n.lockHost(file)
	for _, demand := range []struct {
		reason string
		set    func(*vldb.ExportRule)
		in4    v4.Nfsstat4
	}{
		{"port", func(r *vldb.ExportRule) { r.ReservedPorts = true }, v4.NFS4ERR_ACCESS},
		{"tls", func(r *vldb.ExportRule) { r.TLS = vldb.TLSRequired }, v4.NFS4ERR_ACCESS},
		{"security", func(r *vldb.ExportRule) { r.Security = []vldb.Security{vldb.Krb5p} }, v4.NFS4ERR_WRONGSEC},
	} {
		n.changeVol0(func(v *vldb.Volume) {
			v.Exports = slices.Repeat(newVolume(0, "").Exports, 2)
			demand.set(&v.Exports[0])
		})
		c4.Expect(demand.in4, nc.PutFH(file.Data), nc.Read(v4.Stateid4{}, 0, 1))
		c4.Expect(demand.in4, nc.PutRootFH(), nc.Lookup("vol0"))
		same(t, "refusals for "+demand.reason, n.metric("sheaf_export_refusals_total", demand.reason) >= 2, true)
		if demand.reason == "security" {
			for _, args := range append(changes(c.root, file), &v3.Read3args{File: file, Count: 1}) {
				c.send(c.nfsMessage(args))
				reply := c.receive()
				const authTooWeak = 5
				same(t, fmt.Sprintf("%T is AUTH_TOOWEAK", args), len(reply) == 20 && binary.BigEndian.Uint32(reply[16:]) == authTooWeak, true)
			}
		} else {
			c.expectOnly(v3.NFS3ERR_ACCES, everyProcedure(c.root, file))
		}
		if demand.reason == "port" {
			same(t, "MNT", c.mount("/vol0").GetFhsStatus(), mount.MNT3ERR_ACCES)
			host.lock(nlm.NLM4_FAILED, wholeFile)
			host.answered(nlm.NLM4_FAILED, host.nlm(nlmUnlock, host.unlockArgs(wholeFile)))
			continue
		}
		same(t, "MNT", c.mount("/vol0/private").GetFhsStatus(), mount.MNT3_OK)
		same(t, "MNT by a root whom nothing vouches for", c.mount("/vol0/private/inner").GetFhsStatus(), mount.MNT3ERR_ACCES)
		host.lock(nlmOK, wholeFile)
		host.unlock(wholeFile)
	}
}

func TestServerSideGroups(t *testing.T) {
	t.Parallel()
	n, dir := startNode(t), t.TempDir()
	n.names = names.Config{Passwd: filepath.Join(dir, "passwd"), Group: filepath.Join(dir, "group")}
	groups := "wheel:x:0:alice\nadmins:x:3000:root\n"
	for gid := 2001; gid <= 2020; gid++ {
		groups += fmt.Sprintf("g%d:x:%[1]d:alice\n", gid)
	}
	must(t, os.WriteFile(n.names.Passwd, []byte("root:x:0:0\nalice:x:1001:100\n"), 0o600))
	must(t, os.WriteFile(n.names.Group, []byte(groups), 0o600))
	n.domain = "example.com"
	n.restart()
	root := n.mounted()
	c4, _ := n.mounted4(2)
	files := map[uint32]v3.NfsFh3{}
	for gid, name := range map[uint32]string{0: "0", 100: "100", 2001: "2001", 2020: "g2020@example.com", 3000: "admins@example.com"} {
		files[gid] = root.create(root.root, name, 0o040)
		owned := c4.OK(nc.PutFH(files[gid].Data), nc.SetAttr(noStateid, nc.Attrs{v4.FATTR4_OWNER_GROUP: name}), nc.GetAttr(v4.FATTR4_OWNER_GROUP))
		same(t, "the group that AUTH_SYS is sent", owned.Attrs()[v4.FATTR4_OWNER_GROUP], any(fmt.Sprint(gid)))
	}
	readable := func(c *client) (gids []uint32) {
		for gid, file := range files {
			if c.access(file, 1) == 1 {
				gids = append(gids, gid)
			}
		}
		slices.Sort(gids)
		return gids
	}
	alice := root.as(1001, 7, 3000)
	same(t, "by her own word", fmt.Sprint(readable(alice)), "[3000]")
	n.changeFirstRule(func(r *vldb.ExportRule) { r.ServerGroups, r.Squash = true, vldb.SquashRoot })
	same(t, "by the directory", fmt.Sprint(readable(alice)), "[100 2001 2020]")
	same(t, "a stranger", fmt.Sprint(readable(root.as(1002, 2001, 2020))), "[2001]")
	same(t, "a squashed root", fmt.Sprint(readable(root)), "[]")
	n.changeFirstRule(func(r *vldb.ExportRule) { r.Squash = vldb.SquashNone })
	same(t, "unsquashed, from the same cache", fmt.Sprint(readable(alice)), "[0 100 2001 2020]")
	read := []nc.Op{nc.PutFH(files[2020].Data), nc.Read(v4.Stateid4{}, 0, 1)}
	c4.As(1001, 7).OK(read...)

	must(t, os.Rename(n.names.Group, n.names.Group+".away"))
	n.front.Names().Flush()
	alice.expect(v3.NFS3ERR_JUKEBOX, &v3.Read3args{File: files[2020], Count: 1})
	c4.As(1001, 7).Expect(v4.NFS4ERR_DELAY, read...)
	c4.Expect(v4.NFS4ERR_DELAY, nc.PutFH(c4.Walk("/vol1")), nc.SetAttr(noStateid, nc.Attrs{v4.FATTR4_OWNER_GROUP: "admins@example.com"}))
	must(t, os.Rename(n.names.Group+".away", n.names.Group))
	soonEnough(t, "the directory is back", func() bool { return c4.As(1001, 7).Do(read...).Status == v4.NFS4_OK })
}

// gatedResolver gives every name the neighbour's address, once its gate is open.
type gatedResolver struct {
	names.Resolver
	gate chan struct{}
	down atomic.Bool
}

func (r *gatedResolver) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) {
	if <-r.gate; r.down.Load() {
		return nil, &net.DNSError{IsTimeout: true}
	}
	return []netip.Addr{neighborAddress}, nil
}

func TestARuleThatCannotBeDecidedPutsOffOnlyThoseWhoReachIt(t *testing.T) {
	t.Parallel()
	n, resolver := startNode(t), &gatedResolver{gate: make(chan struct{})}
	n.names.Resolver = resolver
	n.restart()
	c := n.mounted()
	file, elsewhere := c.create(c.root, "f", 0o666), c.mustMount("/vol1")
	c4, _ := n.mounted4(1)
	neighbor, early := n.dial(neighborAddress, n.front.Ports().NFS), n.dial(netip.MustParseAddr("127.0.0.3"), n.front.Ports().NFS)
	n.changeVol0(func(v *vldb.Volume) {
		v.Exports = slices.Insert(v.Exports, 0,
			vldb.ExportRule{Clients: []netip.Prefix{netip.MustParsePrefix("127.0.0.3/32")}},
			vldb.ExportRule{Hosts: []vldb.HostPattern{"neighbor.test"}, ReadOnly: true})
	})

	// The call behind one that waits for a name is answered first.
	resolver.down.Store(true)
	stat, write := &v3.Getattr3args{Object: file}, writeArgs(file, 0, []byte("x"))
	waiting := neighbor.nfsMessage(stat)
	neighbor.send(waiting)
	neighbor.stat(elsewhere)
	early.write(file, 0, []byte("x"))
	close(resolver.gate)
	same(t, "the call that waited", resultOf(t, stat, neighbor.receive()).GetStatus(), v3.NFS3ERR_JUKEBOX)
	neighbor.expect(v3.NFS3ERR_JUKEBOX, write)
	c4.Expect(v4.NFS4ERR_DELAY, nc.PutFH(file.Data))
	same(t, "the root", namesIn(c4, "/"), "vol1")

	resolver.down.Store(false)
	soonEnough(t, "the name is known", func() bool { return neighbor.nfs(stat).GetStatus() == v3.NFS3_OK })
	neighbor.expect(v3.NFS3ERR_ROFS, write)
	c.expect(v3.NFS3_OK, write)
}

func TestAChangedRuleRecallsDelegations(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.mounted4(minor)
		f := delegated(n, c, root, "f", forBoth)
		delegationOf(t, delegated(n, c, c.Walk("/vol1"), "kept", forBoth))
		n.changeFirstRule(func(r *vldb.ExportRule) { r.ReadOnly = true })
		c.Expect(v4.NFS4ERR_ROFS, nc.PutFH(f.Handle), nc.Write(delegationOf(t, f), 0, []byte("x")))
		giveBack(c, f)
		same(t, "recalls", n.metric("sheaf_nfs4_recalls_total"), 1)
	})
}

func TestAClientThatIsShutOutLosesItsLocksAfterALease(t *testing.T) {
	for name, shutOut := range map[string]func(*node){
		"no rule": (*node).shutOutLoopback,
		"flavor": func(n *node) {
			n.changeFirstRule(func(r *vldb.ExportRule) { r.Security = []vldb.Security{vldb.Krb5} })
		},
	} {
		t.Run(name, func(t *testing.T) {
			withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
				n := startNodeWithLease(t, briefLease)
				c, root := n.undelegated4(minor)
				f := c.OpenFile(root, nc.Opening{Name: "f", Access: forBoth, Deny: forBoth, Create: &v4.Createhow4_GUARDED4{}})
				kept := c.CreateFile(c.Walk("/vol1"), "kept")
				locked4(c, f, 0)
				locked4(c, kept, 0)
				same(t, "claims", len(n.claims4()), 2)

				shutOut(n)
				soonEnough(t, "the open has ended", func() bool { renewal(c); return n.metric("sheaf_nfs4_revocations_total", "unexported") > 0 })
				same(t, "claims afterwards", len(n.claims4()), 0)
				n.reopenVol0()
				c.Expect(v4.NFS4ERR_BAD_STATEID, nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, []byte("x")))
				c.OK(nc.PutFH(kept.Handle), nc.Write(kept.Stateid, 0, []byte("x")))
				same(t, "the lock in another volume", isLocked(c, kept.Handle, 0), true)
			})
		})
	}
}

func TestAClientThatIsLetInAgainHasLostNothing(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.mounted4(2)
	f, other := c.CreateFile(root, "f"), delegated(n, c, root, "delegated", forReading)
	lock := locked4(c, f, 0)
	n.shutOutLoopback()
	c.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(f.Handle), nc.Write(lock.id, 0, []byte("x")))
	c.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(other.Handle), nc.Read(delegationOf(t, other), 0, 1))
	recalled(c, other, v4.NFS4_OK)
	n.reopenVol0()
	c.OK(nc.PutFH(f.Handle), nc.Write(lock.id, 0, []byte("x")))
	same(t, "the lock", isLocked(c, f.Handle, 0), true)
}

func TestASlotsReplyIsForThoseWhomItsVolumesAdmit(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.mounted4(1)
	f, elsewhere := c.CreateFile(root, "f"), c.Walk("/vol1")
	call := c.Call(nc.PutFH(elsewhere), nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, []byte("secret")), nc.Read(f.Stateid, 0, 6), nc.PutFH(elsewhere))
	first := c.Send(call)
	same(t, "the first", first.Status, v4.NFS4_OK)
	n.shutOutLoopback()
	same(t, "once it is shut out", c.Send(call).Status, v4.NFS4ERR_RETRY_UNCACHED_REP)
	n.reopenVol0()
	sameReply(t, "once it is let in again", c.Send(call), first)
}

func TestACopyPassesTheRulesOfBothVolumes(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c, root := n.mounted4(2)
	from, to := c.CreateFile(root, "from"), c.CreateFile(c.Walk("/vol1"), "to")
	c.OK(nc.PutFH(from.Handle), nc.Write(from.Stateid, 0, []byte("secret")), nc.SetAttr(noStateid, nc.Attrs{v4.FATTR4_MODE: 0o600}))
	const opCopy = 60
	copying := []nc.Op{
		nc.PutFH(from.Handle), nc.SaveFH(), nc.PutFH(to.Handle),
		nc.Operation(opCopy, from.Stateid, to.Stateid, uint64(0), uint64(0), uint64(6), true, false, 0),
	}
	c.OK(copying...)
	n.changeFirstRule(func(r *vldb.ExportRule) { r.Squash = vldb.SquashAll })
	c.Expect(v4.NFS4ERR_ACCESS, copying...)
	n.changeFirstRule(func(r *vldb.ExportRule) { r.Squash, r.ReservedPorts = vldb.SquashNone, true })
	c.Expect(v4.NFS4ERR_ACCESS, copying...)
}

func TestAChangedRuleRecallsLayouts(t *testing.T) {
	f := layOut(t, longLease)
	f.data.changeMap(func(m *vldb.Map) {
		v := *m.Volumes[2]
		v.Exports = nil
		m.Volumes = []*vldb.Volume{m.Volumes[0], m.Volumes[1], &v}
	})
	f.writes(f.direct, f.Stateid, v4.NFS4ERR_ACCESS)
	soonEnough(t, "the layout is recalled", func() bool { return f.events("recalled") == 1 })
}

func TestAHostThatIsShutOutCanOnlyUnlock(t *testing.T) {
	n, holder, waiter := contended(t)
	n.shutOutLoopback()
	holder.lock(nlm.NLM4_FAILED, span{svid: 1})
	holder.unlock(wholeFile)
	n.awaitMetric(0, "sheaf_nlm_waiters")
	n.reopenVol0()
	holder.sees(span{svid: 2})
	waiter.lock(nlmOK, wholeFile)
}
