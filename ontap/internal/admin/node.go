package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

func (s *Service) node(name string) (*vldb.Node, error) {
	m := s.DB.Map()
	if n := m.NodeNamed(name); n != nil {
		return n, nil
	}
	var names []string
	for _, n := range m.Nodes {
		if digitsOf(n.Name) == digitsOf(name) { // n2 is no slip for n1
			names = append(names, n.Name)
		}
	}
	if meant := plain.Closest(name, names); meant != "" {
		return nil, vldb.Refuse(vldb.ErrNotFound, "there is no node %.80q (did you mean %q?)", name, meant)
	}
	return nil, vldb.Refuse(vldb.ErrNotFound, "there is no node %.80q: `sheaf node list` shows them all", name)
}

type nodeList []NodeStatus

func (s *Service) listNodes(ctx context.Context, _ *noRequest) (*nodeList, error) {
	return new(nodeList(s.Status(ctx).Nodes)), nil
}

func (l *nodeList) Print(w io.Writer) {
	rows := [][]any{{"NODE", "ID", "ADDRESS", "ROLE", "STATE", "VOTES", "LEVEL", "COPIES", "STARTED", "VERSION"}}
	for _, n := range *l {
		votes, started := "no", "-"
		if n.Voter {
			votes = "yes"
		}
		if n.Up {
			started = n.Started.Format(time.RFC3339)
		}
		rows = append(rows, []any{n.Name, n.ID, words(n.Addresses), n.Role, n.condition(), votes, n.Level, n.Members, started, cmp.Or(n.Version, "-")})
	}
	printTable(w, rows)
}

type addNodeRequest struct {
	Name    string      `json:"name" arg:"NAME"`
	Address string      `json:"address" arg:"ADDRESS"`
	Role    *value.Role `json:"role,omitempty" value:"ROLE" complete:"both|nblade|dblade" help:"both, nblade or dblade (default both)"`
}

// expected is a node that is yet to start.
type expected struct {
	Name     string     `json:"name"`
	ID       cf.NodeID  `json:"id"`
	Address  netip.Addr `json:"address"`
	Role     value.Role `json:"role"`
	Replaces bool       `json:"replaces"`
}

func (s *Service) addNode(_ context.Context, r *addNodeRequest) (*expected, error) {
	addr, err := value.ParseAddress(r.Address)
	if err != nil {
		return nil, vldb.Refuse(vldb.ErrInvalid, "%v", err)
	}
	m := s.DB.Map()
	switch own := m.Node(s.Host.Node); {
	case s.Cluster.Network() == nil:
		return nil, vldb.Refuse(vldb.ErrConflict, "no other node can join this one: start it again with a secret (secret_file, or %s), "+
			"and with an address that they can reach", config.SecretVariable)
	case addr.IsUnspecified() || addr.Is4() != own.Fabric().Addr().Is4() || addr.IsLoopback() != own.Fabric().Addr().IsLoopback():
		return nil, vldb.Refuse(vldb.ErrInvalid, "a node at %s and %s at %s could not reach each other: give an address in the same network", addr, own.Name, own.Fabric().Addr())
	case slices.ContainsFunc(m.Addresses, func(a *vldb.Address) bool { return a.Prefix.Addr() == addr }):
		return nil, vldb.Refuse(vldb.ErrConflict, "%s is a floating address: give the node one of its own", addr)
	}
	node := config.Node{Addresses: []netip.Addr{addr}}
	if r.Role != nil {
		node.Role = vldb.Role(*r.Role)
	}
	return s.expect(r.Name, &vldb.AddNode{Name: r.Name, Profile: node.Profile()})
}

func (s *Service) expect(name string, c vldb.Command) (*expected, error) {
	if _, err := s.DB.Commit(c); err != nil {
		return nil, err
	}
	n, err := s.node(name)
	if err != nil {
		return nil, err
	}
	_, replaces := c.(*vldb.ReplaceNode)
	return &expected{Name: name, ID: n.ID, Address: n.Fabric().Addr(), Role: value.Role(n.Role), Replaces: replaces}, nil
}

