package vldb

import (
	"math"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// AddNode records a node that is yet to start, under the next id.
type AddNode struct {
	Name    string  `json:"name"`
	Profile Profile `json:"profile"`
}

func (c *AddNode) apply(m *Map) error {
	if n := m.NodeNamed(c.Name); n != nil {
		return Refuse(ErrConflict, "a node named %q exists, at %s: choose another name", c.Name, n.Fabric().Addr())
	}
	if len(m.Nodes) >= cf.MaxNodes {
		return Refuse(ErrConflict, "the cluster has %d nodes, which is the limit: remove one first", cf.MaxNodes)
	}
	if m.Cluster.LastNode >= math.MaxUint16 {
		return Refuse(ErrConflict, "the cluster has used up its node ids")
	}
	m.Cluster.LastNode++
	n := &Node{ID: m.Cluster.LastNode, Name: c.Name, State: Joining, Profile: c.Profile}
	m.Nodes = append(slices.Clip(m.Nodes), n)
	return firstOf(CheckName("node", c.Name), m.checkProfile(n))
}

// AdmitNode binds a name to a data folder, and adds the node first if need be.
// The same folder may ask again, since it can crash before it hears the answer.
type AdmitNode struct {
	Name    string  `json:"name"`
	Token   Token   `json:"token"`
	Profile Profile `json:"profile"`
}

func (c *AdmitNode) apply(m *Map) error {
	if m.NodeNamed(c.Name) == nil {
		if err := (&AddNode{Name: c.Name, Profile: c.Profile}).apply(m); err != nil {
			return err
		}
	}
	n, err := m.editNode(m.NodeNamed(c.Name).ID)
	switch {
	case err != nil:
		return err
	case n.State == Joining && (n.Fabric().Addr() != c.Profile.Fabric().Addr() || n.Role != c.Profile.Role):
		return Refuse(ErrConflict, "node %s was added at %s with role %s, and its file says %s and %s: correct the file, or run `sheaf node remove %[1]s`",
			n.Name, n.Fabric().Addr(), n.Role, c.Profile.Fabric().Addr(), c.Profile.Role)
	case n.State == Joining:
		n.State, n.Token, n.Untried = Active, c.Token, true
	case n.Token != c.Token:
		return Refuse(ErrConflict, "node %s joined cluster %s with another data folder, and this one is new or was wiped: "+
			"name the right folder with --data or, if it is lost, run `sheaf node replace %[1]s` on another node and start this one again",
			n.Name, m.Cluster.Name)
	}
	return (&UpdateNode{Node: n.ID, Profile: c.Profile}).apply(m)
}

// ConfirmNode records that a node has come to serve, and so may vote.
type ConfirmNode struct {
	Node cf.NodeID `json:"node"`
}

func (c *ConfirmNode) apply(m *Map) error {
	n, err := m.editNode(c.Node)
	if err == nil {
		n.Untried = false
	}
	return err
}

// UpdateNode records a node's profile, which may raise the cluster's level.
type UpdateNode struct {
	Node    cf.NodeID `json:"node"`
	Profile Profile   `json:"profile"`
}

func (c *UpdateNode) apply(m *Map) error {
	n, err := m.editNode(c.Node)
	if err != nil {
		return err
	}
	if !n.Runs() {
		return Refuse(ErrConflict, "node %s is %s", n.Name, n.State)
	}
	if n.Profile = c.Profile; !n.Role.HasDBlade() {
		if v := m.volumeOn(n.ID); v != nil {
			return Refuse(ErrConflict, "node %s holds a copy of volume %s, so its role cannot be %s: set the role back, or remove the node and add it anew",
				n.Name, v.Name, n.Role)
		}
		n.Aggregate = nil
	}
	if !n.Role.HasNBlade() {
		m.releaseAddressesOf(n.ID)
	}
	if err := firstOf(m.CheckLevel(n.Name, n.Level), m.checkProfile(n)); err != nil {
		return err
	}
	m.raiseLevel()
	return nil
}

func (m *Map) checkProfile(n *Node) error {
	if n.Role > DBladeOnly || len(n.Addresses) > MaxNodeAddresses {
		return Refuse(ErrInvalid, "node %s has an unknown role, or more than %d addresses", n.Name, MaxNodeAddresses)
	}
	for _, other := range m.Nodes {
		if other.ID != n.ID && other.State != Replaced && n.Fabric().IsValid() && (other.Fabric() == n.Fabric() || other.Gossip() == n.Gossip()) {
			return Refuse(ErrConflict, "%s is the address of node %s: give %s another", n.Fabric().Addr(), other.Name, n.Name)
		}
	}
	return nil
}

// RenameNode changes a node's name and keeps its id.
type RenameNode struct {
	Node cf.NodeID `json:"node"`
	Name string    `json:"name"`
}

func (c *RenameNode) apply(m *Map) error {
	if other := m.NodeNamed(c.Name); other != nil && other.ID != c.Node {
		return Refuse(ErrConflict, "another node is named %q", c.Name)
	}
	n, err := m.editNode(c.Node)
	if err != nil {
		return err
	}
	n.Name = c.Name
	return CheckName("node", c.Name)
}

// RecordAggregate notes that a node's aggregate is formatted, and where it lies.
type RecordAggregate struct {
	Node      cf.NodeID `json:"node"`
	Aggregate Aggregate `json:"aggregate"`
}

func (c *RecordAggregate) apply(m *Map) error {
	n, err := m.editNode(c.Node)
	if err != nil {
		return err
	}
	if !n.Role.HasDBlade() {
		return Refuse(ErrConflict, "node %s has the role %s, and so no disk", n.Name, n.Role)
	}
	n.Aggregate = &c.Aggregate
	return nil
}
