package vldb

import (
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// RemoveNode makes a node Leaving, if the others can take its copies. One that
// never started is dropped at once.
type RemoveNode struct {
	Node cf.NodeID `json:"node"`
	// Down says that the node cannot hand over its copies, so each needs others to be made from.
	Down bool    `json:"down"`
	Now  cf.Time `json:"now"`
}

func (c *RemoveNode) apply(m *Map) error {
	n, err := m.editNode(c.Node)
	if err != nil {
		return err
	}
	if n.State == Joining {
		m.dropNode(n)
		return nil
	}
	if n.State == Active {
		n.State = Leaving
		m.trackDrain(n, c.Now)
	}
	if voters, _ := m.Electorate(); len(voters) == 0 {
		return Refuse(ErrConflict, "%s is the cluster's last node: to give the cluster up, stop the node and delete its data folder", n.Name)
	}
	if c.Down {
		if err := m.checkNotSoleHolder(n); err != nil {
			return err
		}
	}
	dblades := len(m.DBlades())
	for _, v := range m.Volumes {
		if copies := len(v.Members[0].Copies); v.State != Deleting && copies > dblades && n.Aggregate != nil {
			return Refuse(ErrConflict, "no D-blade can take the copies of %s: volume %s needs %d, and %d would be left: add a node first, or delete the volume",
				n.Name, v.Name, copies, dblades)
		}
	}
	return nil
}

func (m *Map) trackDrain(n *Node, now cf.Time) {
	if m.DrainOf(n.ID) == nil {
		m.track(&Job{Kind: NodeDrain, Subject: n.Name, Step: m.drainStep(n.ID), Committed: true, Departing: n.ID}, 0, now)
	}
}

// DrainOf returns the unfinished job that moves the copies off a node, or nil.
func (m *Map) DrainOf(node cf.NodeID) *Job {
	return newest(m.Jobs, func(j *Job) bool { return j.Kind == NodeDrain && j.Departing == node })
}

func (m *Map) drainStep(node cf.NodeID) string {
	return fmt.Sprintf("copies left to move: %d", m.CopiesOn(node))
}

func (m *Map) checkNotSoleHolder(n *Node) error {
	for _, v := range m.Volumes {
		for i, member := range v.Members {
			if v.State != Deleting && slices.Equal(member.Copies, []cf.NodeID{n.ID}) {
				return Refuse(ErrConflict, "%s is down and has the only copy of member %d of volume %s, which would be lost: "+
					"bring the node back, or give the volume up with `sheaf volume delete %[3]s`", n.Name, i, v.Name)
			}
		}
	}
	return nil
}

// checkMajoritiesSurvive refuses to give up a copy without which its member could never elect a leader again.
func (m *Map) checkMajoritiesSurvive(n *Node) error {
	givenUp := func(id cf.NodeID) bool { return m.Node(id).State == Replaced }
	for _, v := range m.Volumes {
		for i, member := range v.Members {
			// The map learns late that a move is made, and by then the old copy has no say.
			if v.State != Deleting && member.Move != nil && slices.Equal(member.Wanted(), []cf.NodeID{n.ID}) {
				return Refuse(ErrConflict, "the only copy of member %d of volume %s was moving to %s, and may have arrived: "+
					"bring the node back, or run `sheaf node remove %[3]s`, which calls the move off if it can", i, v.Name, n.Name)
			}
			left := len(slices.DeleteFunc(slices.Clone(member.Copies), givenUp))
			if v.State != Deleting && slices.Contains(member.Copies, n.ID) && left <= len(member.Copies)/2 {
				return Refuse(ErrConflict, "without %s, member %d of volume %s would have %d of its %d copies, too few to make the others anew: "+
					"bring the node back until the earlier replacement is done, or give the volume up with `sheaf volume delete %[3]s`",
					n.Name, i, v.Name, left, len(member.Copies))
			}
		}
	}
	return nil
}

// ReplaceNode gives up a node's data, and adds an heir with its name and profile.
type ReplaceNode struct {
	Node cf.NodeID `json:"node"`
	Now  cf.Time   `json:"now"`
}

func (c *ReplaceNode) apply(m *Map) error {
	n, err := m.editNode(c.Node)
	if err != nil {
		return err
	}
	if !n.Runs() {
		return Refuse(ErrConflict, "node %s is %s, and has no data to replace: start it with an empty data folder", n.Name, n.State)
	}
	n.State = Replaced
	m.trackDrain(n, c.Now)
	if voters, _ := m.Electorate(); len(voters) == 0 {
		return Refuse(ErrConflict, "%s is the cluster's last node: to give the cluster up, stop the node and delete its data folder", n.Name)
	}
	if err := firstOf(m.checkNotSoleHolder(n), m.checkMajoritiesSurvive(n), (&AddNode{Name: n.Name, Profile: n.Profile}).apply(m)); err != nil {
		return err
	}
	m.releaseAddressesOf(n.ID)
	return nil
}

// DropNode forgets a departing node once it holds no copy.
type DropNode struct {
	Node cf.NodeID `json:"node"`
	By   cf.NodeID `json:"by"`
	Now  cf.Time   `json:"now"`
}

func (c *DropNode) apply(m *Map) error {
	n, err := m.editNode(c.Node)
	if err != nil {
		return err
	}
	if !n.Departs() {
		return Refuse(ErrConflict, "node %s is %s, not being removed", n.Name, n.State)
	}
	if v := m.volumeOn(n.ID); v != nil {
		return Refuse(ErrConflict, "node %s still holds a copy of volume %s", n.Name, v.Name)
	}
	m.dropNode(n)
	m.endTracked(func(j *Job) bool { return j.Departing == n.ID }, c.By, c.Now)
	return nil
}

// dropNode takes out a node that editNode returned.
func (m *Map) dropNode(n *Node) {
	m.Nodes = slices.DeleteFunc(m.Nodes, func(other *Node) bool { return other == n })
	m.releaseAddressesOf(n.ID)
	if n.State != Replaced {
		past := m.editPast()
		past.Nodes = remember(past.Nodes, n.Name)
	}
	m.raiseLevel()
}

func (m *Map) releaseAddressesOf(node cf.NodeID) {
	m.Addresses = slices.Clone(m.Addresses)
	for i, a := range m.Addresses {
		if a.Holder == node {
			m.Addresses[i] = new(*a)
			m.Addresses[i].Holder = 0
		}
	}
}

// volumeOn returns a volume that has a copy on a node, or nil.
func (m *Map) volumeOn(node cf.NodeID) *Volume {
	for _, v := range m.Volumes {
		for i := range v.Members {
			if slices.Contains(v.Members[i].Holders(), node) {
				return v
			}
		}
	}
	return nil
}

// CopiesOn counts the copies that a node should have now.
func (m *Map) CopiesOn(node cf.NodeID) (copies int) {
	for _, v := range m.Volumes {
		for i := range v.Members {
			if slices.Contains(v.Members[i].Holders(), node) {
				copies++
			}
		}
	}
	return copies
}
