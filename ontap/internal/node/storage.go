package node

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/replica"
)

func (n *Node) openDatabase() (err error) {
	if n.db, err = replica.Open(replica.Config{Node: vldb.Founder, Dir: n.dir.Database(), Log: n.log}); err != nil {
		return err
	}
	n.closers = append(n.closers, n.db.Close)
	commands, err := identify(n.db.Map(), n.settings.Cluster, n.settings.Node.Name)
	for i := 0; i < len(commands) && err == nil; i++ {
		_, err = n.db.Commit(commands[i])
	}
	return err
}

// identify returns the commands that give the database the wanted names, which
// may be empty. A default name can be replaced. Any other difference means that
// the data folder is somebody else's.
func identify(m *vldb.Map, cluster, node string) ([]vldb.Command, error) {
	if !m.Cluster.Founded() {
		found := &vldb.Found{Cluster: cmp.Or(cluster, config.DefaultCluster), Node: cmp.Or(node, config.DefaultNode)}
		random(found.ID[:])
		return []vldb.Command{found}, nil
	}
	var commands []vldb.Command
	for _, name := range []struct {
		of, wanted, recorded, byDefault string
		rename                          vldb.Command
	}{
		{"cluster", cluster, m.Cluster.Name, config.DefaultCluster, &vldb.RenameCluster{Name: cluster}},
		{"node", node, m.Node(vldb.Founder).Name, config.DefaultNode, &vldb.RenameNode{Node: vldb.Founder, Name: node}},
	} {
		if name.wanted == "" || name.wanted == name.recorded {
			continue
		}
		if name.recorded != name.byDefault {
			return nil, fmt.Errorf("the data folder belongs to %s %q, not to %q: correct the name, or give another folder with --data",
				name.of, name.recorded, name.wanted)
		}
		commands = append(commands, name.rename)
	}
	return commands, nil
}

func (n *Node) openDBlade() (err error) {
	m, disk := n.db.Map(), n.settings.Node.Disk
	recorded := m.Node(vldb.Founder).Aggregate
	var wanted vldb.Aggregate
	if disk != "" {
		wanted.Disks = []string{disk}
	}
	if n.disk, err = filepath.Abs(cmp.Or(disk, n.dir.Aggregate())); err != nil {
		return err
	}
	if info, err := os.Stat(n.disk); err == nil && info.Mode()&0o006 != 0 {
		n.log.Warn("every user of this machine can open the disk, and so all volumes: use chmod o-rw", "disk", n.disk)
	}
	moved := recorded != nil && !slices.Equal(recorded.Disks, wanted.Disks)
	n.dblade, err = dblade.Open(dblade.Config{
		Node: vldb.Founder, Cluster: m.Cluster.ID, Path: n.disk, Growable: disk == "",
		Create:     recorded == nil, // from then on, a blank disk is a lost one
		CacheBytes: int64(n.settings.Node.Cache), Volumes: n.db, Log: n.log, Metrics: n.metrics,
	})
	switch {
	case err != nil && moved && len(recorded.Disks) == 0:
		return fmt.Errorf("%w\nthis node's volumes were last in %q: remove `disks` from the configuration", err, n.dir.Aggregate())
	case err != nil && moved:
		return fmt.Errorf("%w\nthis node's volumes were last on %q: name that under `disks` in the configuration", err, recorded.Disks[0])
	case errors.Is(err, dblade.ErrOtherCluster):
		return fmt.Errorf("%w\nname the data folder that goes with this disk with --data, or restore its vldb", err)
	case err != nil:
		return err
	}
	n.closers = append(n.closers, n.dblade.Close)
	// An old database would give such a volume's id, and so its files, to the next new one.
	for id := range n.dblade.Status().Members {
		if id.Volume() > m.Cluster.LastVolume {
			return fmt.Errorf("%q holds volume %d, which %q does not know: the database is older than the disk, so restore a newer one",
				n.disk, id.Volume(), n.dir.Database())
		}
	}
	fabric := cf.NewSwitch(vldb.Founder, nil, nil)
	fabric.Attach(n.dblade)
	n.fabric = fabric
	if recorded == nil || moved {
		_, err = n.db.Commit(&vldb.RecordAggregate{Node: vldb.Founder, Aggregate: wanted})
	}
	return err
}

func (n *Node) condition() admin.Condition {
	s, members := n.dblade.Status(), map[cf.MemberID]error{}
	for id, held := range s.Members {
		if members[id] = nil; held.Fault != "" {
			members[id] = errors.New(held.Fault)
		}
	}
	return admin.Condition{
		Disk: n.disk, Size: s.Size, Used: s.Used, Free: s.Free,
		DiskFault: s.Fault, DatabaseFault: n.db.Err(), Members: members,
	}
}
