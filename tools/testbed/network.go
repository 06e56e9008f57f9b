package testbed

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"sync"
)

// addressPool lends out the longest unused addresses first, so that no
// neighbour cache remembers their last owner.
type addressPool struct {
	mu   sync.Mutex
	free []string
}

// spareAddresses are those of Network that neither the bridge nor a guest has.
var spareAddresses = func() *addressPool {
	pool := new(addressPool)
	for n := 11; n < 255; n++ {
		if n < 100 || n >= 200 {
			pool.give(Address(n))
		}
	}
	return pool
}()

func (p *addressPool) take(count int) ([]string, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if count > len(p.free) {
		return nil, fmt.Errorf("%d addresses are wanted, and %d are free", count, len(p.free))
	}
	taken := p.free[:count:count]
	p.free = p.free[count:]
	return taken, nil
}

func (p *addressPool) give(address string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = append(p.free, address)
}

// inNamespace is exec.CommandContext in a network namespace, or with "" in the
// testbed's own. The process is the program itself, so signals reach it.
func inNamespace(ctx context.Context, namespace, program string, args ...string) *exec.Cmd {
	if namespace == "" {
		return exec.CommandContext(ctx, program, args...)
	}
	return exec.CommandContext(ctx, "nsenter", append([]string{"--net=/run/netns/" + namespace, program}, args...)...)
}

// ip runs commands of ip(8) in a namespace.
func ip(namespace string, commands ...string) error {
	cmd := inNamespace(context.Background(), namespace, "ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	if _, err := output(cmd); err != nil {
		return fmt.Errorf("%q: %w", commands, err)
	}
	return nil
}

// void makes routing table 9 lose every packet without a word to the sender, as
// a broken network does: a blackhole route would fail the send. Rules that lead
// there have to come before the one for local addresses.
var void = []string{
	"link add void type bridge",
	"link set void arp off up",
	"route add default dev void table 9",
	"rule add pref 100 lookup local",
	"rule del pref 0",
}

var sharedVoid = sync.OnceValue(func() error { return ip("", void...) })

// addPort makes a namespace whose eth0 leads to the bridge, where its port has the same name.
func addPort(namespace string) error {
	return ip("",
		"netns add "+namespace,
		fmt.Sprintf("link add %[1]s type veth peer name eth0 netns %[1]s", namespace),
		"link set "+namespace+" master br0 up")
}

func removePort(namespace string) error { return ip("", "link del "+namespace, "netns del "+namespace) }

// plugIn gives the node its address.
func (n *Node) plugIn(layout Layout) error {
	if layout == Shared {
		if err := sharedVoid(); err != nil {
			return err
		}
		return ip("", "addr add "+n.Address+"/24 dev br0")
	}
	n.namespace = "node" + n.Address[strings.LastIndex(n.Address, ".")+1:]
	if err := addPort(n.namespace); err != nil {
		return err
	}
	return ip(n.namespace, append([]string{"link set lo up", "addr add " + n.Address + "/24 dev eth0", "link set eth0 up"}, void...)...)
}

func (n *Node) unplug() error {
	if n.namespace == "" {
		return ip("", "addr del "+n.Address+"/24 dev br0")
	}
	return removePort(n.namespace)
}

// partitionRules adds or deletes the rules that lose all packets between a node and the others.
func (c *Cluster) partitionRules(verb string, n *Node) error {
	rule := func(from, to *Node) string {
		return fmt.Sprintf("rule %s pref 10 from %s to %s lookup 9", verb, from.Address, to.Address)
	}
	return Each(c.Others(n), func(other *Node) error {
		if err := ip(n.namespace, rule(n, other)); err != nil {
			return err
		}
		return ip(other.namespace, rule(other, n))
	})
}

func (n *Node) holds(address string) (bool, error) {
	if !n.Running() {
		return false, nil
	}
	ctx := context.Background()
	assigned, err := output(inNamespace(ctx, n.namespace, "ip", "-o", "addr", "show", "to", address))
	if err != nil || assigned == "" {
		return false, err
	}
	listeners, err := output(inNamespace(ctx, n.namespace, "ss", "-Hltnp", "src", address+":2049"))
	return strings.Contains(listeners, fmt.Sprintf("pid=%d,", n.PID())), err
}
