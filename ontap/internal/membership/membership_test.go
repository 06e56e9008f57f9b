package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/replica"
)

var quiet = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestNamesAreKeptUnlessTheyAreDefaults(t *testing.T) {
	m, err := new(vldb.Map).After(&vldb.Found{Cluster: "sheaf", ID: [16]byte{1}, Node: "n1"})
	must(t, err)
	for _, start := range []struct{ cluster, node, other, want string }{
		{"", "", "", "sheaf n1"},
		{"lab", "", "", "lab n1"},
		{"", "n2", "n1", `belongs to node "n1", not to "n2"`},
		{"", "alpha", "", "lab alpha"},
		{"lab", "beta", "", `belongs to node "alpha", not to "beta"`},
		{"sheaf", "", "", `belongs to cluster "lab", not to "sheaf"`},
	} {
		commands, err := renames(m, m.Nodes[0], &Config{Cluster: start.cluster, Self: Listed{Name: start.node}, File: []Listed{{Name: start.other}}})
		for i := 0; i < len(commands) && err == nil; i++ {
			m, err = m.After(commands[i])
		}
		if got := fmt.Sprintln(m.Cluster.Name, m.Nodes[0].Name, err); !strings.Contains(got, start.want) {
			t.Errorf("got %s, want %s", got, start.want)
		}
	}
}

// file lists nodes on loopback addresses that no other test has.
func file(nodes byte) (listed []Listed) {
	a, b := byte(1+rand.N(250)), byte(100+rand.N(150))
	for i := range nodes {
		addresses := []netip.Addr{netip.AddrFrom4([4]byte{127, a, b, i + 1})}
		listed = append(listed, Listed{fmt.Sprint("n", i+1), vldb.Profile{Addresses: addresses, FabricPort: 9421, GossipPort: 9422, Level: 1}})
	}
	return listed
}

// node is a process without blades.
type node struct {
	*Membership
	started chan error
	stop    func()
}

func start(t *testing.T, disk vfs.FS, self Listed, file []Listed) *node {
	db, err := replica.Open(replica.Config{Dir: "vldb", FS: disk, Log: quiet})
	must(t, err)
	n := &node{started: make(chan error, 1)}
	if n.Membership, err = Open(Config{Self: self, File: file, Secret: []byte("the secret of this test"), DB: db, Log: quiet}); err != nil {
		n.started <- errors.Join(err, db.Close())
		return n
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	var tasks sync.WaitGroup
	tasks.Go(func() {
		err := n.Establish(ctx)
		if err == nil {
			err = db.Start(n.Network(), cf.NewControl(db.Identity().Node, n.Network()))
			tasks.Go(func() { _ = n.FollowMap(ctx) })
		}
		if err == nil {
			for err = replica.ErrNoQuorum; errors.Is(err, cf.ErrUnavailable) && ctx.Err() == nil; {
				if err = db.Sync(ctx); err == nil {
					err = cmp.Or(n.Record(), n.Confirm())
				}
			}
		}
		n.started <- err
	})
	n.stop = sync.OnceFunc(func() {
		cancel()
		tasks.Wait()
		must(t, errors.Join(n.Close(), db.Close()))
	})
	t.Cleanup(n.stop)
	return n
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

func TestFilesThatDisagreeOnTheFounderFoundNothing(t *testing.T) {
	listed := file(2)
	for _, n := range []*node{start(t, vfs.NewMem(), listed[0], listed), start(t, vfs.NewMem(), listed[1], []Listed{listed[1], listed[0]})} {
		eventually(t, "the reason", func() bool { return strings.Contains(n.Waiting(), "another first node") })
	}
}

func TestAStrangerThatStartedFirstStopsWhenTheClusterComes(t *testing.T) {
	listed, foreign, own := file(2), vfs.NewMem(), vfs.NewMem()
	stranger := start(t, foreign, listed[1], listed[1:])
	must(t, <-stranger.started)
	stranger.stop()
	first := start(t, own, listed[0], listed[:1])
	must(t, <-first.started)
	_, err := first.db.Commit(&vldb.AddNode{Name: "n2", Profile: listed[1].Profile})
	must(t, err)
	first.stop()

	stranger = start(t, foreign, listed[1], listed)
	must(t, <-stranger.started)
	must(t, <-start(t, own, listed[0], listed).started)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := stranger.WatchQuorum(ctx); err == nil || !strings.Contains(err.Error(), "another cluster than that of n1") {
		t.Errorf("got %v", err)
	}
}

func TestAnAdmissionThatWasNotHeardIsGivenAgain(t *testing.T) {
	listed, disk := file(2), vfs.NewMem()
	first := start(t, vfs.NewMem(), listed[0], listed[:1])
	must(t, <-first.started)
	db, err := replica.Open(replica.Config{Dir: "vldb", FS: disk, Log: quiet})
	must(t, err)
	_, err = first.db.Commit(&vldb.AdmitNode{Name: "n2", Token: db.Identity().Token, Profile: listed[1].Profile})
	must(t, errors.Join(err, db.Close()))
	second := start(t, disk, listed[1], listed)
	if err := <-second.started; err != nil || second.db.Identity().Node != 2 {
		t.Errorf("it has id %d: %v", second.db.Identity().Node, err)
	}
}

func TestARollingUpgradeToAMadeUpLevelAtNewAddresses(t *testing.T) {
	const madeUp = vldb.ThisLevel + 6
	old, upgraded, disks := file(2), file(3), []vfs.FS{vfs.NewMem(), vfs.NewMem()}
	nodes := []*node{start(t, disks[0], old[0], old), start(t, disks[1], old[1], old)}
	must(t, errors.Join(<-nodes[0].started, <-nodes[1].started))
	eventually(t, "two voters", func() bool { return len(nodes[1].db.Status().Peers.Voters) == 2 })
	for i := range nodes {
		if nodes[i].db.Map().Has(madeUp) {
			t.Fatalf("the level rose after %d upgrades", i)
		}
		nodes[i].stop()
		upgraded[i].Profile.Level = madeUp
		nodes[i] = start(t, disks[i], upgraded[i], upgraded[:2])
		must(t, <-nodes[i].started)
	}
	if !nodes[1].db.Map().Has(madeUp) {
		t.Fatal("the level did not rise")
	}
	late := <-start(t, vfs.NewMem(), upgraded[2], upgraded).started
	nodes[1].stop()
	for _, err := range []error{late, <-start(t, disks[1], old[1], old).started} {
		if err == nil || !strings.Contains(err.Error(), "uses the features of level 7: upgrade the node") {
			t.Errorf("a node of the old release got %v", err)
		}
	}
}
