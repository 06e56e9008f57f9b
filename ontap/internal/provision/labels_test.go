package provision

import (
	"fmt"
	"log/slog"
	"net/netip"
	"testing"

	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/vldb"
)

func TestLabelsInTheFileAndCommands(t *testing.T) {
	n := new(node)
	c := newCluster(n, n, slog.New(slog.DiscardHandler))
	row := func(network string) []vldb.Host {
		return []vldb.Host{{Network: netip.MustParsePrefix(network), Label: mac.Lowest}}
	}
	start := func(labels *bool, hosts []vldb.Host, want string) {
		t.Helper()
		if err := c.Start(t.Context(), 1, &File{Volumes: []Volume{{Name: "a", Labels: labels}}, Hosts: hosts}); err != nil {
			t.Fatal(err)
		}
		exported, _ := Export(n.m, 1)
		if got := fmt.Sprint(exported.Volumes[0].Labels != nil, " ", exported.Hosts); got != want {
			t.Errorf("the cluster has %s, want %s", got, want)
		}
	}
	start(new(true), row("10.0.0.0/8"), "true [{10.0.0.0/8 s0/i0 false}]")
	start(nil, nil, "true [{10.0.0.0/8 s0/i0 false}]")
	start(new(false), row("11.0.0.0/8"), "false [{11.0.0.0/8 s0/i0 false}]")
	start(nil, []vldb.Host{}, "false []")
	for _, command := range []vldb.Command{&vldb.SetLabels{Volume: 1, On: true}, &vldb.EditHosts{Put: row("12.0.0.0/8")}} {
		if _, err := c.DB.Commit(command); err != nil {
			t.Fatal(err)
		}
	}
	start(new(false), row("13.0.0.0/8"), "true [{12.0.0.0/8 s0/i0 false}]")
}
