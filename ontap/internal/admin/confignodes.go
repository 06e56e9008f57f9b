package admin

import (
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/vldb"
)

// offer is a file, and the nodes that it is offered to.
type offer struct {
	name  string
	data  []byte
	nodes []runningNode
	read  map[string]*config.Proposal // by the path of a node's own file, at which relative paths start
}

func (o *offer) asReadBy(settings *config.Config) (p *config.Proposal, err error) {
	if p = o.read[settings.File]; p != nil {
		return p, nil
	}
	if o.read == nil {
		o.read = map[string]*config.Proposal{}
	}
	p, err = settings.Propose(o.name, o.data, entriesOf(o.nodes))
	o.read[settings.File] = p
	return p, err
}

// compareNodes adds what differs in the settings that each node reads at its start.
func (o *offer) compareNodes(m *vldb.Map, p *config.Proposal, a *applied) {
	note := func(format string, args ...any) { a.Notes = append(a.Notes, fmt.Sprintf(format, args...)) }
	a.Restarts = []config.Restart{}
	if p.Cluster != "" && p.Cluster != m.Cluster.Name {
		a.needRestart(o.nodes[0].entry.Name, config.Restart{Setting: "cluster", From: m.Cluster.Name, To: p.Cluster})
	}
	matched := make([]bool, len(p.Nodes))
	for _, n := range o.nodes {
		name := n.entry.Name
		i := slices.IndexFunc(p.Nodes, func(entry config.Node) bool { return entry.Name == name })
		if i < 0 && len(o.nodes) == 1 && len(p.Nodes) == 1 && (p.Nodes[0].Name == "" || name == config.DefaultNode) {
			if i = 0; p.Nodes[0].Name != "" {
				a.needRestart(name, config.Restart{Setting: "name", From: name, To: p.Nodes[0].Name})
			}
		}
		if i < 0 {
			note("node %s is not in the file, and stays: `sheaf node remove %[1]s` takes it out", name)
			continue
		}
		if matched[i] = true; n.settings == nil {
			note("node %s did not answer, so its own settings were not compared", name)
			continue
		}
		theirs, err := o.asReadBy(n.settings)
		if err != nil {
			note("node %s could not use this file: %v", name, err)
			continue
		}
		for _, r := range theirs.Restarts(n.settings, theirs.Nodes[i]) {
			if a.needRestart(name, r); r.Setting == "disks" {
				note("node %s starts only with the disk that holds its data: for a blank one, stop it and run `sheaf node replace %[1]s`", name)
			}
		}
	}
	for i, entry := range p.Nodes {
		if !matched[i] && entry.Name != "" {
			note("node %s is not in the cluster: it joins when `sheaf serve --node %[1]s` starts it with this file", entry.Name)
		}
	}
}

func (a *applied) needRestart(node string, r config.Restart) {
	i := slices.IndexFunc(a.Restarts, func(other config.Restart) bool {
		return other.Setting == r.Setting && other.From == r.From && other.To == r.To
	})
	if i < 0 {
		i, a.Restarts = len(a.Restarts), append(a.Restarts, r)
	}
	a.Restarts[i].Nodes = append(a.Restarts[i].Nodes, node)
}
