package node

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/vldb"
)

func TestNamesAreKeptUnlessTheyAreDefaults(t *testing.T) {
	m := new(vldb.Map)
	for _, start := range []struct{ cluster, node, want string }{
		{"", "", "sheaf n1"},
		{"lab", "", "lab n1"},
		{"", "alpha", "lab alpha"},
		{"lab", "beta", `belongs to node "alpha", not to "beta"`},
		{"sheaf", "", `belongs to cluster "lab", not to "sheaf"`},
	} {
		commands, err := identify(m, start.cluster, start.node)
		for i := 0; i < len(commands) && err == nil; i++ {
			m, err = m.After(commands[i])
		}
		if got := fmt.Sprintln(m.Cluster.Name, m.Nodes[0].Name, err); !strings.Contains(got, start.want) {
			t.Errorf("got %s, want %s", got, start.want)
		}
	}
}

func TestReachableAddressesComeFirst(t *testing.T) {
	for given, want := range map[string]string{
		"127.0.0.1 fd00::1 192.0.2.1": "[fd00::1 192.0.2.1 127.0.0.1]",
		"::1 192.0.2.1 0.0.0.0":       "[0.0.0.0 ::1]",
	} {
		var addresses []netip.Addr
		for word := range strings.FieldsSeq(given) {
			addresses = append(addresses, netip.MustParseAddr(word))
		}
		if got := fmt.Sprint(toBind(addresses)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
