package replica

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/transport"
	"github.com/sheafnas/sheaf/vldb"
)

// cluster is copies on loopback. Node i+1 has index i.
type cluster struct {
	t        testing.TB
	networks []*transport.Transport
	copies   []*Replica
	disks    []vfs.FS
}

// newCluster starts the first copy, after any preparations.
func newCluster(t testing.TB, nodes int, prepare ...func(*Replica)) *cluster {
	c, peers := &cluster{t: t}, map[cf.NodeID]netip.AddrPort{}
	for id := range cf.NodeID(nodes) {
		network, err := transport.Listen(transport.Config{Address: netip.MustParseAddrPort("127.0.0.1:0"), Secret: []byte("the secret of this test")})
		must(t, err)
		network.SetIdentity([16]byte{1}, id+1)
		c.disks = append(c.disks, vfs.NewMem())
		c.networks, c.copies, peers[id+1] = append(c.networks, network), append(c.copies, open(t, c.disks[id])), network.Address()
		t.Cleanup(func() { must(t, errors.Join(network.Close(), c.copies[id].Close())) })
	}
	for _, network := range c.networks {
		network.SetPeers(peers)
	}
	must(t, c.copies[0].Found(vldb.Found{Cluster: "lab", ID: [16]byte{1}, Node: "n1"}))
	for _, step := range prepare {
		step(c.copies[0])
	}
	c.start(0)
	return c
}

func (c *cluster) start(i int) {
	must(c.t, c.copies[i].Start(c.networks[i], cf.NewControl(cf.NodeID(i+1), c.networks[i])))
}

func (c *cluster) admit(i int) {
	_, err := c.copies[0].Commit(&vldb.AdmitNode{Name: fmt.Sprint("n", i+1)})
	must(c.t, err)
	_, err = c.copies[0].Commit(&vldb.ConfirmNode{Node: cf.NodeID(i + 1)})
	must(c.t, errors.Join(err, c.copies[i].Join([16]byte{1}, cf.NodeID(i+1))))
	c.start(i)
}

func (c *cluster) awaitPeers(i int, want string) {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		peers := c.copies[i].Status().Peers
		if got := fmt.Sprint(slices.Sorted(slices.Values(peers.Voters)), peers.Learners); got == want {
			return
		} else if time.Now().After(deadline) {
			c.t.Fatalf("the peers are %s, want %s", got, want)
		}
	}
}

func TestCopiesFollowTheNodeListAndAnyOfThemCommits(t *testing.T) {
	c := newCluster(t, 6)
	// A map that a blank copy fetches in several pieces.
	crowd := vldb.ExportRule{Clients: slices.Repeat([]netip.Prefix{netip.MustParsePrefix("2001:db8:1:2:3:4:5:6/128")}, 512), Squash: vldb.SquashAll}
	_, err := c.copies[0].Commit(&vldb.RecordAggregate{Node: 1})
	must(t, err)
	for i := range pieceBytes/(512*27) + 5 {
		add := newVolume(fmt.Sprint("v", i))
		add.Exports = []vldb.ExportRule{crowd}
		_, err := c.copies[0].Commit(add)
		must(t, err)
	}
	for i := range 5 {
		c.admit(i + 1)
	}
	learner := c.copies[5]
	c.awaitPeers(5, "[1 2 3 4 5] [6]")

	m, err := learner.Commit(&vldb.RecordAggregate{Node: 2})
	must(t, err)
	for _, r := range c.copies {
		must(t, r.Sync(t.Context()))
		if all, err := r.machine.store.load(); err != nil || canonical(&all.state) != canonical(m) || len(m.DBlades()) != 2 {
			t.Errorf("node %d has stored another map: %v", r.Identity().Node, err)
		}
	}

	// Rivals pass their own nodes' checks, and the leader refuses all but one.
	outcomes := make(chan error)
	for _, r := range c.copies {
		go func() {
			_, err := r.Commit(newVolume("v"))
			outcomes <- err
		}()
	}
	refused := 0
	for range c.copies {
		if err := <-outcomes; errors.Is(err, vldb.ErrConflict) {
			refused++
		} else {
			must(t, err)
		}
	}
	if refused != 5 || learner.Map().Cluster.LastVolume != m.Cluster.LastVolume+1 {
		t.Errorf("%d were refused, and %d volumes were made", refused, learner.Map().Cluster.LastVolume-m.Cluster.LastVolume)
	}

	// A leader that leaves gives its vote to the learner.
	_, err = learner.Commit(&vldb.RecordAggregate{Node: 2})
	must(t, err)
	_, err = learner.Commit(&vldb.RemoveNode{Node: 1})
	must(t, err)
	c.awaitPeers(5, "[2 3 4 5 6] [1]")
}

// stop leaves a copy open but not started, as after a restart.
func (c *cluster) stop(i int) {
	must(c.t, c.copies[i].Close())
	c.copies[i] = open(c.t, c.disks[i])
}

func TestALeaderThatNeedsACopyWhichIsBehindItsLog(t *testing.T) {
	c := newCluster(t, 3)
	c.admit(1)
	c.admit(2)
	c.awaitPeers(1, "[1 2 3] []")
	c.stop(1)
	_, err := c.copies[2].Commit(&vldb.RenameCluster{Name: "renamed"})
	must(t, err)
	c.stop(0)
	c.stop(2)
	c.start(1)
	c.start(2)
	for try := 1; c.copies[1].Sync(t.Context()) != nil; try++ {
		if try == 10 {
			t.Fatal("two copies of three have no quorum")
		}
	}
	if name := c.copies[1].Map().Cluster.Name; name != "renamed" {
		t.Errorf("the name is %s", name)
	}
}

func TestInsistWaitsOnlyForASilentNodeThatMatters(t *testing.T) {
	c := newCluster(t, 3)
	c.admit(1)
	c.admit(2)
	c.awaitPeers(0, "[1 2 3] []")
	all := func(*vldb.Node) bool { return true }
	m, err := c.copies[0].Commit(&vldb.RenameCluster{Name: "renamed"})
	must(t, err)
	c.copies[0].Insist(time.Hour, all)
	for i, r := range c.copies {
		if got := r.Map().Cluster.Name; got != m.Cluster.Name {
			t.Errorf("copy %d has the name %q", i, got)
		}
	}

	c.networks[2].SetPeers(nil)
	c.networks[0].SetPeers(map[cf.NodeID]netip.AddrPort{1: c.networks[0].Address(), 2: c.networks[1].Address()})
	c.copies[0].Insist(time.Hour, func(n *vldb.Node) bool { return n.ID != 3 })
	const limit = 3 * insistPause
	began := time.Now()
	if c.copies[0].Insist(limit, all); time.Since(began) < limit {
		t.Error("a refused call was taken for a confirmation")
	}
}
