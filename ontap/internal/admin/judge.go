package admin

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// CopyState is how a copy stands with its member.
type CopyState string

// The states.
const (
	CopyCurrent    CopyState = "current"
	CopyBehind     CopyState = "behind" // or its member has no leader to say that it is not
	CopyCatchingUp CopyState = "catching up"
	CopyStopped    CopyState = "stopped"
	CopyMissing    CopyState = "missing"
	CopyDown       CopyState = "down" // with its node
)

// CopyStates lists them all.
var CopyStates = []CopyState{CopyCurrent, CopyBehind, CopyCatchingUp, CopyStopped, CopyMissing, CopyDown}

// judge fills in a Status from the nodes' reports.
type judge struct {
	service *Service
	m       *vldb.Map
	reports map[cf.NodeID]*Report
	status  *Status
	voters  []cf.NodeID
}

func (j *judge) database() {
	own := cmp.Or(j.reports[j.service.Host.Node], new(Report))
	group := own.Database
	if leader := j.reports[group.Leader]; leader != nil && len(leader.Database.Current) > 0 {
		group = leader.Database
	}
	j.voters, j.status.Voters = group.Peers.Voters, names(j.m, group.Peers.Voters)
	present := slices.DeleteFunc(slices.Clone(j.voters), func(id cf.NodeID) bool { return j.reports[id] == nil && !slices.Contains(group.Current, id) })
	if j.status.Quorum = len(group.Current) > 0 && len(present) > len(j.voters)/2; !j.status.Quorum {
		j.status.problem("there is no quorum, so this node serves nothing and takes no changes: %s", j.service.Cluster.NoQuorum())
		return
	}
	j.status.Leader = j.m.NodeName(group.Leader)
	for _, n := range j.m.Nodes {
		if j.reports[n.ID] != nil && !slices.Contains(group.Current, n.ID) {
			j.status.problem("the volume database on %s is behind", n.Name)
		}
	}
	if wanted, _ := j.m.Electorate(); !slices.Equal(wanted, slices.Sorted(slices.Values(j.voters))) {
		j.status.problem("the voters of the volume database are still changing to %s", strings.Join(names(j.m, wanted), ", "))
	}
}

func (j *judge) nodes() {
	gossip := j.service.Cluster.Gossip()
	for _, n := range j.m.Nodes {
		view := NodeStatus{
			Name: n.Name, ID: n.ID, Role: value.Role(n.Role), State: n.State.String(), Level: n.Level,
			Voter: slices.Contains(j.voters, n.ID), Addresses: n.Addresses, Floating: []netip.Addr{}, Members: j.m.CopiesOn(n.ID),
		}
		if n.Runs() {
			view.Gossip = gossip[n.Name]
		}
		for _, a := range j.m.Addresses {
			if a.Holder == n.ID {
				view.Floating = append(view.Floating, a.Prefix.Addr())
			}
		}
		if r := j.reports[n.ID]; r != nil {
			view.Up, view.Version, view.Started = true, r.Version, r.Host.Started.UTC().Truncate(time.Second)
			view.Addresses, view.Ports = r.Host.Addresses, r.Host.Ports
			view.Disk, view.Size, view.Used, view.Free = r.Disk, r.Size, r.Used, r.Free
			for _, c := range r.Copies {
				if c.Leader == n.ID {
					view.Leads++
				}
			}
		}
		j.status.Nodes = append(j.status.Nodes, view)
		j.node(n, plain.Count(view.Members, "copy", "copies"))
	}
}

