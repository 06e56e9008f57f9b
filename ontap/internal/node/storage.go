package node

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/sheafnas/sheaf/dblade"
	"github.com/sheafnas/sheaf/vldb"
)

func (n *Node) recordedAggregate() *vldb.Aggregate {
	if node := n.db.Map().Node(n.id); node != nil {
		return node.Aggregate
	}
	return nil
}

func (n *Node) wantedAggregate() (wanted vldb.Aggregate) {
	if disk := n.settings.Node.Disk; disk != "" {
		wanted.Disks = []string{disk}
	}
	return wanted
}

func (n *Node) openDBlade() (err error) {
	// Only a current map can tell that the node never had an aggregate, and may format one.
	if n.db.Map().Node(n.id) == nil || n.settings.Node.Role.HasDBlade() && n.recordedAggregate() == nil {
		if err := n.withQuorum(n.members.Record); err != nil {
			return err
		}
	}
	if !n.settings.Node.Role.HasDBlade() {
		return nil
	}
	disk := n.settings.Node.Disk
	if n.disk, err = filepath.Abs(cmp.Or(disk, n.dir.Aggregate())); err != nil {
		return err
	}
	if info, err := os.Stat(n.disk); err == nil && info.Mode()&0o006 != 0 {
		n.log.Warn("every user of this machine can open the disk, and so all volumes: use chmod o-rw", "disk", n.disk)
	}
	n.dblade, err = dblade.Open(dblade.Config{
		Node: n.id, Cluster: n.diskOwner(), Path: n.disk, Growable: disk == "",
		Create:     n.recordedAggregate() == nil, // from then on, a blank disk is a lost one
		CacheBytes: int64(n.settings.Node.Cache) - n.nbladeCacheBytes(), Tokens: n.fabric, Volumes: n.db, Network: n.members.Network(), Fabric: n.fabric, Holders: n.fabric,
		Log: n.log, Metrics: n.metrics,
	})
	if err != nil {
		return n.adviseOnDisk(err)
	}
	// An old database would give such a volume's id, and so its files, to the next new one.
	for id := range n.dblade.Status().Members {
		if id.Volume() > n.db.Map().Cluster.LastVolume {
			return fmt.Errorf("%q holds volume %d, which %q does not know: the database is older than the disk, so restore a newer one%s",
				n.disk, id.Volume(), n.dir.Database(), n.orReplace())
		}
	}
	n.fabric.Attach(n.dblade)
	n.fabric.AttachGrantor(n.dblade)
	return nil
}

// diskOwner differs between the nodes of a cluster too. A D-blade that was given
// another node's disk would destroy the copies on it, which its map does not list.
func (n *Node) diskOwner() [16]byte {
	owner := n.db.Identity().Cluster
	binary.LittleEndian.PutUint64(owner[:], binary.LittleEndian.Uint64(owner[:])^uint64(n.id))
	return owner
}

// adviseOnDisk adds the likely remedy to the reason why the aggregate cannot be opened.
func (n *Node) adviseOnDisk(err error) error {
	recorded := n.recordedAggregate()
	switch moved := recorded != nil && !slices.Equal(recorded.Disks, n.wantedAggregate().Disks); {
	case moved && len(recorded.Disks) == 0:
		return fmt.Errorf("%w\nthis node's volumes were last in %q: remove `disks` from the configuration", err, n.dir.Aggregate())
	case moved:
		return fmt.Errorf("%w\nthis node's volumes were last on %q: name that under `disks` in the configuration", err, recorded.Disks[0])
	case errors.Is(err, dblade.ErrOtherCluster) && recorded == nil && len(n.db.Map().Nodes) > 1:
		return fmt.Errorf("%w, or to another node\na node that joins needs a blank disk: name another, or erase this one if its data is given up", err)
	case errors.Is(err, dblade.ErrOtherCluster):
		return fmt.Errorf("%w, or to another node\nname the data folder that goes with this disk with --data%s", err, cmp.Or(n.orReplace(), ", or restore its vldb"))
	case recorded != nil && len(n.db.Map().Nodes) > 1:
		return fmt.Errorf("%w\nbring the disk back%s", err, n.orReplace())
	}
	return err
}

// orReplace returns the remedy for lost data that a cluster of several nodes has.
func (n *Node) orReplace() string {
	if m := n.db.Map(); len(m.Nodes) > 1 {
		return fmt.Sprintf("; or run `sheaf node replace %s` on another node, and start this one with an empty data folder and a blank disk", m.NodeName(n.id))
	}
	return ""
}

func (n *Node) recordAggregate() (err error) {
	wanted := n.wantedAggregate()
	if recorded := n.recordedAggregate(); n.dblade != nil && (recorded == nil || !slices.Equal(recorded.Disks, wanted.Disks)) {
		_, err = n.db.Commit(&vldb.RecordAggregate{Node: n.id, Aggregate: wanted})
	}
	return err
}
