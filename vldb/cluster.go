package vldb

import "github.com/sheafnas/sheaf/cf"

// Founder is the id of the node that founds a cluster.
const Founder cf.NodeID = 1

// Cluster is the identity of a cluster. It is zero until Found is applied.
type Cluster struct {
	Name              string        `json:"name"`
	ID                [16]byte      `json:"id"`                 // random; also in the label of every aggregate
	AdminKey          [32]byte      `json:"admin_key"`          // secret; the keys that HTTPS and SSH show to administrators derive from it
	Level             Level         `json:"level"`              // every node has it, and it never falls
	LastVolume        cf.VolumeID   `json:"last_volume"`        // the highest id ever given
	LastNode          cf.NodeID     `json:"last_node"`          // likewise
	LastSnapshot      cf.SnapshotID `json:"last_snapshot"`      // likewise
	LastJob           JobID         `json:"last_job"`           // likewise
	LastClient        cf.ClientID   `json:"last_client"`        // likewise
	Exported          uint64        `json:"exported"`           // grows whenever the names that clients can mount may have changed
	Runner            Runner        `json:"runner"`             // that last started a job
	FloatingCommanded bool          `json:"floating_commanded"` // an administrator has set the floating addresses
	HostsCommanded    bool          `json:"hosts_commanded"`    // likewise the host table
	Past              *Past         `json:"past"`               // nil until there is something to remember

	PrincipalsCommanded bool `json:"principals_commanded,omitzero"` // an administrator has mapped or unmapped one
}

// Founded reports whether the cluster has an identity.
func (c Cluster) Founded() bool { return c.ID != [16]byte{} }

// Found gives an empty database its identity and its first node, the Founder.
type Found struct {
	Cluster  string   `json:"cluster"`
	ID       [16]byte `json:"id"`
	AdminKey [32]byte `json:"admin_key"`
	Node     string   `json:"node"`
	Token    Token    `json:"token"`
	Profile  Profile  `json:"profile"`
}

func (c *Found) apply(m *Map) error {
	if m.Cluster.Founded() {
		return Refuse(ErrConflict, "the database belongs to cluster %q", m.Cluster.Name)
	}
	if m.Cluster.ID = c.ID; !m.Cluster.Founded() {
		return Refuse(ErrInvalid, "a cluster's id cannot be zero")
	}
	m.Cluster.Name, m.Cluster.LastNode, m.Cluster.Level = c.Cluster, Founder, c.Profile.Level
	m.Cluster.AdminKey = c.AdminKey
	m.Nodes = []*Node{{ID: Founder, Name: c.Node, Token: c.Token, Profile: c.Profile}}
	return firstOf(CheckName("cluster", c.Cluster), CheckName("node", c.Node), m.checkProfile(m.Nodes[0]))
}

// RenameCluster changes the cluster's name and keeps its id.
type RenameCluster struct {
	Name string `json:"name"`
}

func (c *RenameCluster) apply(m *Map) error {
	m.Cluster.Name = c.Name
	return CheckName("cluster", c.Name)
}
