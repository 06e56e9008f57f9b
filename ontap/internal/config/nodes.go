package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

func (r *reader) nodes(key string, n *yaml.Node, c *Config) {
	items := r.items(key, n, cf.MaxNodes)
	if len(items) == 0 {
		return
	}
	c.Nodes = nil
	for _, item := range items {
		before := len(r.problems)
		node := r.node(item)
		if len(items) > 1 && len(r.problems) == before {
			if err := checkAmong(&node, c.Nodes); err != nil {
				r.fail(item, "%v", err)
			}
		}
		if len(node.Addresses) == 0 {
			node.Addresses = defaultNode().Addresses
		}
		c.Nodes = append(c.Nodes, node)
	}
}

// checkAmong refuses a node that the earlier ones could not reach, or tell from themselves.
func checkAmong(n *Node, earlier []Node) error {
	switch {
	case n.Name == "":
		return errors.New("this node has no name: add one, or remove the dash if it belongs to the node above")
	case len(n.Addresses) == 0:
		return fmt.Errorf("node %s has no address: give the one at which the other nodes reach it", n.Name)
	case n.Addresses[0].IsUnspecified():
		return fmt.Errorf("the other nodes cannot reach %s at %s: put an address that `ip address` shows first", n.Name, n.Addresses[0])
	}
	own := n.Profile()
	for _, other := range earlier {
		switch theirs := other.Profile(); {
		case other.Name == n.Name:
			return fmt.Errorf("the node %q is listed twice, here and in line %d: rename or remove one", n.Name, other.line)
		case own.Fabric() == theirs.Fabric() || own.Gossip() == theirs.Gossip():
			return fmt.Errorf("%s is also the address of node %s in line %d: give each node its own", n.Addresses[0], other.Name, other.line)
		case other.Addresses[0].Is4() != n.Addresses[0].Is4():
			return fmt.Errorf("%s at %s cannot reach %s at %s: the first addresses of all nodes are IPv4, or all IPv6",
				n.Name, n.Addresses[0], other.Name, other.Addresses[0])
		}
	}
	return nil
}

func (r *reader) node(n *yaml.Node) Node {
	node := Node{line: n.Line}
	r.settings(n, "a node", map[string]setting{
		"name":    r.name("node", &node.Name),
		"address": r.scalars(maxAddresses, func(text string) error { return addAddresses(&node.Addresses, text) }),
		"role":    r.scalar(func(text string) error { return (*value.Role)(&node.Role).UnmarshalText([]byte(text)) }),
		"disks":   r.scalars(maxFileBytes, func(text string) error { return r.setDisk(&node, text) }),
		"cache":   r.size(&node.Cache, checkCache),
		"ports":   func(_ string, n *yaml.Node) { r.ports(n, &node.Ports) },
	})
	if !node.Role.HasDBlade() && node.Disk != "" {
		r.fail(n, "a node with the role nblade keeps no data: remove its disks, or change its role")
	}
	return node
}

func addAddresses(list *[]netip.Addr, text string) error {
	words := value.Words(text)
	if len(words) == 0 {
		return errors.New("it is empty: write an IP address of this machine")
	}
	for _, word := range words {
		addr, err := value.ParseAddress(word)
		switch {
		case err != nil:
			return err
		case slices.Contains(*list, addr):
			return fmt.Errorf("%s is given twice: remove one", addr)
		case len(*list) == maxAddresses:
			return fmt.Errorf("a node has at most %d addresses", maxAddresses)
		}
		*list = append(*list, addr)
	}
	return nil
}

func (r *reader) setDisk(node *Node, path string) (err error) {
	if node.Disk != "" {
		return errors.New("several disks on one node are not in this release: keep one, or join them with mdadm or LVM")
	}
	node.Disk, err = r.fullPath(path, "a file or a block device")
	return err
}

func (r *reader) ports(n *yaml.Node, ports *Ports) {
	if isEmpty(n) {
		return
	}
	taken := map[uint16]bool{}
	parse := func(text string) (uint16, error) {
		port, err := value.ParsePort(text)
		if err == nil && port != 0 && taken[port] {
			err = fmt.Errorf("port %d is given twice: each service needs its own", port)
		}
		taken[port] = true
		return port, err
	}
	parseFixed := func(text string) (uint16, error) {
		port, err := parse(text)
		if err == nil && port == 0 {
			err = errors.New("the other nodes must know this port, so it cannot be 0")
		}
		return port, err
	}
	r.settings(n, "ports", map[string]setting{
		"portmap": optional(r, &ports.Portmap, parse),
		"nfs":     optional(r, &ports.NFS, parse),
		"mount":   optional(r, &ports.Mount, parse),
		"metrics": optional(r, &ports.Metrics, parse),
		"fabric":  optional(r, &ports.Fabric, parseFixed),
		"gossip":  optional(r, &ports.Gossip, parseFixed),
		"https":   optional(r, &ports.HTTPS, parse),
		"ssh":     optional(r, &ports.SSH, parse),
		"snmp":    optional(r, &ports.SNMP, parse),
	})
	for _, service := range []struct {
		key      string
		given    *uint16
		standard uint16
	}{
		{"portmap", ports.Portmap, nblade.StandardPorts.Portmap}, {"nfs", ports.NFS, nblade.StandardPorts.NFS},
		{"mount", ports.Mount, nblade.StandardPorts.Mount}, {"metrics", ports.Metrics, StandardMetricsPort},
		{"fabric", ports.Fabric, StandardFabricPort}, {"gossip", ports.Gossip, StandardGossipPort},
		{"https", ports.HTTPS, StandardHTTPSPort}, {"ssh", ports.SSH, StandardSSHPort}, {"snmp", ports.SNMP, StandardSNMPPort},
	} {
		if service.given == nil && taken[service.standard] {
			r.fail(n, "port %d is the standard one of %s: choose another, or give %[2]s a port too", service.standard, service.key)
		}
	}
}
