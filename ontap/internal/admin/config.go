package admin

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/vldb"
)

var configCommands = []*Command{
	{
		Name: "config check", Summary: "Read a configuration file and print it as it was understood", Example: "appliance.yaml",
		Effect: Offline, action: does((*Service).checkConfig),
	},
	{
		Name: "config export", Summary: "Print the running cluster as a configuration file, without secrets", Example: ">lab.yaml",
		Timeout: readTimeout, action: does((*Service).exportConfig),
	},
	{
		Name: "config apply", Summary: "Make the running cluster agree with a file; no volume is ever deleted", Example: "appliance.yaml --dry-run",
		Effect: Changes, action: does((*Service).applyConfig),
	},
}

type checkConfigRequest struct {
	File Upload `json:"file" arg:"[FILE]" default:"appliance.yaml"`
}

type understood struct{ config.Summary }

func (*Service) checkConfig(_ context.Context, r *checkConfigRequest) (*understood, error) {
	c, err := config.Parse(r.File.Name, r.File.Contents())
	if err != nil {
		return nil, vldb.Refuse(vldb.ErrInvalid, "%v", err)
	}
	u := &understood{c.Summary()}
	if len(c.Nodes) > 1 && c.SecretFile == "" && os.Getenv(config.SecretVariable) == "" {
		u.Warnings = append(u.Warnings, needsSecret)
	}
	return u, nil
}

const needsSecret = "these nodes need a shared secret: add secret_file, or start them with " + config.SecretVariable + " set"

func (u *understood) Print(w io.Writer) { fmt.Fprint(w, u.YAML()) }

// runningNode is a node that stays in the cluster.
type runningNode struct {
	entry    config.Node
	settings *config.Config // nil if it did not answer, and entry is a guess
}

// running asks every node what it was started with. It also returns this node's answer.
func (s *Service) running(ctx context.Context, m *vldb.Map) (own *config.Config, nodes []runningNode, err error) {
	if own, err = s.Cluster.Settings(ctx, s.Host.Node); err != nil {
		return nil, nil, err
	}
	nodes = make([]runningNode, 0, len(m.Nodes))
	var asking sync.WaitGroup
	for _, n := range m.Nodes {
		if n.Departs() {
			continue
		}
		nodes = append(nodes, runningNode{entry: own.Guess(n)})
		if r := &nodes[len(nodes)-1]; s.Cluster.Up(n.ID) {
			asking.Go(func() {
				if settings, err := s.Cluster.Settings(ctx, n.ID); err == nil {
					r.settings, r.entry = settings, settings.Node
					r.entry.Name = n.Name
				}
			})
		}
	}
	if asking.Wait(); len(nodes) > 0 { // the oldest stays first, to found a new cluster; the others' ids are a matter of chance
		slices.SortFunc(nodes[1:], func(a, b runningNode) int { return strings.Compare(a.entry.Name, b.entry.Name) })
	}
	return own, nodes, nil
}

func entriesOf(nodes []runningNode) (entries []config.Node) {
	for _, n := range nodes {
		entries = append(entries, n.entry)
	}
	return entries
}

// exported is the cluster as data, and as the text of a file.
type exported struct {
	config.Summary
	Text string `json:"yaml"`
}

func (s *Service) exportConfig(ctx context.Context, _ *noRequest) (*exported, error) {
	m := s.DB.Map()
	own, nodes, err := s.running(ctx, m)
	if err != nil {
		return nil, err
	}
	c := *own
	c.Cluster, c.Nodes = m.Cluster.Name, entriesOf(nodes)
	file, notes := provision.Export(m, len(c.DBlades()))
	c.Floating, c.Volumes, c.Schedules = file.Floating, file.Volumes, file.Schedules
	c.LabelHosts = file.Hosts
	c.Kerberos.Principals = file.Principals
	for _, n := range nodes {
		if n.settings == nil {
			notes = append(notes, fmt.Sprintf("node %s did not answer: check its disks, cache and ports against its own file", n.entry.Name))
		} else if keys := own.Disagreements(n.settings); len(keys) > 0 {
			notes = append(notes, fmt.Sprintf("node %s runs with another %s than %s, whose settings these are",
				n.entry.Name, strings.Join(keys, ", "), m.NodeName(s.Host.Node)))
		}
	}
	if len(nodes) > 1 && c.SecretFile == "" {
		notes = append(notes, needsSecret)
	}
	e := &exported{Summary: c.Portable()}
	for _, note := range notes {
		e.Warnings = append(e.Warnings, plain.Line(note))
	}
	if e.Text = e.YAML(); len(e.Text) > MaxUpload {
		e.Warnings = append(e.Warnings, "this is too large to be read back: split its volumes into parts for `sheaf config apply`")
		e.Text = e.YAML()
	}
	return e, nil
}

func (e *exported) Print(w io.Writer) { fmt.Fprint(w, e.Text) }
