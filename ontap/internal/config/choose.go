package config

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// Choose sets Node to the one that this process is. The name may be empty if only one node is on this machine.
func (c *Config) Choose(name string) error {
	var names, here []string
	for _, n := range c.Nodes {
		if names = append(names, n.Name); isLocal(n.Addresses[0]) {
			here = append(here, n.Name)
		}
	}
	if name == "" && len(here) == 1 {
		name = here[0]
	}
	i := slices.Index(names, name)
	switch single := len(names) == 1; {
	case i >= 0:
	case single && name == "":
		i = 0
	case single && names[0] == "":
		i, c.Nodes[0].Name = 0, name
		if err := vldb.CheckName("node", name); err != nil {
			return err
		}
	case name == "" && len(here) == 0:
		return fmt.Errorf("no node in %q has an address of this machine: correct its address, or say with --node which of %s this is", c.File, strings.Join(names, ", "))
	case name == "":
		return fmt.Errorf("%q has several nodes: say with --node which of %s this is", c.File, strings.Join(names, ", "))
	case single:
		return fmt.Errorf("%q has no node %.80q (did you mean %q?)", c.File, name, names[0])
	default:
		return fmt.Errorf("%q has no node %.80q: add it under nodes, or choose from %s", c.File, name, plain.Line(strings.Join(names, ", ")))
	}
	c.Node = c.Nodes[i]
	c.Node.Cache = c.cacheOf(&c.Node, isLocal)
	return nil
}

// cacheOf shares the default cache out among the nodes that are on this machine.
func (c *Config) cacheOf(n *Node, local func(netip.Addr) bool) value.Size {
	sharers := 0
	for _, other := range c.Nodes {
		if local(other.Addresses[0]) && local(n.Addresses[0]) {
			sharers++
		}
	}
	return cmp.Or(n.Cache, defaultCache(max(sharers, 1)))
}

func isLocal(addr netip.Addr) bool {
	networks, _ := net.InterfaceAddrs() // without them, only loopback is known to be here
	return addr.IsLoopback() || slices.ContainsFunc(networks, func(network net.Addr) bool {
		p, err := netip.ParsePrefix(network.String())
		return err == nil && p.Addr() == addr
	})
}

// Profile returns what the file says of a node, as the VLDB records it.
func (n *Node) Profile() vldb.Profile {
	p := vldb.Profile{Role: n.Role, Addresses: n.Addresses, FabricPort: StandardFabricPort, GossipPort: StandardGossipPort}
	if n.Ports.Fabric != nil {
		p.FabricPort = *n.Ports.Fabric
	}
	if n.Ports.Gossip != nil {
		p.GossipPort = *n.Ports.Gossip
	}
	return p
}

// DBlades returns the names of the nodes that keep data. That of a single node may be empty.
func (c *Config) DBlades() (names []string) {
	for _, n := range c.Nodes {
		if n.Role.HasDBlade() {
			names = append(names, n.Name)
		}
	}
	return names
}

// addresses returns all that the file gives to its nodes.
func (c *Config) addresses() (all []netip.Addr) {
	for _, n := range c.Nodes {
		all = append(all, n.Addresses...)
	}
	for _, p := range c.Floating {
		all = append(all, p.Addr())
	}
	return all
}
