package vldb

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// Founder is the id of the node that founds a cluster.
const Founder cf.NodeID = 1

// Cluster is the identity of a cluster. It is zero until Found is applied.
type Cluster struct {
	Name       string      `json:"name"`
	ID         [16]byte    `json:"id"`          // random; also in the label of every aggregate
	LastVolume cf.VolumeID `json:"last_volume"` // the highest id ever given
}

// Founded reports whether the cluster has an identity.
func (c Cluster) Founded() bool { return c.ID != [16]byte{} }

// Node is one server of the cluster.
type Node struct {
	ID        cf.NodeID  `json:"id"`
	Name      string     `json:"name"`
	Aggregate *Aggregate `json:"aggregate"` // nil until one has been formatted
}

// Aggregate records that a node has storage, so that its loss is noticed.
type Aggregate struct {
	Disks []string `json:"disks"` // none for the file in the node's data folder
}

// Found gives an empty database its identity and its first node, the Founder.
type Found struct {
	Cluster string   `json:"cluster"`
	ID      [16]byte `json:"id"`
	Node    string   `json:"node"`
}

func (c *Found) apply(m *Map) error {
	if m.Cluster.Founded() {
		return Refuse(ErrConflict, "the database belongs to cluster %q", m.Cluster.Name)
	}
	if m.Cluster.ID = c.ID; !m.Cluster.Founded() {
		return Refuse(ErrInvalid, "a cluster's id cannot be zero")
	}
	m.Cluster.Name = c.Cluster
	m.Nodes = []*Node{{ID: Founder, Name: c.Node}}
	return firstOf(CheckName("cluster", c.Cluster), CheckName("node", c.Node))
}

// RenameCluster changes the cluster's name and keeps its id.
type RenameCluster struct {
	Name string `json:"name"`
}

func (c *RenameCluster) apply(m *Map) error {
	m.Cluster.Name = c.Name
	return CheckName("cluster", c.Name)
}

// RenameNode changes a node's name and keeps its id.
type RenameNode struct {
	Node cf.NodeID `json:"node"`
	Name string    `json:"name"`
}

func (c *RenameNode) apply(m *Map) error {
	if slices.ContainsFunc(m.Nodes, func(n *Node) bool { return n.Name == c.Name && n.ID != c.Node }) {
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
	n.Aggregate = &c.Aggregate
	return nil
}

// editNode replaces a node with a copy that the caller may change.
func (m *Map) editNode(id cf.NodeID) (*Node, error) {
	i := slices.IndexFunc(m.Nodes, func(n *Node) bool { return n.ID == id })
	if i < 0 {
		return nil, Refuse(ErrNotFound, "the cluster has no node %d", id)
	}
	m.Nodes = slices.Clone(m.Nodes)
	m.Nodes[i] = new(*m.Nodes[i])
	return m.Nodes[i], nil
}
