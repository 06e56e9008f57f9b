package testbed

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
)

// Layout says where the nodes of a cluster live.
type Layout string

// The layouts.
const (
	// Shared nodes all use the bridge itself, like several processes on one machine.
	Shared Layout = "shared"
	// Apart nodes each have a network namespace with a port on the bridge, like several machines.
	Apart Layout = "apart"
)

// ClusterSpec describes a cluster.
type ClusterSpec struct {
	Layout Layout
	// Nodes has an entry for each node: its keys beside name and address, such
	// as "role: nblade, cache: 64MiB", or nothing.
	Nodes    []string
	Floating int    // how many floating addresses
	Volumes  string // the value of the key volumes
	// Lease is that of NFSv4, or 0 for the default.
	Lease time.Duration
	// Settings is more lines for the top of the file, such as "snmp: {community: lab}".
	Settings string
	// Binary, unless empty, is run in place of this build.
	Binary string
}

// Cluster is nodes n1, n2 and so on with one configuration. It has addresses of
// its own, so several clusters can run at once.
type Cluster struct {
	Nodes    []*Node
	Floating []string

	layout Layout
}

// NewCluster prepares the nodes and their network. The caller has to Remove it.
func (b *Bed) NewCluster(spec ClusterSpec) (*Cluster, error) {
	if spec.Layout != Shared && spec.Layout != Apart {
		return nil, fmt.Errorf("no such layout: %q", spec.Layout)
	}
	addresses, err := spareAddresses.take(len(spec.Nodes) + spec.Floating)
	if err != nil {
		return nil, err
	}
	c := &Cluster{Floating: addresses[len(spec.Nodes):], layout: spec.Layout}
	config, secret := spec.config(addresses), rand.Text()+rand.Text()
	for i := range spec.Nodes {
		n, err := b.NewNode(fmt.Sprint("n", i+1), config)
		if err != nil {
			return nil, errors.Join(err, c.Remove())
		}
		c.Nodes = append(c.Nodes, n)
		n.Address, n.binary = addresses[i], cmp.Or(spec.Binary, n.binary)
		if len(spec.Nodes) > 1 {
			n.env = []string{"SHEAF_SECRET=" + secret}
		}
		if err := n.plugIn(spec.Layout); err != nil {
			return nil, errors.Join(err, c.Remove())
		}
	}
	return c, nil
}

func (spec ClusterSpec) config(addresses []string) string {
	var text strings.Builder
	text.WriteString("cluster: lab\nnodes:\n")
	for i, keys := range spec.Nodes {
		if keys != "" {
			keys = ", " + keys
		}
		fmt.Fprintf(&text, "  - {name: n%d, address: %s%s}\n", i+1, addresses[i], keys)
	}
	if floating := addresses[len(spec.Nodes):]; len(floating) > 0 {
		fmt.Fprintf(&text, "floating: [%s/24]\n", strings.Join(floating, "/24, "))
	}
	if spec.Lease != 0 {
		fmt.Fprintf(&text, "nfs4: {lease: %v}\n", spec.Lease)
	}
	fmt.Fprintf(&text, "volumes: %s\n%s\n", spec.Volumes, spec.Settings)
	return text.String()
}

// Start starts every node that is not running, and waits until the cluster is
// healthy. They start together, since none may be ready without the others.
func (c *Cluster) Start() error {
	err := Each(c.Nodes, func(n *Node) (err error) {
		if !n.Running() {
			_, err = n.Start()
		}
		return err
	})
	if err != nil {
		return err
	}
	return c.AwaitHealthy()
}

// Each does something to all the nodes at the same time.
func Each(nodes []*Node, do func(*Node) error) error {
	failures := make([]error, len(nodes))
	var all sync.WaitGroup
	for i, n := range nodes {
		all.Go(func() {
			if err := do(n); err != nil {
				failures[i] = fmt.Errorf("%s: %w", n.Name, err)
			}
		})
	}
	all.Wait()
	return errors.Join(failures...)
}

// Addresses returns the nodes' own addresses.
func (c *Cluster) Addresses() (addresses []string) {
	for _, n := range c.Nodes {
		addresses = append(addresses, n.Address)
	}
	return addresses
}

// Others returns all nodes but one.
func (c *Cluster) Others(than *Node) []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return n == than })
}

// AwaitHealthy waits until `cluster status` succeeds on every node, and every
// floating address has one holder.
func (c *Cluster) AwaitHealthy() error {
	for _, n := range c.Nodes {
		err := Eventually(func() error {
			if dead := slices.IndexFunc(c.Nodes, func(n *Node) bool { return !n.Running() }); dead >= 0 {
				return fmt.Errorf("%s is not running: %w", c.Nodes[dead].Name, errHopeless)
			}
			_, err := n.Sheaf("cluster", "status")
			return err
		})
		if err != nil {
			return fmt.Errorf("%s: %w", n.Name, err)
		}
	}
	for _, address := range c.Floating {
		if _, err := c.AwaitHolder(address); err != nil {
			return err
		}
	}
	return nil
}

// AwaitHolder waits until exactly one node holds a floating address.
func (c *Cluster) AwaitHolder(address string) (holder *Node, err error) {
	err = Eventually(func() error {
		holders, err := c.Holders(address)
		if err != nil {
			return err
		}
		if len(holders) != 1 {
			return fmt.Errorf("%d nodes hold %s", len(holders), address)
		}
		holder = holders[0]
		return nil
	})
	return holder, err
}

// Holders asks the kernel, not the cluster, which nodes have an address and
// listen on its NFS port.
func (c *Cluster) Holders(address string) (holders []*Node, err error) {
	for _, n := range c.Nodes {
		holds, err := n.holds(address)
		if err != nil {
			return nil, err
		}
		if holds {
			holders = append(holders, n)
		}
	}
	return holders, nil
}

// Logs returns all that the nodes have printed.
func (c *Cluster) Logs() string {
	var logs strings.Builder
	for _, n := range c.Nodes {
		fmt.Fprintf(&logs, "%s at %s logged:\n%s\n", n.Name, n.Address, n.Log())
	}
	return logs.String()
}

// Remove ends the nodes, and deletes their data and their network.
func (c *Cluster) Remove() error {
	err := Each(c.Nodes, (*Node).Remove)
	for _, n := range c.Nodes {
		err = errors.Join(err, n.unplug())
		spareAddresses.give(n.Address)
	}
	for _, address := range c.Floating {
		_ = ip("", "addr del "+address+"/24 dev br0") // only a Shared node leaves one, for a short time
		spareAddresses.give(address)
	}
	return err
}

// errHopeless ends Eventually at once.
var errHopeless = errors.New("waiting cannot help")

// Eventually tries something until it succeeds. After a time that is far
// longer than a busy machine needs, it returns the last error.
func Eventually(try func() error) error {
	for deadline := time.Now().Add(patience); ; time.Sleep(100 * time.Millisecond) {
		if err := try(); err == nil || errors.Is(err, errHopeless) {
			return err
		} else if time.Now().After(deadline) {
			return fmt.Errorf("still, after %v: %w", patience, err)
		}
	}
}
