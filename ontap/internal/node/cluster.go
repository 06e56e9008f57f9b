package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/floating"
	"github.com/sheafnas/sheaf/ontap/internal/membership"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/replica"
	"github.com/sheafnas/sheaf/vod"
)

const (
	reportTimeout = 2 * time.Second
	// quietWait is how long a node waits for a quorum before it says so. An election takes less.
	quietWait = 2 * time.Second
)

// joinCluster returns once the node has an id, and its copy of the VLDB runs.
func (n *Node) joinCluster(secret []byte) (err error) {
	c := membership.Config{
		Cluster: n.settings.Cluster, Self: membership.Listed{Name: n.settings.Node.Name, Profile: n.profile()},
		Secret: secret, DB: n.db, Log: n.log, Metrics: n.metrics,
	}
	for _, node := range n.settings.Nodes {
		c.File = append(c.File, membership.Listed{Name: node.Name, Profile: node.Profile()})
	}
	if n.members, err = membership.Open(c); err != nil {
		return err
	}
	if err := n.serveAdmin(); err != nil {
		return err
	}
	if err := n.serveMetrics(); err != nil {
		return err
	}
	if err := n.members.Establish(n.life); err != nil {
		return err
	}
	network := n.members.Network()
	if n.id = n.db.Identity().Node; network != nil {
		n.Admin.Host.Ports.Fabric, n.Admin.Host.Ports.Gossip = c.Self.Profile.FabricPort, c.Self.Profile.GossipPort
	}
	n.control = cf.NewControl(n.id, network)
	n.fabric = cf.NewSwitch(n.id, network, n.control)
	if err := n.db.Start(network, n.control); err != nil {
		return err
	}
	n.watch(n.members.FollowMap)
	n.watch(n.members.WatchQuorum)
	return nil
}

func (n *Node) profile() vldb.Profile {
	p := n.settings.Node.Profile()
	p.Level, p.Addresses = vldb.ThisLevel, slices.Clone(p.Addresses[:1])
	for _, addr := range n.Admin.Host.Addresses {
		if addr != p.Addresses[0] && len(p.Addresses) < vldb.MaxNodeAddresses {
			p.Addresses = append(p.Addresses, addr)
		}
	}
	return p
}

// watch runs a task whose error stops the node.
func (n *Node) watch(task func(context.Context) error) {
	n.background.Go(func() {
		if err := task(n.life); err != nil {
			n.Admin.Removed.Store(errors.As(err, new(membership.Removal)))
			n.end(err)
		}
	})
}

// withQuorum repeats a step that can be repeated, with a current map, until it is done or refused.
func (n *Node) withQuorum(step func() error) error {
	for wait := quietWait; n.life.Err() == nil; wait = quietWait / 2 {
		ctx, cancel := context.WithTimeout(n.life, wait)
		err := n.db.Sync(ctx)
		if cancel(); err == nil {
			err = step()
		}
		if !errors.Is(err, cf.ErrUnavailable) {
			return err
		}
		if n.pause(50 * time.Millisecond) {
			n.members.WaitFor("a quorum: " + n.members.NoQuorum())
		}
	}
	return n.Err()
}

// pause reports false if the node must stop.
func (n *Node) pause(d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-n.life.Done():
	}
	return n.life.Err() == nil
}

// record tells the cluster what has changed about this node since it last ran.
func (n *Node) record() error {
	return n.withQuorum(func() error {
		if err := n.members.Record(); err != nil {
			return err
		}
		return n.recordAggregate()
	})
}

func (n *Node) leading() (voters []cf.NodeID, leads bool) {
	return n.db.Status().Peers.Voters, n.db.Leads()
}

func (n *Node) startFloating() (err error) {
	n.floating, err = floating.Start(floating.Config{
		Self: n.id, DB: n.db, Leader: func() (cf.NodeID, bool) { return n.db.Status().Leader, n.db.Leads() },
		Network: n.members.Network(), NBlade: n.nblade, File: n.dir.Clients(), Sched: sched.System{}, Log: n.log, Metrics: n.metrics,
	})
	return err
}

const askReport cf.Method[struct{}, admin.Report] = "node.report"

// cluster implements admin.Cluster.
type cluster struct {
	*membership.Membership
	*replica.Replica
	control *cf.Control
}

func (c cluster) Report(ctx context.Context, node cf.NodeID) (admin.Report, error) {
	return askReport.Ask(ctx, c.control, node, reportTimeout, struct{}{})
}

func (n *Node) report() admin.Report {
	r := admin.Report{
		Version: admin.Version(), Host: n.Admin.Host, Waiting: n.members.Waiting(), Changing: n.Admin.Changing() || !n.provided.Load(),
		Database: n.db.Status(), DatabaseFault: textOf(n.db.Err()), LogbookFault: textOf(n.Admin.Logbook.Fault()),
		CertificateExpires: n.Admin.Identity.Expires(), TLS: admin.ReportTLS(n.rpcKeys),
	}
	r.Held = n.limiter.Held()
	for _, a := range n.floating.Status() {
		status := admin.FloatingStatus{Address: a.Prefix, Served: a.Served, Problem: a.Problem}
		if a.Holder != 0 {
			status.Holder = n.db.Map().NodeName(a.Holder)
		}
		r.Floating = append(r.Floating, status)
	}
	if n.dblade != nil {
		s := n.dblade.Status()
		r.Disk, r.Size, r.Used, r.Free, r.DiskFault, r.Copies = n.disk, s.Size, s.Used, s.Free, textOf(s.Fault), s.Members
		r.Freeing = s.Freeing
	}
	return r
}

func (n *Node) spaceOf(ctx context.Context, node cf.NodeID) (vod.Space, error) {
	r, err := n.Admin.Cluster.Report(ctx, node)
	if r.DiskFault != "" {
		err = errors.New(r.DiskFault)
	}
	return vod.Space{Size: r.Size, Free: r.Free, Freeing: r.Freeing, Copies: r.Copies}, err
}

func textOf(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}
