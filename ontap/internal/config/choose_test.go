package config

import (
	"strings"
	"testing"
)

func TestANodeFindsItselfByItsAddress(t *testing.T) {
	for _, test := range []struct{ first, second, want, cause string }{
		{first: "203.0.113.1", second: "203.0.113.2", cause: "has an address of this machine"},
		{first: "127.0.0.1", second: "127.0.0.2", cause: "say with --node"},
		{first: "203.0.113.1", second: "127.0.0.2", want: "b"},
	} {
		c := &Config{Nodes: []Node{{Name: "a"}, {Name: "b"}}}
		for i, address := range []string{test.first, test.second} {
			if err := addAddresses(&c.Nodes[i].Addresses, address); err != nil {
				t.Fatal(err)
			}
		}
		if err := c.Choose(""); c.Node.Name != test.want || err != nil && !strings.Contains(err.Error(), test.cause) {
			t.Errorf("%+v: got %q, %v", test, c.Node.Name, err)
		}
	}
}
