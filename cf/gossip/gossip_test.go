package gossip

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

const secret = "the secret of the tests"

func anyPort(host byte) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, host}), 0)
}

func start(t *testing.T, c Config) *Gossip {
	t.Helper()
	if c.Secret == nil {
		c.Secret = []byte(secret)
	}
	g, err := Start(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { g.Close() })
	return g
}

func cluster(t *testing.T, names ...string) (nodes []*Gossip, addresses []netip.AddrPort) {
	for i, name := range names {
		g := start(t, Config{Name: name, Address: anyPort(byte(1 + i))})
		nodes, addresses = append(nodes, g), append(addresses, g.Address())
	}
	for _, g := range nodes {
		g.SetPeers(addresses)
	}
	await(t, strings.Join(names, ":alive ")+":alive", nodes...)
	return nodes, addresses
}

func view(g *Gossip) string {
	var words []string
	for _, m := range g.Members() {
		words = append(words, fmt.Sprintf("%s:%s%s", m.Name, m.State, m.Tags["note"]))
	}
	return strings.Join(words, " ")
}

func await(t *testing.T, want string, nodes ...*Gossip) {
	t.Helper()
	began := time.Now()
	for _, g := range nodes {
		for view(g) != want {
			if time.Sleep(5 * time.Millisecond); time.Since(began) > 30*time.Second {
				t.Fatalf("%s sees %q, want %q", g.Address(), view(g), want)
			}
		}
	}
	t.Logf("%q after %v", want, time.Since(began).Round(time.Millisecond))
}

func TestFailureRestartAndForgetting(t *testing.T) {
	t.Parallel()
	nodes, addresses := cluster(t, "a", "b", "c")
	a, b := nodes[0], nodes[1]
	a.Forget("b")
	nodes[2].Close()
	await(t, "a:alive b:alive c:failed", a, b)

	c := start(t, Config{Name: "c", Address: addresses[2], Tags: map[string]string{"note": "+new"}})
	c.SetPeers(addresses)
	await(t, "a:alive b:alive c:alive+new", a, b, c)

	c.Leave()
	c.Close()
	await(t, "a:alive b:alive c:left+new", a, b)
	a.Forget("c")
	await(t, "a:alive b:alive", a, b)
}

func TestNodeReturnsAfterLeaving(t *testing.T) {
	t.Parallel()
	nodes, addresses := cluster(t, "a", "b")
	a, b := nodes[0], nodes[1]
	for _, address := range []netip.AddrPort{addresses[1], anyPort(3)} {
		b.Leave()
		b.Close()
		await(t, "a:alive b:left", a)
		b = start(t, Config{Name: "b", Address: address})
		b.SetPeers(addresses[:1])
		await(t, "a:alive b:alive", a, b)
	}
}

func TestKeepsTryingAPeerThatIsNotThere(t *testing.T) {
	t.Parallel()
	a, b := start(t, Config{Name: "a", Address: anyPort(5)}), start(t, Config{Name: "b", Address: anyPort(6)})
	b.Close()
	a.SetPeers([]netip.AddrPort{b.Address()})
	time.Sleep(joinEvery / 2)
	b = start(t, Config{Name: "b", Address: b.Address()})
	await(t, "a:alive b:alive", a, b)
}

func TestTagsSpread(t *testing.T) {
	t.Parallel()
	nodes, _ := cluster(t, "a", "b")
	if err := nodes[0].SetTags(map[string]string{"note": "+x"}); err != nil {
		t.Fatal(err)
	}
	if nodes[0].SetTags(map[string]string{"note": strings.Repeat("x", 600)}) == nil {
		t.Error("tags beyond the bound were taken")
	}
	await(t, "a:alive+x b:alive", nodes...)
	nodes[0].Close()
	nodes[0].Leave()
	if nodes[0].SetTags(nil) == nil {
		t.Error("tags were taken after Close")
	}
}

type lineCount struct{ atomic.Int32 }

func (c *lineCount) Write(line []byte) (int, error) {
	c.Add(1)
	return len(line), nil
}

func TestTwinAndStrangerChangeNothing(t *testing.T) {
	t.Parallel()
	nodes, addresses := cluster(t, "a", "b")
	var warnings lineCount
	twin := start(t, Config{Name: "a", Address: anyPort(3), Log: slog.New(slog.NewTextHandler(&warnings, nil))})
	stranger := start(t, Config{Name: "s", Address: anyPort(4), Secret: []byte("another secret")})
	for _, g := range []*Gossip{twin, stranger} {
		for _, address := range addresses {
			if _, err := g.serf.Memberlist().Join([]string{address.String()}); err == nil {
				t.Errorf("%s joined %s", g.Address(), address)
			}
		}
	}
	await(t, "a:alive", twin)
	await(t, "s:alive", stranger)
	twin.Leave()
	await(t, "a:alive b:alive", nodes...)
	if a := nodes[1].Members()[0]; a.Address != addresses[0] {
		t.Errorf("a is now at %s", a.Address)
	}
	if warnings.Load() != 1 {
		t.Errorf("the twin logged %d lines, want 1", warnings.Load())
	}
}

func TestDialsFromItsOwnAddress(t *testing.T) {
	t.Parallel()
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(anyPort(1)))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	_ = listener.SetDeadline(time.Now().Add(30 * time.Second))
	g := start(t, Config{Name: "a", Address: anyPort(7)})
	g.SetPeers([]netip.AddrPort{listener.Addr().(*net.TCPAddr).AddrPort()})
	conn, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if from := conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr(); from != g.Address().Addr() {
		t.Errorf("it dialled from %s", from)
	}
}

func TestBadConfigurationsHoldNoPort(t *testing.T) {
	t.Parallel()
	registry := prometheus.NewRegistry()
	first := start(t, Config{Name: "a", Address: anyPort(8), Metrics: registry})
	if families, err := registry.Gather(); err != nil || len(families) != 2 {
		t.Errorf("got %d metrics and %v", len(families), err)
	}
	first.Close()
	address, key := first.Address(), []byte(secret)
	for cause, c := range map[string]Config{
		"name":    {Address: address, Secret: key},
		"secret":  {Name: "a", Address: address},
		"address": {Name: "a", Secret: key},
		"tags":    {Name: "a", Address: address, Secret: key, Tags: map[string]string{"note": strings.Repeat("x", 600)}},
	} {
		if _, err := Start(c); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("with bad %s: %v", cause, err)
		}
	}
	start(t, Config{Name: "a", Address: address, Metrics: registry})
}
