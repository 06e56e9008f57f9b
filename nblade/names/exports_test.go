package names

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

func ruleFor(clients ...string) (rule vldb.ExportRule) {
	for _, client := range clients {
		if network, err := netip.ParsePrefix(client); err == nil {
			rule.Clients = append(rule.Clients, network)
		} else {
			rule.Hosts = append(rule.Hosts, vldb.HostPattern(client))
		}
	}
	return rule
}

const serverFailure = "SERVFAIL"

// serveDNS returns the resolver that ships, with a server on loopback in place of the machine's. Its records are keyed "TYPE name".
func serveDNS(t *testing.T, records map[string]string) (resolver Resolver, queries *atomic.Int32) {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { socket.Close() })
	queries = new(atomic.Int32)
	go func() {
		for buf := make([]byte, 1500); ; {
			n, from, err := socket.ReadFrom(buf)
			var m dnsmessage.Message
			if err != nil || m.Unpack(buf[:n]) != nil {
				return
			}
			queries.Add(1)
			m.Response, m.Authoritative, m.RecursionAvailable, m.Additionals = true, true, true, nil
			q := m.Questions[0]
			var body dnsmessage.ResourceBody
			switch record := records[strings.TrimPrefix(q.Type.String(), "Type")+" "+q.Name.String()]; {
			case record == "":
			case record == serverFailure:
				m.RCode = dnsmessage.RCodeServerFailure
			case q.Type == dnsmessage.TypePTR:
				body = &dnsmessage.PTRResource{PTR: dnsmessage.MustNewName(record)}
			case q.Type == dnsmessage.TypeA:
				body = &dnsmessage.AResource{A: netip.MustParseAddr(record).As4()}
			default:
				body = &dnsmessage.AAAAResource{AAAA: netip.MustParseAddr(record).As16()}
			}
			if body != nil {
				m.Answers = []dnsmessage.Resource{{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: body}}
			}
			reply, _ := m.Pack()
			_, _ = socket.WriteTo(reply, from)
		}
	}()
	shipped := systemResolver()
	shipped.Dial = func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "udp", socket.LocalAddr().String())
	}
	return shipped, queries
}

func TestRulesByDNS(t *testing.T) {
	resolver, queries := serveDNS(t, map[string]string{
		"A build.test.": "192.0.2.1", "AAAA build.test.": "2001:db8::1",
		"PTR 2.2.0.192.in-addr.arpa.": "WS.East.Lab.test.", "A ws.east.lab.test.": "192.0.2.2",
		"PTR 3.2.0.192.in-addr.arpa.": "ws.east.lab.test.",
		"PTR 4.2.0.192.in-addr.arpa.": "notlab.test.", "A notlab.test.": "192.0.2.4",
		"PTR 5.2.0.192.in-addr.arpa.": serverFailure,
		"PTR 6.2.0.192.in-addr.arpa.": "half.lab.test.", "A half.lab.test.": serverFailure, "AAAA half.lab.test.": "2001:db8::6",
	})
	d := New(Config{Resolver: resolver})
	rules := []vldb.ExportRule{ruleFor("192.0.2.99/32"), ruleFor("gone.test", "build.test"), ruleFor("*.lab.test"), ruleFor("192.0.2.0/24")}
	if _, err := d.ExportFor(rules, netip.MustParseAddr("192.0.2.1"), true); !errors.Is(err, cf.ErrWouldBlock) {
		t.Errorf("before any lookup: %v", err)
	}
	const undecided = -1
	cases := []struct {
		client string
		rule   int
		reason string
	}{
		{"192.0.2.99", 1, "is in 192.0.2.99/32"},
		{"192.0.2.1", 2, "build.test has this address"},
		{"::ffff:192.0.2.1", 2, "build.test has this address"},
		{"2001:db8::1", 2, "build.test has this address"},
		{"192.0.2.2", 3, "ws.east.lab.test, which fits"},
		{"192.0.2.3", 4, "claims the name ws.east.lab.test, which does not lead back"},
		{"192.0.2.4", 4, "there is no host gone.test"},
		{"198.51.100.1", 0, "the address has no name"},
		{"192.0.2.5", undecided, "without the name of 192.0.2.5"},
		{"192.0.2.6", undecided, "without the address of half.lab.test"},
	}
	for _, c := range cases {
		client := netip.MustParseAddr(c.client)
		rule, err := d.ExportFor(rules, client, false)
		if errors.Is(err, ErrDown) != (c.rule == undecided) || (rule != nil) != (c.rule > 0) || rule != nil && rule != &rules[c.rule-1] {
			t.Errorf("%s: got %v, %v, want rule %d", client, rule, err, c.rule)
		}
		if v := d.explain(rules, client); v.Rule != max(c.rule, 0) || v.Undecided != (c.rule == undecided) || !strings.Contains(fmt.Sprint(v.Reasons), c.reason) {
			t.Errorf("%s: got %+v, want %s", client, v, c.reason)
		}
	}
	before, known := queries.Load(), netip.MustParseAddr("192.0.2.2")
	if allocations := testing.AllocsPerRun(100, func() {
		if rule, err := d.ExportFor(rules, known, true); rule != &rules[2] {
			t.Fatalf("got %v, %v", rule, err)
		}
	}); allocations > 0 || queries.Load() != before {
		t.Errorf("a known client costs %v allocations and %d queries", allocations, queries.Load()-before)
	}
}

