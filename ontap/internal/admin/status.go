package admin

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

// Status is the health of the cluster.
type Status struct {
	Cluster  string       `json:"cluster"`
	ID       string       `json:"id"`
	Healthy  bool         `json:"healthy"`
	Nodes    []nodeStatus `json:"nodes"`
	Volumes  int          `json:"volumes"`
	Problems []string     `json:"problems"`
}

type nodeStatus struct {
	Name      string       `json:"name"`
	Version   string       `json:"version"`
	Started   time.Time    `json:"started"`
	Addresses []netip.Addr `json:"addresses"`
	Ports     Ports        `json:"ports"`
	Disk      string       `json:"disk"`
	Size      uint64       `json:"size_bytes"`
	Used      uint64       `json:"used_bytes"`
	Free      uint64       `json:"free_bytes"`
	Members   int          `json:"members"`
}

func (s *Service) clusterStatus(context.Context, *noRequest) (*Status, error) { return s.Status(), nil }

// Status judges the node, its disk and the members of every volume.
func (s *Service) Status() *Status {
	// A change that is under way passes through the states that otherwise mean a failure.
	settled := s.changing.TryLock()
	m, c := s.DB.Map(), s.Host.Condition()
	if settled {
		s.changing.Unlock()
	}
	name := s.nodeName(s.Host.Node)
	status := &Status{
		Cluster: m.Cluster.Name, ID: hex.EncodeToString(m.Cluster.ID[:]), Volumes: len(m.Volumes), Problems: []string{},
		Nodes: []nodeStatus{{
			Name: name, Version: Version(), Started: s.Host.Started.UTC().Truncate(time.Second), Addresses: s.Host.Addresses,
			Ports: s.Host.Ports, Disk: c.Disk, Size: c.Size, Used: c.Used, Free: c.Free, Members: len(c.Members),
		}},
	}
	if c.DatabaseFault != nil {
		status.problem("the volume database on %s takes no changes: %v", name, c.DatabaseFault)
	}
	if c.DiskFault != nil {
		status.problem("the disk of %s is out of service: %v", name, c.DiskFault)
	}
	for _, v := range m.Volumes {
		if v.State != vldb.Online {
			if settled {
				status.problem("volume %s is still %s: restart the node to finish that, or run `sheaf volume delete %s`", v.Name, v.State, v.Name)
			}
			continue
		}
		for i, member := range v.Members {
			if err, held := c.Members[member.ID]; err != nil {
				status.problem("member %d of volume %s has stopped on %s: %v", i, v.Name, name, err)
			} else if !held && s.stillOnline(v) {
				status.problem("member %d of volume %s is missing from the disk of %s", i, v.Name, name)
			}
		}
	}
	status.Healthy = len(status.Problems) == 0
	return status
}

func (s *Service) stillOnline(v *vldb.Volume) bool {
	v = s.DB.Map().Volume(v.ID)
	return v != nil && v.State == vldb.Online
}

func (s *Status) problem(format string, args ...any) {
	s.Problems = append(s.Problems, fmt.Sprintf(format, args...))
}

// Print implements Result.
func (s *Status) Print(w io.Writer) {
	health := "healthy"
	if !s.Healthy {
		health = "not healthy"
	}
	fmt.Fprintf(w, "Cluster %s is %s: %s, %s.\n\n", s.Cluster, health,
		plain.Count(len(s.Nodes), "node", "nodes"), plain.Count(s.Volumes, "volume", "volumes"))
	rows := [][]any{{"NODE", "ADDRESS", "STARTED", "MEMBERS", "SIZE", "USED", "FREE", "DISK"}}
	for _, n := range s.Nodes {
		rows = append(rows, []any{
			n.Name, strings.Trim(fmt.Sprint(n.Addresses), "[]"), n.Started.Format(time.RFC3339), n.Members,
			vldb.FormatSize(n.Size), vldb.FormatSize(n.Used), vldb.FormatSize(n.Free), n.Disk,
		})
	}
	printTable(w, rows)
	for _, problem := range s.Problems {
		fmt.Fprintln(w, "Problem:", plain.Line(problem))
	}
}

// Failure implements Verdict.
func (s *Status) Failure() error {
	if s.Healthy {
		return nil
	}
	return fmt.Errorf("cluster %s has %s", s.Cluster, plain.Count(len(s.Problems), "problem", "problems"))
}
