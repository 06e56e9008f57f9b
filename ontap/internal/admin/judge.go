package admin

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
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
		j.status.problem(NoQuorum(j.m.NodeName(j.service.Host.Node), j.service.Cluster.NoQuorum()))
		return
	}
	j.status.Leader = j.m.NodeName(group.Leader)
	for _, n := range j.m.Nodes {
		if j.reports[n.ID] != nil && !slices.Contains(group.Current, n.ID) {
			j.status.problem(Problem{
				Kind: logbook.DatabaseBehind, Severity: logbook.Warning, Subject: n.Name, Text: "the volume database on " + n.Name + " is behind",
				Remedy: "it catches up by itself; if this lasts, look at the network and the log of " + n.Name,
			})
		}
	}
	if wanted, _ := j.m.Electorate(); !slices.Equal(wanted, slices.Sorted(slices.Values(j.voters))) {
		j.status.problem(Problem{
			Kind: logbook.DatabaseBehind, Severity: logbook.Warning,
			Text:   "the voters of the volume database are still changing to " + strings.Join(names(j.m, wanted), ", "),
			Remedy: "this ends by itself once those nodes are up",
		})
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
			if r.LogbookFault != "" {
				j.status.Warnings = append(j.status.Warnings, logbookWarning(n.Name, r.LogbookFault))
			}
			if warning, due := expiryWarning(n.Name, r, time.Now()); due {
				j.status.Warnings = append(j.status.Warnings, warning)
			}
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
	problem := func(kind logbook.Kind, severity logbook.Severity, text, remedy string) {
		j.status.problem(Problem{Kind: kind, Severity: severity, Subject: n.Name, Text: text, Remedy: remedy})
	}
	switch n.State {
	case vldb.Active:
	case vldb.Joining:
		problem(logbook.NodeJoining, logbook.Warning, n.Name+" has not joined yet",
			fmt.Sprintf("run `sheaf serve --node %s` at %s, with an empty data folder; or give it up with `sheaf node remove %[1]s`", n.Name, n.Fabric().Addr()))
	case vldb.Leaving:
		problem(logbook.NodeLeaving, logbook.Warning, fmt.Sprintf("%s is being removed, and has %s left to move", n.Name, copies),
			"this ends by itself: `sheaf job list` shows how far it is")
	case vldb.Replaced:
		problem(logbook.NodeLeaving, logbook.Warning, fmt.Sprintf("the former %s has %s left to make anew", n.Name, copies),
			"this ends by itself once the new "+n.Name+" has joined: `sheaf job list` shows how far it is")
	}
	readLog := "if this lasts, read the log of " + n.Name
	switch r, cluster := j.reports[n.ID], j.service.Cluster; {
	case !n.Runs():
	case r == nil && cluster.Up(n.ID):
		problem(logbook.NodeWaiting, logbook.Warning, n.Name+" is starting, stopping or too busy to answer", readLog)
	case r == nil:
		problem(logbook.NodeLost, logbook.Critical, "a node is down: "+cluster.Absence(n.ID), remedyForLoss(n.Name))
	case r.DatabaseFault != "":
		problem(logbook.DatabaseFault, logbook.Critical, fmt.Sprintf("the volume database on %s takes no changes: %s", n.Name, r.DatabaseFault),
			"make room in the data folder of "+n.Name+" or repair its file system, and restart the node")
	case r.DiskFault != "":
		problem(logbook.DiskFault, logbook.Critical, fmt.Sprintf("the disk of %s is out of service: %s", n.Name, r.DiskFault),
			"look for the cause in the kernel's log on "+n.Name+", and restart the node once the disk works"+j.orReplace(n.Name))
	case r.Waiting != "":
		problem(logbook.NodeWaiting, logbook.Warning, n.Name+" is waiting for "+r.Waiting, readLog)
	case n.Untried:
		problem(logbook.NodeWaiting, logbook.Warning, n.Name+" has joined, and is still starting", readLog)
	}
}

func (j *judge) orReplace(node string) string {
	if len(j.m.Nodes) == 1 {
		return ""
	}
	return "; for a new disk, stop the node and run `sheaf node replace " + node + "`"
}

func (j *judge) floating() {
	if own := j.reports[j.service.Host.Node]; own != nil {
		j.status.Floating = append(j.status.Floating, own.Floating...)
	}
	for _, a := range j.status.Floating {
		remedy := "a move takes seconds; if this lasts, see that a node with an N-blade is up, has an interface in " +
			a.Address.Masked().String() + " and may add addresses (CAP_NET_ADMIN)"
		if !j.status.Quorum {
			remedy = "no node takes an address without a quorum: bring that back first"
		}
		if !a.Served {
			j.status.problem(Problem{
				Kind: logbook.AddressUnserved, Severity: logbook.Critical, Subject: a.Address.Addr().String(),
				Text:   fmt.Sprintf("the floating address %s is not served: %s", a.Address.Addr(), cmp.Or(a.Problem, "it is between two nodes")),
				Remedy: remedy,
			})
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
			j.status.problem(Problem{
				Kind: logbook.VolumeChanging, Severity: logbook.Warning, Subject: v.Name, Text: fmt.Sprintf("volume %s is still %s", v.Name, v.State),
				Remedy: "the cluster keeps trying: `sheaf job list` shows what it waits for",
			})
		}
	}
}

func (j *judge) member(v *vldb.Volume, i int) {
	leader, copies := judgeMember(&v.Members[i], j.reports)
	member := fmt.Sprintf("member %d of volume %s ", i, v.Name)
	degraded := func(text, remedy string) {
		j.status.problem(Problem{Kind: logbook.VolumeDegraded, Severity: logbook.Warning, Subject: v.Name, Text: member + text, Remedy: remedy})
	}
	for _, c := range copies {
		j.status.Copies[c.state]++
		switch name := j.m.NodeName(c.node); c.state {
		case CopyCurrent, CopyDown: // said of its node
		case CopyStopped:
			degraded("has stopped on "+name+": "+c.fault, remedyForCopy(c.state, name))
		case CopyMissing:
			degraded("is missing from the disk of "+name, remedyForCopy(c.state, name))
		case CopyBehind, CopyCatchingUp:
			if leader != 0 {
				degraded(fmt.Sprintf("is %s on %s", c.state, name), remedyForCopy(c.state, name))
			}
		}
	}
	if leader == 0 {
		j.status.Leaderless++
		j.status.problem(leaderless(v.Name, i, names(j.m, v.Members[i].Copies)))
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
