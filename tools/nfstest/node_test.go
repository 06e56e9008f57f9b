package nfstest

import (
	"context"
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade"
	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/nblade/limit"
	"github.com/sheafnas/sheaf/nblade/meter"
	"github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

const volumeSize = 256 << 20

var (
	loopback    = netip.MustParseAddr("127.0.0.1")
	allLoopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
)

// node serves vol0 and vol1, unsquashed, to loopback. It is its own map and
// fabric, so that a test can change the one and cut the other.
type node struct {
	t           testing.TB
	path        string
	volumes     atomic.Pointer[vldb.Map]
	storage     atomic.Pointer[dblade.Blade]
	cut         atomic.Bool
	full        atomic.Bool  // the members have no room to log a claim
	turned      atomic.Int64 // attempts that found the fabric cut
	front       *nblade.Blade
	holders     atomic.Pointer[holders.Table]
	second      atomic.Pointer[holders.Table] // that of node 2, in a pair
	pnfs        nblade.PNFS                   // from the next restart on
	lease       time.Duration                 // of NFSv4, from the next restart on
	domain      string                        // likewise
	alwaysNames bool                          // likewise
	names       names.Config                  // likewise
	current     func() bool                   // likewise; nil for a node that needs no quorum
	editing     sync.Mutex                    // the map
	metrics     *prometheus.Registry
	meter       *meter.Meter
	limiter     *limit.Limiter
	limitClock  stoppedClock

	kerberos nblade.Kerberos // from the next restart on
}

func (n *node) Map() *vldb.Map { return n.volumes.Load() }

// Commit makes the node its own vldb.Database.
func (n *node) Commit(command vldb.Command) (*vldb.Map, error) {
	n.editing.Lock()
	defer n.editing.Unlock()
	next, err := n.Map().After(command)
	if err == nil {
		n.volumes.Store(next)
	}
	return next, err
}

// changeMap publishes a changed copy of the map.
func (n *node) changeMap(change func(*vldb.Map)) {
	n.editing.Lock()
	defer n.editing.Unlock()
	next := *n.Map()
	change(&next)
	n.volumes.Store(&next)
}

func (n *node) Holders(id cf.NodeID) cf.Holders {
	if id == 2 {
		return n.second.Load()
	}
	return n.holders.Load()
}

func (n *node) Blade(cf.NodeID) (cf.Blade, error) {
	if n.cut.Load() {
		n.turned.Add(1)
		return nil, cf.ErrUnavailable
	}
	if n.full.Load() {
		return fullBlade{n.storage.Load()}, nil
	}
	return n.storage.Load(), nil
}

func newVolume(id cf.VolumeID, name string) *vldb.Volume {
	return &vldb.Volume{
		ID: id, Name: name, State: vldb.Online, Size: volumeSize,
		Members:    []vldb.Member{{ID: cf.MemberOf(id, 0), Copies: []cf.NodeID{1}}},
		Rules:      []vldb.StripingRule{{Width: 1 << 20, Algorithm: vldb.RoundRobin, Members: []int{0}}},
		Allotments: []vldb.Allotment{{Members: []int{0}}},
		Exports:    []vldb.ExportRule{{Clients: allLoopback, Squash: vldb.SquashNone, AnonUID: vldb.Nobody, AnonGID: vldb.Nobody}},
		HandleKey:  [16]byte{byte(id), 1, 2, 3},
	}
}

func startNode(t testing.TB) *node { return startNodeWithLease(t, 90*time.Second) }

func startNodeWithLease(t testing.TB, lease time.Duration) *node {
	n := &node{t: t, lease: lease, path: filepath.Join(t.TempDir(), "aggregate"), metrics: prometheus.NewRegistry()}
	publish := func(state vldb.VolumeState) {
		m := &vldb.Map{Cluster: vldb.Cluster{ID: [16]byte{1}}, Volumes: []*vldb.Volume{newVolume(1, "vol0"), newVolume(2, "vol1")}}
		m.Nodes = []*vldb.Node{{ID: 1}}
		for _, v := range m.Volumes {
			v.State, v.Root.Mode = state, 0o777
		}
		n.volumes.Store(m)
	}
	publish(vldb.Creating)
	n.open(nblade.Ports{})
	t.Cleanup(func() {
		for _, v := range []cf.VolumeID{1, 2} {
			report, err := n.storage.Load().CheckMember(context.Background(), cf.CheckOrder{Member: cf.MemberOf(v, 0), Budget: cf.SnapshotBudget})
			if err != nil || report.Faults != 0 {
				t.Errorf("checking volume %d: %v %q", v, err, report.Problems)
			}
		}
		n.close()
	})
	for _, v := range n.Map().Volumes {
		must(t, n.storage.Load().CreateMember(context.Background(), v.Members[0].ID))
	}
	publish(vldb.Online)
	return n
}

func (n *node) open(ports nblade.Ports) {
	log := slog.New(slog.DiscardHandler)
	n.holders.Store(holders.Start(holders.Config{Node: 1, DB: n, Scheduler: sched.System{}, Lease: n.lease, Current: n.current, Log: log}))
	storage, err := dblade.Open(dblade.Config{
		Node: 1, Cluster: [16]byte{1}, Path: n.path, Growable: true, Create: true, CacheBytes: 32 << 20, Volumes: n, Fabric: n, Holders: n, Log: log,
	})
	must(n.t, err)
	n.storage.Store(storage)
	n.meter = meter.New(n)
	n.limiter = limit.New(limit.Config{Volumes: n, Scheduler: &n.limitClock, Tell: func(limit.Report) {}})
	n.limiter.Start()
	n.front, err = nblade.Start(nblade.Config{
		Addresses: []netip.Addr{loopback}, Ports: ports, Volumes: n, Fabric: n, Holders: n.holders.Load(), Domain: n.domain, AlwaysNames: n.alwaysNames, Names: n.names, Log: log, Metrics: n.metrics,
		ClientPortmap: clientPortmap(n.t), Current: n.current, Meter: n.meter, Limiter: n.limiter, PNFS: n.pnfs, TLS: anyKeys{},
		Kerberos: n.kerberos,
	})
	must(n.t, err)
}

func (n *node) close() {
	must(n.t, n.front.Close())
	n.limiter.Close()
	n.holders.Load().Close()
	must(n.t, n.storage.Load().Close())
}

// restart comes back on the same ports, with nothing cached.
func (n *node) restart() {
	n.close()
	n.open(n.front.Ports())
}

// changeVol0 publishes a new map.
func (n *node) changeVol0(change func(*vldb.Volume)) {
	n.changeMap(func(m *vldb.Map) {
		m.Volumes = slices.Clone(m.Volumes)
		v := *m.Volumes[0]
		v.Exports = slices.Clone(v.Exports)
		change(&v)
		m.Volumes[0] = &v
	})
}

// dial4 returns root's client of a minor version of NFSv4, which has sent nothing yet.
func (n *node) dial4(minor uint32) *nfs4client.Client {
	n.t.Helper()
	return nfs4client.Dial(n.t, netip.AddrPortFrom(loopback, n.front.Ports().NFS), minor)
}

// mounted4 returns a new client with a client id or a session, and the handle of vol0.
func (n *node) mounted4(minor uint32) (*nfs4client.Client, []byte) {
	n.t.Helper()
	c := n.dial4(minor).Establish()
	return c, c.Walk("/vol0")
}

// metric sums the series of a family that have all the given label values.
func (n *node) metric(name string, values ...string) float64 {
	families, err := n.metrics.Gather()
	must(n.t, err)
	sum := 0.0
	for _, family := range families {
		for _, series := range family.GetMetric() {
			missing := slices.Clone(values)
			for _, label := range series.GetLabel() {
				missing = slices.DeleteFunc(missing, func(v string) bool { return v == label.GetValue() })
			}
			if family.GetName() == name && len(missing) == 0 {
				sum += series.GetCounter().GetValue() + series.GetGauge().GetValue() + float64(series.GetHistogram().GetSampleCount())
			}
		}
	}
	return sum
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
