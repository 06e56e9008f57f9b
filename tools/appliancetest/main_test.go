package appliancetest

import (
	"cmp"
	"encoding/json"
	"os"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

var (
	bed         *testbed.Bed
	unavailable error // why bed is nil
)

func TestMain(m *testing.M) {
	if unavailable = testbed.Available(); unavailable != nil {
		os.Exit(m.Run())
	}
	os.Exit(testbed.Run(func(b *testbed.Bed) int {
		bed = b
		return m.Run()
	}))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// need skips a test whose programs are missing.
func need(t *testing.T, programs testbed.Needs) {
	t.Helper()
	if err := cmp.Or(unavailable, testbed.Available(programs)); err != nil {
		t.Skip(err)
	}
}

const openVolume = `[{name: vol0, size: 1GiB, mode: "0777", exports: [{clients: ` + testbed.Network + `, root_squash: false}]}]`

// startCluster returns healthy nodes with vol0, and with some more lines in their file.
func startCluster(t *testing.T, nodes int, settings string) *testbed.Cluster {
	t.Helper()
	return startClusterWith(t, nodes, testbed.ClusterSpec{Settings: settings})
}

// startClusterWith is startCluster for the rest of a spec.
func startClusterWith(t *testing.T, nodes int, spec testbed.ClusterSpec) *testbed.Cluster {
	t.Helper()
	need(t, nil)
	spec.Layout, spec.Volumes = testbed.Shared, openVolume
	for range nodes {
		spec.Nodes = append(spec.Nodes, "cache: 32MiB")
	}
	return launch(t, spec)
}

// launch starts a cluster, which is removed at the end of the test.
func launch(t *testing.T, spec testbed.ClusterSpec) *testbed.Cluster {
	t.Helper()
	c, err := bed.NewCluster(spec)
	must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(c.Logs())
		}
		must(t, c.Remove())
	})
	must(t, c.Start())
	return c
}

// ask returns the result of a command that has to succeed.
func ask[T any](t *testing.T, n *testbed.Node, args ...string) (result T) {
	t.Helper()
	printed, err := n.Sheaf(append(args, "--json")...)
	must(t, err)
	must(t, json.Unmarshal([]byte(printed), &result))
	return result
}