func (e *expected) Print(w io.Writer) {
	if e.Replaces {
		fmt.Fprintf(w, "Gave up the data of node %s. Its copies are made anew when it joins again.\n", e.Name)
	} else {
		fmt.Fprintf(w, "Added node %s. List it under nodes in the configuration file:\n  - {name: %[1]s, address: %q, role: %s}\n", e.Name, e.Address, e.Role)
	}
	fmt.Fprintf(w, "On %s, with the cluster's file and secret, an empty data folder and a blank disk, run:\n  sheaf serve --node %s\n", e.Address, e.Name)
}

type nodeRequest struct {
	Name string `json:"name" arg:"NAME" complete:"node"`
}

func (s *Service) replaceNode(_ context.Context, r *nodeRequest) (*expected, error) {
	n, err := s.node(r.Name)
	if err != nil {
		return nil, err
	}
	if s.Cluster.Up(n.ID) {
		return nil, vldb.Refuse(vldb.ErrConflict, "node %s is running: stop it first, if its data is to be given up", n.Name)
	}
	if err := s.checkQuorumAfter(&vldb.ReplaceNode{Node: n.ID}); err != nil {
		return nil, err
	}
	return s.expect(n.Name, &vldb.ReplaceNode{Node: n.ID, Now: now()})
}

// checkQuorumAfter refuses a command that would leave too few of the voters up.
func (s *Service) checkQuorumAfter(c vldb.Command) error {
	next, err := s.DB.Map().After(c)
	if err != nil {
		return err
	}
	voters, _ := next.Electorate()
	if down := slices.DeleteFunc(slices.Clone(voters), s.Cluster.Up); len(voters)-len(down) <= len(voters)/2 {
		return vldb.Refuse(vldb.ErrConflict, "the cluster would have no quorum, with %s down: bring that back or remove it first",
			strings.Join(names(next, down), " and "))
	}
	return nil
}

type removeNodeRequest struct {
	Name   string `json:"name" arg:"NAME" complete:"node"`
	NoWait bool   `json:"no_wait,omitempty" help:"return once the removal has begun"`
}

type removal struct {
	Name   string `json:"name"`
	Done   bool   `json:"done"`
	Copies int    `json:"copies"` // that it held

	id     cf.NodeID
	noWait bool
}

func (s *Service) removeNode(_ context.Context, r *removeNodeRequest) (*removal, error) {
	n, err := s.node(r.Name)
	if err != nil {
		return nil, err
	}
	remove := &vldb.RemoveNode{Node: n.ID, Down: !s.Cluster.Up(n.ID), Now: now()}
	if err := s.checkQuorumAfter(remove); err != nil {
		return nil, err
	}
	result := &removal{Name: n.Name, Copies: s.DB.Map().CopiesOn(n.ID), id: n.ID, noWait: r.NoWait}
	_, err = s.DB.Commit(remove)
	return result, err
}

// await implements lasting. The node that is removed may be this one, and then stops.
func (r *removal) await(ctx context.Context, s *Service) error {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout-time.Minute)
	defer cancel()
	if j := s.DB.Map().DrainOf(r.id); j != nil {
		defer s.showJobs(ctx, j.ID)()
	}
	for {
		m := s.DB.Map()
		if r.Done = m.Removed(r.id); r.Done || r.noWait {
			s.Cluster.Spread()
			return nil
		}
		select {
		case <-time.After(50 * time.Millisecond):
		case <-ctx.Done():
			r.Done = s.DB.Map().Removed(r.id) || r.id == s.Host.Node && s.Removed.Load()
			return nil
		}
	}
}

func (r *removal) Print(w io.Writer) {
	if copies := plain.Count(r.Copies, "copy", "copies"); r.Done {
		fmt.Fprintf(w, "Removed node %s, and moved its %s. Take it out of the configuration file.\n", r.Name, copies)
	} else {
		fmt.Fprintf(w, "Node %s is being removed, with %s to move. That goes on by itself: `sheaf cluster status` shows how far it is.\n", r.Name, copies)
	}
}
