package vldb

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// MaxVoters bounds the nodes that vote in the database's Raft group.
const MaxVoters = 5

// Node is one server of the cluster. An id stands for one data folder and its
// disk, and is never given again: a node that lost them comes back under a new one.
type Node struct {
	ID    cf.NodeID `json:"id"`
	Name  string    `json:"name"`
	State NodeState `json:"state"`
	Token Token     `json:"token"` // zero while Joining
	// Untried lasts from its admission until it first serves. It has no vote meanwhile,
	// so a start that fails on a disk or a port cannot cost the others their quorum.
	Untried bool `json:"untried"`
	Profile
	Aggregate *Aggregate `json:"aggregate"` // nil until one has been formatted
	File      Digest     `json:"file"`      // of the configuration with which it last started
}

// Token is a random number that a data folder gets when it is made. It tells a
// node that repeats its request to join from another one with the same name.
type Token [16]byte

// Profile is what a node says of itself at each start.
type Profile struct {
	Role       Role         `json:"role"`
	Addresses  []netip.Addr `json:"addresses"` // the other nodes use the first
	FabricPort uint16       `json:"fabric_port"`
	GossipPort uint16       `json:"gossip_port"`
	Level      Level        `json:"level"`
}

// Fabric returns where the node takes calls from the others.
func (p *Profile) Fabric() netip.AddrPort { return p.at(p.FabricPort) }

// Gossip returns where the node gossips.
func (p *Profile) Gossip() netip.AddrPort { return p.at(p.GossipPort) }

func (p *Profile) at(port uint16) netip.AddrPort {
	if len(p.Addresses) == 0 {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(p.Addresses[0], port)
}

// Equal reports whether two profiles say the same.
func (p *Profile) Equal(q *Profile) bool {
	return p.Role == q.Role && slices.Equal(p.Addresses, q.Addresses) &&
		p.FabricPort == q.FabricPort && p.GossipPort == q.GossipPort && p.Level == q.Level
}

// Role says which blades a node runs. The numbers are stored.
type Role uint8

// The roles.
const (
	BothBlades Role = iota
	NBladeOnly
	DBladeOnly
)

// HasNBlade reports whether the node serves clients.
func (r Role) HasNBlade() bool { return r != DBladeOnly }

// HasDBlade reports whether the node keeps data.
func (r Role) HasDBlade() bool { return r != NBladeOnly }

func (r Role) String() string { return nameOf(r, "both", "nblade", "dblade") }

// NodeState is where a node stands in its life. The numbers are stored.
type NodeState uint8

// The states.
const (
	Active   NodeState = iota
	Joining            // added, and not yet started
	Leaving            // its copies are moving away, and then it is dropped
	Replaced           // as Leaving, but it will never run again, and its name is its heir's
)

func (s NodeState) String() string { return nameOf(s, "active", "joining", "leaving", "replaced") }

func nameOf[T ~uint8](value T, names ...string) string {
	if int(value) < len(names) {
		return names[value]
	}
	return fmt.Sprint(uint8(value))
}

// Runs reports whether there may be a process with the node's id.
func (n *Node) Runs() bool { return n.State == Active || n.State == Leaving }

// Departs reports whether the node's copies are to move away.
func (n *Node) Departs() bool { return n.State == Leaving || n.State == Replaced }

// Aggregate records that a node has storage, so that its loss is noticed.
type Aggregate struct {
	Disks []string `json:"disks"` // none for the file in the node's data folder
}

// Node returns the node with the given id, or nil.
func (m *Map) Node(id cf.NodeID) *Node {
	for _, n := range m.Nodes {
		if n.ID == id {
			return n
		}
	}
	return nil
}

// NodeNamed returns the node that bears a name now, or nil.
func (m *Map) NodeNamed(name string) *Node {
	for _, n := range m.Nodes {
		if n.Name == name && n.State != Replaced {
			return n
		}
	}
	return nil
}

// NodeName returns what to call a node in a message.
func (m *Map) NodeName(id cf.NodeID) string {
	switch n := m.Node(id); {
	case n == nil:
		return fmt.Sprintf("node %d", id)
	case n.State == Replaced:
		return "the former " + n.Name
	default:
		return n.Name
	}
}

// Removed reports whether an id was that of a node, and no longer is.
func (m *Map) Removed(id cf.NodeID) bool { return id <= m.Cluster.LastNode && m.Node(id) == nil }

// DBlades returns the nodes that can take new copies.
func (m *Map) DBlades() []cf.NodeID {
	var ids []cf.NodeID
	for _, n := range m.Nodes {
		if n.Aggregate != nil && n.State == Active {
			ids = append(ids, n.ID)
		}
	}
	return ids
}

// Electorate returns the nodes that should vote in the database's Raft group, and
// those that should only follow it. D-blades vote first, then the oldest nodes.
func (m *Map) Electorate() (voters, learners []cf.NodeID) {
	for _, dblades := range []bool{true, false} {
		for _, n := range m.Nodes {
			switch {
			case !n.Runs() || n.Role.HasDBlade() != dblades:
			case n.State == Active && !n.Untried && len(voters) < MaxVoters:
				voters = append(voters, n.ID)
			default:
				learners = append(learners, n.ID)
			}
		}
	}
	slices.Sort(voters)
	slices.Sort(learners)
	return voters, learners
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
