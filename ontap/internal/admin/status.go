package admin

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"io"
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

// Status is the health of the cluster, as one node sees it.
type Status struct {
	Cluster  string           `json:"cluster"`
	ID       string           `json:"id"`
	Healthy  bool             `json:"healthy"`
	Quorum   bool             `json:"quorum"`
	Level    vldb.Level       `json:"level"`
	Leader   string           `json:"leader"` // of the VLDB
	Voters   []string         `json:"voters"`
	Nodes    []NodeStatus     `json:"nodes"`
	Floating []FloatingStatus `json:"floating"`
	Volumes  int              `json:"volumes"`
	// Copies counts the copies of all members by their state.
	Copies     map[CopyState]int `json:"copies"`
	Leaderless int               `json:"leaderless_members"`
	Problems   []Problem         `json:"problems"`
	// Warnings, such as of a volume that is nearly full, leave the cluster Healthy.
	Warnings []Problem `json:"warnings"`
}

// NodeStatus is the state of one node. What only it can tell is zero unless it is up.
type NodeStatus struct {
	Name      string       `json:"name"`
	ID        cf.NodeID    `json:"id"`
	Role      value.Role   `json:"role"`
	State     string       `json:"state"`
	Up        bool         `json:"up"`
	Gossip    string       `json:"gossip"` // alive, left or failed; empty if Serf has not heard of it
	Level     vldb.Level   `json:"level"`
	Voter     bool         `json:"voter"`
	Version   string       `json:"version"`
	Started   time.Time    `json:"started,omitzero"`
	Addresses []netip.Addr `json:"addresses"`
	Floating  []netip.Addr `json:"floating"`
	Ports     Ports        `json:"ports"`
	Disk      string       `json:"disk"`
	Size      uint64       `json:"size_bytes"`
	Used      uint64       `json:"used_bytes"`
	Free      uint64       `json:"free_bytes"`
	Members   int          `json:"members"` // of which it has a copy
	Leads     int          `json:"leads"`
}

func (s *Service) clusterStatus(ctx context.Context, _ *noRequest) (*Status, error) {
	return s.Survey(ctx).Status, nil
}

// Status asks every node, and judges what they say. It measures no volume, and lacks most Warnings: a Survey has them.
func (s *Service) Status(ctx context.Context) *Status {
	m := s.DB.Map()
	if s.Waiting != nil {
		return s.judge(m, nil)
	}
	return s.judge(m, s.reports(ctx, m))
}

func (s *Service) judge(m *vldb.Map, reports map[cf.NodeID]*Report) *Status {
	status := &Status{
		Cluster: m.Cluster.Name, Level: m.Cluster.Level, Volumes: len(m.Volumes), Copies: map[CopyState]int{},
		Voters: []string{}, Nodes: []NodeStatus{}, Floating: []FloatingStatus{}, Problems: []Problem{}, Warnings: []Problem{},
	}
	if m.Cluster.Founded() {
		status.ID = hex.EncodeToString(m.Cluster.ID[:])
	}
	if s.Waiting != nil {
		status.problem(Problem{
			Kind: logbook.NodeWaiting, Severity: logbook.Critical, Text: "this node is waiting for " + s.Waiting(),
			Remedy: "if this lasts, start the nodes that it names, and see that ports 9421 and 9422 are open between them",
		})
		return status
	}
	j := judge{service: s, m: m, reports: reports, status: status}
	j.database()
	j.nodes()
	slices.SortStableFunc(status.Nodes, func(a, b NodeStatus) int { return strings.Compare(a.Name, b.Name) })
	j.floating()
	j.volumes()
	status.Healthy = len(status.Problems) == 0
	return status
}

// Print implements Result.
func (s *Status) Print(w io.Writer) {
	health := "healthy"
	if !s.Healthy {
		health = "not healthy"
	}
	if len(s.Nodes) == 0 {
		fmt.Fprintln(w, "This node does not serve yet.")
	} else {
		fmt.Fprintf(w, "Cluster %s is %s: %s, %s.\n", s.Cluster, health,
			plain.Count(len(s.Nodes), "node", "nodes"), plain.Count(s.Volumes, "volume", "volumes"))
		s.printParts(w)
	}
	printProblems(w, "Problem:", s.Problems)
	printProblems(w, "Warning:", s.Warnings)
}

func (s *Status) printParts(w io.Writer) {
	if len(s.Nodes) > 1 {
		var copies []string
		for _, state := range CopyStates {
			if n := s.Copies[state]; n > 0 || state == CopyCurrent {
				copies = append(copies, fmt.Sprint(n, " ", state))
			}
		}
		fmt.Fprintf(w, "Volume database: led by %s; voters %s; level %d.\nCopies: %s.\n",
			cmp.Or(s.Leader, "nobody"), strings.Join(s.Voters, ", "), s.Level, strings.Join(copies, ", "))
	}
	fmt.Fprintln(w)
	rows := [][]any{{"NODE", "ADDRESS", "ROLE", "STATE", "GOSSIP", "LEVEL", "COPIES", "LEADS", "FLOATING", "SIZE", "USED", "FREE", "DISK"}}
	for _, n := range s.Nodes {
		row := []any{n.Name, words(n.Addresses), n.Role, n.condition(), cmp.Or(n.Gossip, "-"), n.Level, n.Members, n.Leads, words(n.Floating)}
		if n.Disk == "" {
			rows = append(rows, append(row, "-", "-", "-", "-"))
		} else {
			rows = append(rows, append(row, vldb.FormatSize(n.Size), vldb.FormatSize(n.Used), vldb.FormatSize(n.Free), n.Disk))
		}
	}
	printTable(w, rows)
}

// condition is one word for a node's state and whether it is up.
func (n *NodeStatus) condition() string {
	switch {
	case n.State != vldb.Active.String():
		return n.State
	case n.Up:
		return "up"
	}
	return "down"
}

func words(addresses []netip.Addr) string {
	return cmp.Or(strings.ReplaceAll(strings.Trim(fmt.Sprint(addresses), "[]"), " ", ","), "-")
}

func names(m *vldb.Map, ids []cf.NodeID) []string {
	list := []string{}
	for _, id := range ids {
		list = append(list, m.NodeName(id))
	}
	slices.Sort(list)
	return list
}

// Failure implements Verdict.
func (s *Status) Failure() error {
	if s.Healthy {
		return nil
	}
	return fmt.Errorf("%s has %s", strings.TrimSpace("cluster "+s.Cluster), plain.Count(len(s.Problems), "problem", "problems"))
}
