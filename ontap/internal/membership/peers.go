package membership

import (
	"net/netip"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// hearsay is what a greeting said of a node. It holds until the map has news of that node.
type hearsay struct {
	profile  vldb.Profile
	recorded netip.AddrPort // where the map then had the node, if at all
}

func recordedAt(known *vldb.Map, id cf.NodeID) netip.AddrPort {
	if n := known.Node(id); n != nil && n.State != vldb.Joining {
		return n.Fabric()
	}
	return netip.AddrPort{}
}

func (m *Membership) hear(id cf.NodeID, profile vldb.Profile) {
	m.mu.Lock()
	if _, known := m.heard[id]; known || len(m.heard) < 2*cf.MaxNodes {
		m.heard[id] = hearsay{profile, recordedAt(m.db.Map(), id)}
	}
	m.mu.Unlock()
	m.connect()
}

// learn takes note of a node that answered, and of those in its map that this one has not heard of.
func (m *Membership) learn(a *answer) {
	m.hear(a.Identity.Node, a.Profile)
	known := m.profiles()
	for _, n := range a.Nodes {
		if _, found := known[n.ID]; !found && n.Runs() {
			m.hear(n.ID, n.Profile)
		}
	}
}

// profiles returns where the nodes that may run are thought to be.
func (m *Membership) profiles() map[cf.NodeID]vldb.Profile {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.profilesLocked()
}

func (m *Membership) profilesLocked() map[cf.NodeID]vldb.Profile {
	known, profiles := m.db.Map(), map[cf.NodeID]vldb.Profile{}
	for _, n := range known.Nodes {
		if n.Runs() {
			profiles[n.ID] = n.Profile
		}
	}
	for id, h := range m.heard {
		if h.recorded != recordedAt(known, id) || checkNotRemoved(known, id, "") != nil {
			delete(m.heard, id)
		} else {
			profiles[id] = h.profile
		}
	}
	return profiles
}

// connect tells the transport and the gossip whom to talk with.
func (m *Membership) connect() {
	g := m.gossip.Load()
	if g == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	fabric := map[cf.NodeID]netip.AddrPort{}
	var gossipers []netip.AddrPort
	for id, p := range m.profilesLocked() {
		if id != m.db.Identity().Node {
			fabric[id], gossipers = p.Fabric(), append(gossipers, p.Gossip())
		}
	}
	m.transport.SetPeers(fabric)
	g.SetPeers(gossipers)
}

// Up reports whether this node can talk with another, or with itself.
func (m *Membership) Up(id cf.NodeID) bool {
	return id == m.db.Identity().Node || m.transport != nil && m.transport.Peer(id).Up
}

// Absence says why a node is not up.
func (m *Membership) Absence(id cf.NodeID) string {
	var err error
	if m.transport != nil {
		err = m.transport.Peer(id).Err
	}
	p, runs := m.profiles()[id]
	if !runs {
		return m.db.Map().NodeName(id) + " is gone"
	}
	return absence(m.db.Map().NodeName(id), p.Fabric().Addr(), err)
}

// Gossip returns what Serf says of each name: alive, left or failed.
func (m *Membership) Gossip() map[string]string {
	states := map[string]string{}
	if g := m.gossip.Load(); g != nil {
		for _, member := range g.Members() {
			states[member.Name] = string(member.State)
		}
	}
	return states
}
