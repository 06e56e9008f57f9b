package nfstest

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/nblade/holders"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

const stripeWidth = 64 << 10

var secondLoopback = netip.MustParseAddr("127.0.0.2")

// pair is a node that leads both members of the volume "striped", and has its own address for a
// floating one, and a second node with only an N-blade. Clients mount the second.
type pair struct {
	data, mounted *node
	parted        atomic.Bool  // the N-blades cannot call each other
	isolated      atomic.Bool  // the first N-blade has no quorum
	turnedAway    atomic.Int64 // the times that it has found so
}

// line is a cf.Network of two nodes that carries only calls, to one service.
type line struct {
	cf.Network
	parted  *atomic.Bool
	far     *line
	handler cf.Handler
}

func (l *line) Serve(_ cf.Service, handler cf.Handler) { l.handler = handler }

func (l *line) Call(ctx context.Context, _ cf.NodeID, _ cf.Service, x *cf.Exchange) error {
	if l.parted.Load() {
		return cf.ErrUnavailable
	}
	r := cf.Request{Head: x.Head}
	l.far.handler(ctx, &r)
	x.Reply = r.Reply
	return nil
}

func startPair(t testing.TB, lease time.Duration) *pair {
	n, log := startNodeWithLease(t, lease), slog.New(slog.DiscardHandler)
	p := &pair{data: n, mounted: &node{t: t, metrics: prometheus.NewRegistry()}}
	one, two := &line{parted: &p.parted}, &line{parted: &p.parted}
	one.far, two.far = two, one
	n.pnfs = nblade.PNFS{Control: cf.NewControl(1, one)}
	n.current = func() bool {
		isolated := p.isolated.Load()
		if isolated {
			p.turnedAway.Add(1)
		}
		return !isolated
	}
	n.changeMap(func(m *vldb.Map) { m.Cluster.LastVolume = 3 })
	n.restart()

	v := newVolume(3, "striped")
	v.Members = append(v.Members, vldb.Member{ID: cf.MemberOf(3, 1), Copies: []cf.NodeID{1}})
	v.Rules[0].Width, v.Rules[0].Members, v.Allotments[0].Members, v.Root.Mode = stripeWidth, []int{0, 1}, []int{0, 1}, 0o777
	creating := *v
	creating.State = vldb.Creating
	n.changeMap(func(m *vldb.Map) {
		m.Nodes = []*vldb.Node{{ID: 1, Profile: vldb.Profile{Addresses: []netip.Addr{loopback}}}, {ID: 2, Profile: vldb.Profile{Role: vldb.NBladeOnly}}}
		m.Volumes = []*vldb.Volume{m.Volumes[0], m.Volumes[1], &creating}
	})
	for _, member := range v.Members {
		must(t, n.storage.Load().CreateMember(t.Context(), member.ID))
	}
	n.changeMap(func(m *vldb.Map) { m.Volumes = []*vldb.Volume{m.Volumes[0], m.Volumes[1], v} })
	p.moveAddress(1)

	table := holders.Start(holders.Config{Node: 2, DB: n, Scheduler: sched.System{}, Lease: lease, Log: log})
	t.Cleanup(table.Close)
	n.second.Store(table)
	front, err := nblade.Start(nblade.Config{
		Addresses: []netip.Addr{secondLoopback}, Volumes: n, Fabric: n, Holders: table, Log: log, Metrics: p.mounted.metrics,
		PNFS: nblade.PNFS{Control: cf.NewControl(2, two)}, TLS: anyKeys{},
	})
	must(t, err)
	p.mounted.front = front
	t.Cleanup(func() { must(t, front.Close()) })
	return p
}

// moveAddress gives the floating address to a node, or to none.
func (p *pair) moveAddress(to cf.NodeID) {
	p.data.changeMap(func(m *vldb.Map) {
		next := vldb.Address{Prefix: netip.PrefixFrom(loopback, 8), Holder: to}
		if len(m.Addresses) > 0 {
			next.Moves = m.Addresses[0].Moves + 1
		}
		m.Addresses = []*vldb.Address{&next}
	})
}

// universal returns the data server's address as a device has it.
func (p *pair) universal() string {
	port := p.data.front.Ports().NFS
	return fmt.Sprintf("%s.%d.%d", loopback, port>>8, port&0xff)
}

func (p *pair) dialMounted() *nc.Client {
	return nc.Dial(p.data.t, netip.AddrPortFrom(secondLoopback, p.mounted.front.Ports().NFS), 1)
}

// mount returns one client at both nodes, and the handle of the striped volume.
func (p *pair) mount() (c, direct *nc.Client, root []byte) {
	c, direct = p.dialMounted().Establish(), p.data.dial4(1)
	direct.Name = c.Name
	return c, direct.Establish(), c.Walk("/striped")
}