func (j *judge) node(n *vldb.Node, copies string) {
	switch n.State {
	case vldb.Active:
	case vldb.Joining:
		j.status.problem("%s has not joined yet: run `sheaf serve --node %[1]s` at %s, with an empty data folder", n.Name, n.Fabric().Addr())
	case vldb.Leaving:
		j.status.problem("%s is being removed, and has %s left to move", n.Name, copies)
	case vldb.Replaced:
		j.status.problem("the former %s has %s left to make anew", n.Name, copies)
	}
	switch r, cluster := j.reports[n.ID], j.service.Cluster; {
	case !n.Runs():
	case r == nil && cluster.Up(n.ID):
		j.status.problem("%s is starting, stopping or too busy to answer", n.Name)
	case r == nil:
		j.status.problem("a node is down: %s", cluster.Absence(n.ID))
	case r.DatabaseFault != "":
		j.status.problem("the volume database on %s takes no changes: %s", n.Name, r.DatabaseFault)
	case r.DiskFault != "":
		j.status.problem("the disk of %s is out of service: %s", n.Name, r.DiskFault)
	case r.Waiting != "":
		j.status.problem("%s is waiting for %s", n.Name, r.Waiting)
	case n.Untried:
		j.status.problem("%s has joined, and is still starting", n.Name)
	}
}

func (j *judge) floating() {
	if own := j.reports[j.service.Host.Node]; own != nil {
		j.status.Floating = append(j.status.Floating, own.Floating...)
	}
	for _, a := range j.status.Floating {
		if !a.Served {
			j.status.problem("the floating address %s is not served: %s", a.Address.Addr(), cmp.Or(a.Problem, "it is between two nodes"))
		}
	}
}

func (j *judge) volumes() {
	// A change that is under way passes through the states that otherwise mean a failure.
	changing := false
	for _, r := range j.reports {
		changing = changing || r.Changing
	}
	now := j.service.DB.Map()
	for _, v := range j.m.Volumes {
		switch later := now.Volume(v.ID); {
		case later == nil || later.State != v.State:
		case v.State == vldb.Online:
			for i := range v.Members {
				j.member(v, i)
			}
		case !changing:
			j.status.problem("volume %s is still %s: the cluster keeps trying, and its leader's log says what fails", v.Name, v.State)
		}
	}
}

func (j *judge) member(v *vldb.Volume, i int) {
	leader, copies := judgeMember(&v.Members[i], j.reports)
	for _, c := range copies {
		j.status.Copies[c.state]++
		switch name := j.m.NodeName(c.node); c.state {
		case CopyCurrent, CopyDown: // said of its node
		case CopyStopped:
			j.status.problem("member %d of volume %s has stopped on %s: %s", i, v.Name, name, c.fault)
		case CopyMissing:
			j.status.problem("member %d of volume %s is missing from the disk of %s", i, v.Name, name)
		case CopyBehind, CopyCatchingUp:
			if leader != 0 {
				j.status.problem("member %d of volume %s is %s on %s", i, v.Name, c.state, name)
			}
		}
	}
	if leader == 0 {
		j.status.Leaderless++
		j.status.problem("member %d of volume %s has no leader, so its files cannot be reached", i, v.Name)
	}
}

type judgedCopy struct {
	node  cf.NodeID
	state CopyState
	fault string
}

// judgeMember takes the word of the leader that most copies follow, since a deposed one may not know yet.
func judgeMember(member *vldb.Member, reports map[cf.NodeID]*Report) (leader cf.NodeID, copies []judgedCopy) {
	var current []cf.NodeID
	for _, node := range member.Holders() {
		if r := reports[node]; r != nil && len(r.Copies[member.ID].Current) > len(current) {
			leader, current = node, r.Copies[member.ID].Current
		}
	}
	for _, node := range member.Holders() {
		c := judgedCopy{node: node, state: CopyDown}
		if r := reports[node]; r != nil {
			switch status, held := r.Copies[member.ID]; {
			case !held:
				c.state = CopyMissing
			case status.Fault != "":
				c.state, c.fault = CopyStopped, status.Fault
			case status.CatchingUp:
				c.state = CopyCatchingUp
			case slices.Contains(current, node):
				c.state = CopyCurrent
			default:
				c.state = CopyBehind
			}
		}
		copies = append(copies, c)
	}
	return leader, copies
}
