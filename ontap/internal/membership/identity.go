package membership

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/vldb"
)

// name returns what this node is called.
func (m *Membership) name() string {
	if n := m.db.Map().Node(m.db.Identity().Node); n != nil && m.config.Self.Name == "" {
		return n.Name
	}
	return cmp.Or(m.config.Self.Name, config.DefaultNode)
}

// Record brings the node's record up to date with its file. From then on it admits others.
func (m *Membership) Record() error {
	commands, err := m.updates(m.db.Map())
	for i := 0; i < len(commands) && err == nil; i++ {
		_, err = m.db.Commit(commands[i])
	}
	m.admitting.Store(err == nil)
	return err
}

// Confirm claims the vote of a new node, once nothing is left that could fail its start.
func (m *Membership) Confirm() (err error) {
	if n := m.db.Map().Node(m.db.Identity().Node); n != nil && n.Untried {
		_, err = m.db.Commit(&vldb.ConfirmNode{Node: n.ID})
	}
	return err
}

// updates returns the commands that make a map agree with this node's settings, or
// why the node cannot be the one that owns the data folder.
func (m *Membership) updates(known *vldb.Map) ([]vldb.Command, error) {
	id := m.db.Identity().Node
	if err := checkNotRemoved(known, id, m.name()); err != nil {
		return nil, err
	}
	n := known.Node(id)
	if n == nil {
		return nil, nil // it is blank, or has yet to fetch its map
	}
	commands, err := renames(known, n, &m.config)
	if err != nil {
		return nil, err
	}
	if profile := m.config.Self.Profile; !profile.Equal(&n.Profile) {
		commands = append(commands, &vldb.UpdateNode{Node: id, Profile: profile})
	}
	return commands, known.CheckLevel(n.Name, m.config.Self.Profile.Level)
}

// renames gives a single node the names in its file, if it still has the default ones.
// Any other difference means that the data folder is somebody else's.
func renames(known *vldb.Map, n *vldb.Node, c *Config) (commands []vldb.Command, err error) {
	alone := len(known.Nodes) == 1
	listed := slices.ContainsFunc(c.File, func(other Listed) bool { return other.Name == n.Name })
	for _, name := range []struct {
		of, wanted, recorded string
		free                 bool
		rename               vldb.Command
	}{
		{"cluster", c.Cluster, known.Cluster.Name, known.Cluster.Name == config.DefaultCluster, &vldb.RenameCluster{Name: c.Cluster}},
		{"node", c.Self.Name, n.Name, n.Name == config.DefaultNode && !listed, &vldb.RenameNode{Node: n.ID, Name: c.Self.Name}},
	} {
		if name.wanted == "" || name.wanted == name.recorded {
			continue
		}
		if !name.free || !alone {
			return nil, fmt.Errorf("the data folder belongs to %s %q, not to %q: correct the name, or give another folder with --data",
				name.of, name.recorded, name.wanted)
		}
		commands = append(commands, name.rename)
	}
	return commands, nil
}
