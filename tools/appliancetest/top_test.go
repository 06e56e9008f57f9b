package appliancetest

import (
	"math"
	"slices"
	"strings"
	"testing"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"

	"github.com/sheafnas/sheaf/tools/testbed"
)

func TestTopSumsAllNodesFromAny(t *testing.T) {
	t.Parallel()
	const name, size = "<b>\x1b[2J\n", 1 << 20
	c := startCluster(t, 3, "")
	var clients []*testbed.Client
	for _, n := range c.Nodes {
		client, err := testbed.Mount("vol0", n.Address)
		must(t, err)
		defer client.Close()
		clients = append(clients, client)
	}
	file, err := clients[0].Create(name)
	must(t, err)
	top, err := c.Nodes[1].StartTop("--interval", "200ms", "--volume", "vol0", "--client", testbed.Address(8))
	must(t, err)
	elsewhere, err := c.Nodes[0].StartTop("--interval", "200ms", "--client", testbed.Address(9))
	must(t, err)

	// Each node gets one write of its own size, which is the ratio of its rates.
	for i, client := range clients {
		_, err := client.Write(file, uint64(i*size), make([]byte, (i+1)*1000))
		must(t, err)
	}
	written := map[string]float64{}
	must(t, top.Await(func(f *testbed.TopFrame) bool {
		sum := 0.0
		for _, row := range f.Nodes {
			if sum += row.Written; row.Ops > 0 {
				written[row.Name] = math.Round(row.Written / row.Ops)
			}
		}
		if sum > 0 && (math.Abs(f.Total.Written/sum-1) > 1e-9 || f.Volumes[0].Written != f.Total.Written || f.Clients[0].Name != testbed.Address(8)) {
			t.Errorf("the parts do not make the total: %+v", f)
		}
		return len(written) == len(clients)
	}))
	if written["n1"] != 1000 || written["n2"] != 2000 || written["n3"] != 3000 {
		t.Errorf("the bytes of each node's write: %v", written)
	}

	awaitPath := func(file v3.NfsFh3, wanted func(testbed.TopRow) bool) {
		t.Helper()
		must(t, top.Await(func(f *testbed.TopFrame) bool {
			_, err := clients[2].GetAttr(file)
			return err == nil && slices.ContainsFunc(f.Files, wanted)
		}))
	}
	awaitPath(file, func(row testbed.TopRow) bool { return row.Path == "/"+name && row.Name == `"/<b>\x1b[2J\n"` })
	must(t, c.Nodes[0].Snapshot("then", "vol0"))
	must(t, clients[0].Remove(name))
	old := clients[0].Root
	for _, step := range []string{".snapshot", "then", name} {
		old, err = clients[0].LookupIn(old, step)
		must(t, err)
	}
	awaitPath(old, func(row testbed.TopRow) bool { return row.Path == "/.snapshot/then/"+name })
	if _, err := clients[0].GetAttr(file); err == nil {
		t.Error("a removed file has attributes")
	}
	must(t, top.Await(func(f *testbed.TopFrame) bool { return f.Total.Errors > 0 }))

	must(t, c.Nodes[2].Kill())
	must(t, elsewhere.Await(func(f *testbed.TopFrame) bool {
		if f.Total.Ops > 0 {
			t.Errorf("another client's calls were counted: %+v", f)
		}
		return slices.Equal(f.SilentNodes, []string{"n3"})
	}))
	must(t, top.Stop())

	must(t, c.Nodes[0].Stop())
	if err := elsewhere.Await(func(*testbed.TopFrame) bool { return false }); err == nil || !strings.Contains(err.Error(), "the node is stopping") {
		t.Errorf("when its node stops: %v", err)
	}
}