// zone has the hosts h0.d0.test to h3.d1.test at 10.0.0.0 to 10.0.0.3, and fails for what is down.
type zone struct{ down map[string]bool }

func hostNumber(i int) (string, netip.Addr) {
	return fmt.Sprintf("h%d.d%d.test", i, i/2), netip.AddrFrom4([4]byte{10, 0, 0, byte(i)})
}

func (z zone) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	if z.down[plainName(host)] {
		return nil, &net.DNSError{IsTimeout: true}
	}
	_, addr := hostNumber(int(host[1] - '0'))
	return []netip.Addr{addr}, nil
}

func (z zone) LookupAddr(_ context.Context, addr string) ([]string, error) {
	if z.down[addr] {
		return nil, &net.DNSError{IsTimeout: true}
	}
	name, _ := hostNumber(int(netip.MustParseAddr(addr).As4()[3]))
	return []string{name}, nil
}

func TestAnOutageNeverGivesAClientAnotherRule(t *testing.T) {
	rng, outcomes := rand.New(rand.NewPCG(1, 2)), map[bool]int{}
	for range 500 {
		z, rules, wants := zone{map[string]bool{}}, make([]vldb.ExportRule, 1+rng.IntN(4)), [4]*vldb.ExportRule{}
		for r := range rules {
			var clients []string
			for range 1 + rng.IntN(2) {
				i, kind := rng.IntN(4), rng.IntN(3)
				name, addr := hostNumber(i)
				clients = append(clients, []string{addr.String() + "/32", name, "*" + name[2:]}[kind])
				for j := range wants {
					if wants[j] == nil && (j == i || kind == 2 && j/2 == i/2) {
						wants[j] = &rules[r]
					}
				}
			}
			rules[r] = ruleFor(clients...)
		}
		for i := range 4 {
			name, addr := hostNumber(i)
			z.down[name], z.down[addr.String()] = rng.IntN(4) == 0, rng.IntN(4) == 0
		}
		d, volume := New(Config{Resolver: z}), vldb.Volume{Exports: rules}
		for i, want := range wants {
			_, client := hostNumber(i)
			got, err := d.ExportFor(rules, client, false)
			if outcomes[err == nil]++; err == nil && got != want || err != nil && (got != nil || !errors.Is(err, ErrDown)) {
				t.Fatalf("%s gets %v, %v of %v while %v", client, got, err, rules, z.down)
			}
			if byAddress := volume.ExportFor(client); !slices.Contains([]*vldb.ExportRule{nil, want}, byAddress) {
				t.Fatalf("%s gets %v of %v by its address", client, byAddress, rules)
			}
		}
	}
	if min(outcomes[true], outcomes[false]) < 200 {
		t.Errorf("decided or not: %v", outcomes)
	}
}
