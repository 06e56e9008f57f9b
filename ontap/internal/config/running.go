package config

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/vldb"
)

// Running returns what a node that has chosen itself tells the others of its settings.
// What the VLDB keeps is left out, and as JSON it holds no secret.
func (c *Config) Running() *Config {
	running := *c
	running.Floating, running.Volumes, running.Schedules = nil, nil, nil
	running.LabelHosts = nil
	running.Kerberos.Principals = nil
	running.Node, _ = c.listed(c.Node.Name) // with its cache as it was given
	running.File, _ = filepath.Abs(cmp.Or(c.File, DefaultFile))
	return &running
}

func (c *Config) listed(name string) (Node, bool) {
	if i := slices.IndexFunc(c.Nodes, func(n Node) bool { return n.Name == name }); i >= 0 {
		return c.Nodes[i], true
	}
	return Node{}, false
}

// Guess returns the settings of a node that cannot be asked: this file's entry, or else what the VLDB knows.
func (c *Config) Guess(n *vldb.Node) Node {
	if listed, ok := c.listed(n.Name); ok && listed.Addresses[0] == n.Fabric().Addr() && listed.Role == n.Role {
		return listed
	}
	node := Node{Name: n.Name, Addresses: n.Addresses, Role: n.Role}
	if n.FabricPort != StandardFabricPort {
		node.Ports.Fabric = &n.FabricPort
	}
	if n.GossipPort != StandardGossipPort {
		node.Ports.Gossip = &n.GossipPort
	}
	return node
}

// Portable is Summary without the defaults that depend on this machine or on the number of nodes.
func (c *Config) Portable() Summary {
	s := c.Summary()
	for i, n := range c.Nodes {
		s.Nodes[i].Cache = n.Cache
	}
	for i, v := range c.Volumes {
		s.Volumes[i].Stripes, s.Volumes[i].Copies = v.Stripes, v.Copies
	}
	return s
}

// Proposal is a file that is offered to a running cluster.
type Proposal struct {
	*Config
	// Partial is set if it lists no nodes. It then has the cluster's, and what it leaves out means nothing.
	Partial bool
	data    []byte
}

// Propose reads a file as a node would that had it in place of its own.
func (c *Config) Propose(name string, data []byte, nodes []Node) (*Proposal, error) {
	proposed := Default()
	proposed.Nodes = nodes
	if err := proposed.read(name, filepath.Dir(c.File), data); err != nil {
		return nil, err
	}
	return &Proposal{Config: proposed, Partial: &proposed.Nodes[0] == &nodes[0], data: data}, nil
}

// Restart is a setting that a node reads only when it starts. An empty value stands for the default.
type Restart struct {
	Setting string   `json:"setting"`
	From    string   `json:"from"`
	To      string   `json:"to"`
	Nodes   []string `json:"nodes"`
}

// Restarts returns where the proposal, with one of its nodes, differs from what a node runs with.
func (p *Proposal) Restarts(running *Config, entry Node) (restarts []Restart) {
	was, is := running.ownSettings(running.Node), p.ownSettings(entry)
	if p.SNMP == nil && bytes.Contains(p.data, []byte(was["snmp"])) {
		is["snmp"] = was["snmp"] // an export has it as a comment, for want of its secrets
	}
	defaults := Default().ownSettings(entry)
	for _, key := range differing(was, is) {
		if p.Partial && is[key] == defaults[key] {
			continue
		}
		r := Restart{Setting: key, From: was[key], To: is[key]}
		if key == "snmp" { // too long to show
			r.From, r.To = cmp.Or(ifGiven(r.From, "on"), "off"), cmp.Or(ifGiven(r.To, "as in the file"), "off")
		}
		restarts = append(restarts, r)
	}
	return restarts
}

func ifGiven(value, word string) string {
	if value == "" {
		return ""
	}
	return word
}

// Disagreements returns the keys outside `nodes` in which two nodes' settings differ.
func (c *Config) Disagreements(other *Config) []string {
	return differing(c.ownSettings(c.Node), other.ownSettings(c.Node))
}

func differing(a, b map[string]string) []string {
	all := maps.Clone(a)
	maps.Copy(all, b)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(all)), func(key string) bool { return a[key] == b[key] })
}

// ownSettings returns what one node takes from a file, by keys such as ports.nfs. It
// reads them from the summary's text, so that no new setting can be forgotten here.
func (c *Config) ownSettings(n Node) map[string]string {
	own := *c
	own.Nodes, own.Floating, own.Volumes, own.Schedules, own.SNMP = []Node{n}, nil, nil, nil, nil
	own.LabelHosts = nil
	own.Kerberos.Principals = nil
	var top map[string]any
	_ = yaml.Unmarshal([]byte(new(own.Portable()).YAML()), &top) // the summary is a valid file
	flat := map[string]string{"snmp": c.SNMP.YAML()}
	if nodes, _ := top["nodes"].([]any); len(nodes) == 1 {
		flatten(flat, "", nodes[0])
	}
	delete(top, "nodes")
	flatten(flat, "", top)
	delete(flat, "cluster")
	delete(flat, "name")
	return flat
}

func flatten(flat map[string]string, key string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for name, inner := range value {
			flatten(flat, strings.TrimPrefix(key+"."+name, "."), inner)
		}
	case []any:
		words := make([]string, len(value))
		for i, item := range value {
			words[i] = fmt.Sprint(item)
		}
		flat[key] = strings.Join(words, ", ")
	default:
		flat[key] = fmt.Sprint(value)
	}
}
