package config

import (
	"cmp"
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
	// What depends on the nodes is read after them, wherever it stands.
	var rest []func()
	afterNodes := func(read setting) setting {
		return func(key string, n *yaml.Node) { rest = append(rest, func() { read(key, n) }) }
	}
	r.settings(root, "the file", map[string]setting{
		"cluster": r.name("cluster", &c.Cluster),
		"nodes":   func(key string, n *yaml.Node) { r.nodes(key, n, c) },
		"secret_file": r.scalar(func(text string) (err error) {
			c.SecretFile, err = r.fullPath(text, "a file that holds the secret")
			return err
		}),
		"floating":    afterNodes(func(key string, n *yaml.Node) { r.floating(key, n, c) }),
		"volumes":     afterNodes(func(key string, n *yaml.Node) { c.Volumes = r.volumes(key, n) }),
		"schedules":   afterNodes(r.schedules),
		"admin":       func(_ string, n *yaml.Node) { r.admin(n, &c.Admin) },
		"tls":         func(key string, n *yaml.Node) { c.TLS = r.tls(key, n) },
		"label_hosts": func(key string, n *yaml.Node) { c.LabelHosts = r.labelHosts(key, n) },
		"time_zone":   r.timeZone(&r.zone),
		"snmp":        func(_ string, n *yaml.Node) { c.SNMP = r.snmp(n) },
		"nfs4":        func(_ string, n *yaml.Node) { r.nfs4(n, &c.NFS4) },
		"metrics":     func(_ string, n *yaml.Node) { r.metrics(n, &c.Metrics) },
		"kerberos":    func(_ string, n *yaml.Node) { r.kerberos(n, &c.Kerberos) },
		"directory":   func(_ string, n *yaml.Node) { r.directory(n, &c.Directory) },

		"fair_queueing": r.turnedOff(&c.NoFairQueueing),
	})
	r.dblades = len(c.DBlades())
	for _, read := range rest {
		read()
	}
	if len(r.problems) == 0 { // or a volume with a mistake would be reported as missing too
		c.Schedules = r.checkSchedules(c.Volumes)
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

// fullPath resolves a path from the file's folder.
func (r *reader) fullPath(path, of string) (string, error) {
	switch {
	case path == "":
		return "", fmt.Errorf("it is empty: write the path of %s", of)
	case strings.HasPrefix(path, "~"):
		return "", errors.New("~ is not expanded here: write the full path")
	case !filepath.IsAbs(path):
		path = filepath.Join(r.folder, path)
	}
	return filepath.Abs(path)
}

func (r *reader) floating(key string, n *yaml.Node, c *Config) {
	c.Floating = []netip.Prefix{} // given, even if empty
	for _, item := range r.items(key, n, vldb.MaxAddresses) {
		r.scalar(func(text string) error {
			for _, word := range value.Words(text) {
				if err := c.addFloating(word); err != nil {
					return err
				}
			}
			return nil
		})(key, item)
	}
	ports := map[uint16]bool{}
	for _, node := range c.Nodes {
		if node.Role.HasNBlade() {
			ports[*cmp.Or(node.Ports.NFS, &nblade.StandardPorts.NFS)] = true
		}
	}
	if len(c.Floating) > 0 && len(c.Nodes) > 1 && (len(ports) > 1 || ports[0]) {
		r.fail(n, "a mount follows a floating address only if all N-blades have the same nfs port: give them one, or none")
	}
}

func (c *Config) addFloating(word string) error {
	p, err := netip.ParsePrefix(word)
	if addr, bare := netip.ParseAddr(word); bare == nil {
		length := 64
		if addr.Is4() {
			length = 24
		}
		return fmt.Errorf("%.60q lacks the length of its network (did you mean %s?)", word, netip.PrefixFrom(addr, length))
	}
	switch addr := p.Addr(); {
	case err != nil || addr.Is4In6() || addr.IsUnspecified() || addr.IsMulticast():
		return fmt.Errorf("%.60q is not an address with the length of its network, such as 192.168.1.50/24", word)
	case p == p.Masked() && addr.BitLen()-p.Bits() > 1:
		return fmt.Errorf("%s is a network: write one free address in it, such as %s/%d", p, addr.Next(), p.Bits())
	case slices.Contains(c.addresses(), addr):
		return fmt.Errorf("%s is given twice: a floating address is one that no node has of its own", addr)
	case slices.ContainsFunc(c.addresses(), func(a netip.Addr) bool { return a.IsUnspecified() && a.Is4() == addr.Is4() }):
		return fmt.Errorf("%s cannot float while a node listens on every address: give each node its own addresses", addr)
	case len(c.Floating) == vldb.MaxAddresses:
		return fmt.Errorf("a cluster has at most %d floating addresses", vldb.MaxAddresses)
	}
	c.Floating = append(c.Floating, p)
	return nil
}
