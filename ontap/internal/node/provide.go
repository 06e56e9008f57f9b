package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/vldb"
)

// settleTimeout bounds each wait of a starting node for what it can serve without.
const settleTimeout = 5 * time.Second

// provide makes the volumes that the file asks for. A new node or cluster waits
// for the nodes that they need. Any other serves what there is meanwhile.
func (n *Node) provide(blank bool) error {
	defer n.provided.Store(true)
	for began := time.Now(); ; {
		err := n.applyFile()
		if !errors.Is(err, cf.ErrUnavailable) || !n.pause(50*time.Millisecond) {
			return err
		}
		switch waited := time.Since(began); {
		case waited < quietWait:
		case blank || n.db.Map().Cluster.LastVolume == 0:
			n.members.WaitFor("other nodes: " + err.Error())
			n.provided.Store(true) // all else in the file is applied
		default:
			n.log.Warn("a part of the file is applied later", "reason", err)
			n.background.Go(n.provideLater)
			return nil
		}
	}
}

func (n *Node) provideLater() {
	err := error(cf.ErrUnavailable)
	for errors.Is(err, cf.ErrUnavailable) && n.pause(time.Second) {
		err = n.applyFile()
	}
	if err != nil && n.life.Err() == nil {
		n.log.Error("the rest of the file could not be applied", "error", err)
	}
}

func (n *Node) applyFile() (err error) {
	if err := n.db.Sync(n.life); err != nil {
		return err
	}
	defer func() {
		if err == nil {
			n.fileAudit.Applied()
		}
	}()
	cluster := provision.Cluster{DB: n.db, VOD: n.Admin.VOD, Log: n.log, Audit: n.fileAudit.Record}
	if n.settings.File != "" {
		return cluster.Start(n.life, n.id, n.settings.Shared())
	}
	if n.db.Map().Cluster.LastVolume != 0 {
		return nil
	}
	// A first start without a file still has something to mount.
	return cluster.Create(n.life, provision.Volume{Name: "vol0", Origin: "the defaults"})
}

// settle waits a little for what is about to happen anyway, so that whoever acts on
// "ready" finds leaders elected, addresses served, and a cluster that can lose a node.
func (n *Node) settle() {
	n.members.WaitFor("")
	ctx, cancel := context.WithTimeout(n.life, settleTimeout)
	defer cancel()
	for ctx.Err() == nil && !n.settled(ctx) {
		n.pause(20 * time.Millisecond)
	}
	n.db.Spread()
	n.floating.Await(n.life)
}

func (n *Node) settled(ctx context.Context) bool {
	m := n.db.Map()
	wanted, _ := m.Electorate()
	voters := n.db.Status().Peers.Voters
	if slices.ContainsFunc(wanted, func(id cf.NodeID) bool { return n.members.Up(id) && !slices.Contains(voters, id) }) {
		return false
	}
	if slices.ContainsFunc(m.Nodes, func(other *vldb.Node) bool { return other.Untried && n.members.Up(other.ID) }) {
		return false
	}
	if len(m.Nodes) == 1 {
		return true
	}
	status := n.Admin.Status(ctx)
	return status.Leaderless == 0 && status.Copies[admin.CopyBehind]+status.Copies[admin.CopyMissing] == 0
}
