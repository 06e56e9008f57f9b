// Package node starts and stops one node.
//
// Each part starts after those that it needs and stops before them: the data
// folder, the VLDB, the D-blade, the N-blade, and last the HTTP servers. So no
// request is in flight when the D-blade writes its last consistency point, and
// a start that fails half-way leaves things as an orderly stop would.
package node

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/replica"
	"github.com/sheafnas/sheaf/vod"
)

// Node is a node that serves.
type Node struct {
	Admin *admin.Service

	settings  *config.Config
	addresses []netip.Addr // those to bind
	log       *slog.Logger
	metrics   *prometheus.Registry
	closers   []func() error // in the order of starting

	dir    *datadir.Dir
	db     *replica.Replica
	disk   string
	dblade *dblade.Blade
	fabric cf.Fabric
}

// Start returns once the node answers on all of its ports.
func Start(ctx context.Context, settings *config.Config, dataDir string, log *slog.Logger) (*Node, error) {
	n := &Node{settings: settings, addresses: toBind(settings.Node.Addresses), log: log, metrics: prometheus.NewRegistry()}
	if err := n.start(ctx, dataDir); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Node) start(ctx context.Context, dataDir string) error {
	if err := checkMachine(&n.settings.Node); err != nil {
		return err
	}
	own, err := ownAddresses(n.addresses)
	if err != nil {
		return err
	}
	if n.dir, err = datadir.Open(dataDir); err != nil {
		return err
	}
	n.closers = append(n.closers, n.dir.Close)
	if err := n.openDatabase(); err != nil {
		return err
	}
	if err := n.openDBlade(); err != nil {
		return err
	}
	n.Admin = &admin.Service{
		DB: n.db, Log: n.log,
		VOD:  vod.New(vod.Config{DB: n.db, Fabric: n.fabric, Now: now, Random: random, Log: n.log}),
		Host: admin.Host{Node: vldb.Founder, Addresses: own, Started: time.Now(), Condition: n.condition},
	}
	if err := n.provide(ctx); err != nil {
		return err
	}
	return n.listen()
}

// provide finishes interrupted work, and then makes the volumes that the file asks for.
func (n *Node) provide(ctx context.Context) error {
	if err := n.Admin.VOD.Resume(ctx); err != nil {
		n.log.Error("interrupted work could not be finished; the other volumes are served", "error", err)
	}
	addresses := n.Admin.Host.Addresses
	if n.settings.File != "" {
		cluster := provision.Cluster{DB: n.db, VOD: n.Admin.VOD, Addresses: addresses, Log: n.log}
		return cluster.ApplyFile(ctx, n.settings.Volumes)
	}
	if n.db.Map().Cluster.LastVolume != 0 {
		return nil
	}
	// A first start without a file still has something to mount.
	_, err := n.Admin.VOD.Create(ctx, (&provision.Volume{Name: "vol0"}).Spec(addresses))
	return err
}

// Close stops the node, ending with a consistency point.
func (n *Node) Close() error {
	var failures []error
	for _, stop := range slices.Backward(n.closers) {
		failures = append(failures, stop())
	}
	n.closers = nil
	return errors.Join(failures...)
}

func now() cf.Time { return cf.Time(time.Now().UnixNano()) }

func random(b []byte) { _, _ = rand.Read(b) } // it never fails
