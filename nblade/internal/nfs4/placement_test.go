package nfs4

import (
	"net/netip"
	"strings"
	"testing"
)

func TestCounterpart(t *testing.T) {
	list := func(text string) (all []netip.Addr) {
		for word := range strings.FieldsSeq(text) {
			all = append(all, netip.MustParseAddr(word))
		}
		return all
	}
	for _, c := range []struct{ mounted, ours, theirs, want string }{
		{"10.0.1.1", "10.0.0.1 10.0.1.1", "10.0.0.2 10.0.1.2", "10.0.1.2"},
		{"10.0.1.1", "10.0.0.1 10.0.1.1", "10.0.0.2", "invalid IP"}, // it is only on the nodes' own network
		{"2001:db8::1", "10.0.0.1 2001:db8::1", "10.0.0.2 2001:db8::2", "2001:db8::2"},
		{"2001:db8::1", "10.0.0.1 2001:db8::1", "10.0.0.2", "invalid IP"},
		{"10.0.0.1", "10.0.0.1", "127.0.0.1", "invalid IP"},
		{"127.0.0.1", "10.0.0.1 127.0.0.1", "10.0.0.2 127.0.0.1", "invalid IP"},
		{"127.0.0.1", "127.0.0.1", "127.0.0.2", "127.0.0.2"},
	} {
		if got := counterpart(netip.MustParseAddr(c.mounted), list(c.ours), list(c.theirs)); got.String() != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
