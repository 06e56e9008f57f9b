package config

import (
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

func (r *reader) top(root *yaml.Node, c *Config) {
	r.settings(root, "the file", map[string]setting{
		"cluster":     r.name("cluster", &c.Cluster),
		"nodes":       func(key string, n *yaml.Node) { r.nodes(key, n, &c.Node) },
		"volumes":     func(key string, n *yaml.Node) { c.Volumes = r.volumes(key, n) },
		"secret_file": r.notBuilt("a secret is for clusters of several nodes, which are"),
		"floating":    r.notBuilt("floating addresses are"),
		"snmp":        r.notBuilt("the SNMP agent is"),
		"nfs4":        r.notBuilt("NFSv4 is"),
	})
}

// notBuilt makes the setting of a feature that a later release brings.
func (r *reader) notBuilt(subject string) setting {
	return func(key string, n *yaml.Node) {
		if !isEmpty(n) && (n.Kind != yaml.SequenceNode || len(n.Content) > 0) {
			r.fail(n, "%s not in this release: remove %q", subject, key)
		}
	}
}

func (r *reader) name(of string, field *string) setting {
	return r.scalar(func(text string) error {
		*field = text
		return vldb.CheckName(of, text)
	})
}

// size makes the setting of a size within a bound.
func (r *reader) size(field *value.Size, bound func(uint64) error) setting {
	return r.scalar(func(text string) error {
		if err := field.UnmarshalText([]byte(text)); err != nil {
			return err
		}
		return field.Check(bound)
	})
}

func (r *reader) nodes(key string, n *yaml.Node, node *Node) {
	if n.Kind == yaml.SequenceNode && len(n.Content) > 1 {
		r.fail(n.Content[1], "clusters of several nodes are not in this release: keep one node")
		return
	}
	for _, item := range r.items(key, n, 1) {
		r.node(item, node)
	}
}

func (r *reader) node(n *yaml.Node, node *Node) {
	var addresses []netip.Addr
	r.settings(n, "a node", map[string]setting{
		"name":    r.name("node", &node.Name),
		"address": r.scalars(maxAddresses, func(text string) error { return addAddresses(&addresses, text) }),
		"role":    r.scalar(checkRole),
		"disks":   r.scalars(maxFileBytes, func(text string) error { return r.setDisk(node, text) }),
		"cache":   r.size(&node.Cache, checkCache),
		"ports":   func(_ string, n *yaml.Node) { r.ports(n, &node.Ports) },
	})
	if len(addresses) > 0 {
		node.Addresses = addresses
	}
}

func addAddresses(list *[]netip.Addr, text string) error {
	words := value.Words(text)
	if len(words) == 0 {
		return errors.New("it is empty: write an IP address of this machine")
	}
	for _, word := range words {
		addr, err := parseAddress(word)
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

func parseAddress(word string) (netip.Addr, error) {
	if strings.EqualFold(word, "localhost") {
		word = "127.0.0.1"
	}
	addr, err := netip.ParseAddr(strings.Trim(word, "[]"))
	if addr = addr.Unmap(); word == "*" || addr.IsMulticast() {
		return addr, fmt.Errorf("%.60q is not the address of a machine: write one that `ip address` shows, or 0.0.0.0 for all", word)
	}
	if err == nil {
		return addr, nil
	}
	if p, err := netip.ParsePrefix(word); err == nil {
		return addr, fmt.Errorf("%s has a network's length (did you mean %s?)", p, p.Addr())
	}
	if p, err := netip.ParseAddrPort(word); err == nil {
		return addr, fmt.Errorf("%s has a port, which belongs under \"ports\" (did you mean %s?)", p, p.Addr())
	}
	return addr, fmt.Errorf("%.60q is not an IP address: write one that `ip address` shows; host names are not looked up", word)
}

func checkRole(text string) error {
	switch strings.ToLower(text) {
	case "both":
		return nil
	case "nblade", "dblade":
		return errors.New("running the blades apart is not in this release: write both, or remove the line")
	}
	return fmt.Errorf("%.40q is not a role: write both, or remove the line", text)
}

func (r *reader) setDisk(node *Node, path string) (err error) {
	switch {
	case node.Disk != "":
		return errors.New("several disks on one node are not in this release: keep one, or join them with mdadm or LVM")
	case path == "":
		return errors.New("it is empty: write the path of a file or a block device")
	case strings.HasPrefix(path, "~"):
		return errors.New("~ is not expanded here: write the full path")
	case !filepath.IsAbs(path):
		path = filepath.Join(filepath.Dir(r.path), path)
	}
	node.Disk, err = filepath.Abs(path)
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
	r.settings(n, "ports", map[string]setting{
		"portmap": optional(r, &ports.Portmap, parse),
		"nfs":     optional(r, &ports.NFS, parse),
		"mount":   optional(r, &ports.Mount, parse),
		"metrics": optional(r, &ports.Metrics, parse),
	})
	for _, service := range []struct {
		key      string
		given    *uint16
		standard uint16
	}{
		{"portmap", ports.Portmap, nblade.StandardPorts.Portmap}, {"nfs", ports.NFS, nblade.StandardPorts.NFS},
		{"mount", ports.Mount, nblade.StandardPorts.Mount}, {"metrics", ports.Metrics, StandardMetricsPort},
	} {
		if service.given == nil && taken[service.standard] {
			r.fail(n, "port %d is the standard one of %s: choose another, or give %[2]s a port too", service.standard, service.key)
		}
	}
}
