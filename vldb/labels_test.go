package vldb

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/sheafnas/sheaf/cf/mac"
)

func host(network, label string) Host {
	l, _ := mac.Parse(label)
	return Host{Network: netip.MustParsePrefix(network), Label: l}
}

func TestTheNarrowestNetworkLabelsAHost(t *testing.T) {
	m := new(Map)
	edit := EditHosts{Put: []Host{host("10.1.0.0/16", "s9"), host("10.0.0.0/8", "s1"), host("10.1.2.3/32", "s3"), host("2001:db8::/32", "s4"), host("2001:db8::1/128", "s5"), host("10.1.0.0/16", "s2")}}
	if err := edit.apply(m); err != nil {
		t.Fatal(err)
	}
	for client, want := range map[string]string{
		"10.9.9.9": "s1", "10.1.2.4": "s2", "10.1.2.3": "s3", "::ffff:10.1.2.3": "s3", "2001:db8::2": "s4", "2001:db8::1%eth0": "s5", "11.0.0.1": "", "a01:203::": "",
	} {
		got := ""
		if h := m.HostFor(netip.MustParseAddr(client)); h != nil {
			got = h.Label.Sensitivity()
		}
		if got != want {
			t.Errorf("%s has the label %q, want %q", client, got, want)
		}
	}
}

func TestBadEditsOfTheHostTable(t *testing.T) {
	var crowd []Host
	for i := range MaxHosts + 1 {
		crowd = append(crowd, Host{Network: netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), 32), Label: mac.Lowest})
	}
	for name, c := range map[string]struct {
		edit EditHosts
		want error
	}{
		"no label":               {EditHosts{Put: []Host{host("10.0.0.0/8", "")}}, ErrInvalid},
		"not masked":             {EditHosts{Put: []Host{host("10.0.0.1/8", "s0")}}, ErrInvalid},
		"absent":                 {EditHosts{Remove: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}, ErrNotFound},
		"too many":               {EditHosts{Put: crowd}, ErrConflict},
		"a file after a command": {EditHosts{Author: Author{FromFile: true}}, ErrCommanded},
	} {
		if err := c.edit.apply(&Map{Cluster: Cluster{HostsCommanded: true}}); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
}
