// Package node starts and stops one node.
//
// Each part starts after those that it needs: the data folder, the VLDB, the way
// to the other nodes, the D-blade, the N-blade and the floating addresses. The
// admin socket and the health checks answer from the beginning, so a node that waits can say so.
//
// A stop first hands the floating addresses and the leaderships to other nodes,
// and then closes the parts in reverse. So no request is in flight when the
// D-blade writes its last consistency point, and a start that fails half-way
// leaves things as an orderly stop would.
package node

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade"
	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/nblade/cache"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/nblade/limit"
	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
	"github.com/sheafnas/sheaf/ontap/internal/floating"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/membership"
	"github.com/sheafnas/sheaf/vldb/replica"
	"github.com/sheafnas/sheaf/vod"
)

// handoverTimeout bounds the wait for other nodes to take over this one's leaderships.
const handoverTimeout = 2 * time.Second

// Node is a node that serves.
type Node struct {
	Admin *admin.Service

	settings  *config.Config
	addresses []netip.Addr // those to bind
	log       *slog.Logger
	metrics   *prometheus.Registry
	logins    *access.Throttle // of HTTPS and SSH together

	life       context.Context // its cause is why the node must stop
	end        context.CancelCauseFunc
	background sync.WaitGroup
	closers    []func() error                // in the order of starting
	answering  atomic.Pointer[admin.Service] // Admin, or a stand-in before that is whole
	provided   atomic.Bool                   // the file has had its say on the exports
	started    atomic.Bool                   // Start has succeeded

	dir      *datadir.Dir
	db       *replica.Replica
	members  *membership.Membership
	id       cf.NodeID
	control  *cf.Control
	fabric   *cf.Switch
	disk     string
	dblade   *dblade.Blade   // nil with the role nblade
	rpcKeys  *access.RPCKeys // nil unless it offers RPC over TLS
	nblade   *nblade.Blade   // nil with the role dblade
	holders  *holders.Table  // likewise
	limiter  *limit.Limiter  // likewise
	cache    *cache.Cache    // likewise, and on a node that is alone
	floating *floating.Service
	keytab   *nblade.Keytab // nil without Kerberos

	// onEvent is told of each event that this node raises, and must not wait. It is filled by the end of listen.
	onEvent   []func(logbook.Event)
	recentLog logbook.Ring
	fileAudit admin.FileAudit
	atStop    func() // tells of the stop; nil until the start has been told of
}

// Start returns once the node serves, which may have to wait for other nodes.
// When ctx ends the node goes on serving, and is Done.
func Start(ctx context.Context, settings *config.Config, dataDir string, log *slog.Logger) (*Node, error) {
	n := &Node{settings: settings, addresses: toBind(settings.Node.Addresses), metrics: prometheus.NewRegistry()}
	n.log = n.keepLog(log)
	n.logins = access.NewThrottle(time.Now, n.log, n.metrics)
	n.life, n.end = context.WithCancelCause(ctx)
	err := n.start(dataDir)
	if n.life.Err() != nil {
		err = n.Err()
	}
	if err != nil {
		n.end(err)
		return nil, errors.Join(err, n.Close())
	}
	n.started.Store(true)
	return n, nil
}

func (n *Node) start(dataDir string) error {
	secret, err := n.checkSettings()
	if err != nil {
		return err
	}
	if err := n.openKeytab(); err != nil {
		return err
	}
	own, err := ownAddresses(n.addresses)
	if err != nil {
		return err
	}
	n.Admin = &admin.Service{Log: n.log, Host: admin.Host{Addresses: own, Started: time.Now()}}
	if n.dir, err = datadir.Open(dataDir); err != nil {
		return err
	}
	if n.db, err = replica.Open(replica.Config{Dir: n.dir.Database(), Log: n.log}); err != nil {
		return err
	}
	n.openLogbook()
	blank := n.db.Identity().Node == 0
	if err := n.joinCluster(secret); err != nil {
		return err
	}
	n.Admin.DB, n.Admin.Cluster, n.Admin.Host.Node = n.db, cluster{n.members, n.db, n.control}, n.id
	n.Admin.VOD = vod.New(vod.Config{
		DB: n.db, Fabric: n.fabric, Up: n.members.Up, Now: now, Random: random, Log: n.log,
		Self: n.id, Replica: n.db, Metrics: n.metrics,
	})
	for _, step := range []func() error{n.serveSupport, n.openDBlade, n.listen, n.startEvents, n.record} {
		if err := step(); err != nil {
			return err
		}
	}
	n.background.Go(func() { n.Admin.VOD.Run(n.life, n.leading) })
	if err := n.provide(blank); err != nil {
		return err
	}
	if err := n.withQuorum(n.members.Confirm); err != nil {
		return err
	}
	n.settle()
	// Not sooner: a run that is made up should find its members led, and follow the file's last edit.
	scheduler := vod.NewScheduler(n.Admin.VOD, n.spaceOf)
	scheduler.Expended = n.snapshotExpended
	n.background.Go(func() { scheduler.Run(n.life) })
	return nil
}

func (n *Node) checkSettings() (secret []byte, err error) {
	secret, warnings, err := n.settings.Secret()
	if err != nil {
		return nil, err
	}
	for _, warning := range warnings {
		n.log.Warn(warning)
	}
	if err = checkMachine(&n.settings.Node); err == nil && n.settings.Node.Role.HasNBlade() {
		err = floating.Check(n.settings.Floating)
	}
	return secret, err
}

// Done is closed when the node should be closed, for the reason in Err.
func (n *Node) Done() <-chan struct{} { return n.life.Done() }

// Err returns the cause with which Start's context ended, or why the node cannot go on.
func (n *Node) Err() error { return context.Cause(n.life) }

// Close stops the node, ending with a consistency point.
func (n *Node) Close() error {
	n.end(nil)
	failures := []error{n.handOver()}
	if n.atStop != nil {
		n.atStop()
	}
	if n.db != nil {
		n.db.Interrupt()
	}
	for _, stop := range slices.Backward(n.closers) {
		failures = append(failures, stop())
	}
	if n.closers = nil; n.members != nil {
		failures = append(failures, n.members.Close())
	}
	if n.background.Wait(); n.dblade != nil {
		failures = append(failures, n.dblade.Close())
	}
	if n.db != nil {
		n.Admin.Logbook.Flush()
		failures = append(failures, n.db.Close())
	}
	if n.dir != nil {
		failures = append(failures, n.dir.Close())
	}
	return errors.Join(failures...)
}

// handOver lets the other nodes go on without waiting to find that this one is gone.
func (n *Node) handOver() (err error) {
	if n.floating != nil {
		err = n.floating.Close()
	}
	var all sync.WaitGroup
	if n.cache != nil {
		all.Go(n.cache.Resign)
	}
	if n.dblade != nil {
		all.Go(func() { n.dblade.Resign(handoverTimeout) })
	}
	if n.control != nil {
		all.Go(func() { n.db.Resign(handoverTimeout) })
		// Nobody waits for the gossip, least of all this node's clients.
		n.closers = slices.Insert(n.closers, 0, func() error { n.members.Leave(); return nil })
	}
	all.Wait()
	return err
}

func now() cf.Time { return cf.Time(time.Now().UnixNano()) }

func random(b []byte) { _, _ = rand.Read(b) } // it never fails
