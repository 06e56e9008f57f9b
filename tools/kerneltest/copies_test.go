package kerneltest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const block, mib = 4096, 1 << 20

// client mounts vol0 in user space.
func (s *scene) client(servers ...string) *testbed.Client {
	s.t.Helper()
	c, err := testbed.Mount("vol0", servers...)
	s.must(err)
	s.t.Cleanup(c.Close)
	return c
}

func (s *scene) metric(n *testbed.Node, name string) float64 {
	s.t.Helper()
	value, err := n.Metric(name)
	s.must(err)
	return value
}

// knownFile is a file of random bytes, and what it has to hold.
type knownFile struct {
	s      *scene
	handle v3.NfsFh3
	random *rand.ChaCha8
	want   []byte
}

func (s *scene) createKnown(c *testbed.Client, name string, size int) *knownFile {
	s.t.Helper()
	handle, err := c.Create(name)
	s.must(err)
	var seed [32]byte
	copy(seed[:], name)
	f := &knownFile{s: s, handle: handle, random: rand.NewChaCha8(seed), want: make([]byte, size)}
	for at := 0; at < size; at += mib {
		s.must(f.rewrite(c, at, mib))
	}
	return f
}

func (f *knownFile) rewrite(c *testbed.Client, at, length int) error {
	_, _ = f.random.Read(f.want[at : at+length]) // never fails
	_, err := c.Write(f.handle, uint64(at), f.want[at:at+length])
	return err
}

func (f *knownFile) verify(c *testbed.Client) {
	f.s.t.Helper()
	for at := 0; at < len(f.want); at += mib {
		got, err := c.Read(f.handle, uint64(at), mib)
		f.s.must(err)
		if !bytes.Equal(got.Data, f.want[at:at+mib]) {
			f.s.t.Fatalf("MiB %d of the file is wrong", at/mib)
		}
	}
}

// With one copy, each node's aggregate holds one member.
func TestClusterSpreadsALargeFileEvenly(t *testing.T) {
	const size, share = 48 * mib, 16 * mib
	s := clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: vol0("20GiB", "stripes: 3", "copies: 1")})
	used := func(n *testbed.Node) float64 { return s.metric(n, "sheaf_aggregate_used_bytes") }
	before := map[*testbed.Node]float64{}
	for _, n := range s.cluster.Nodes {
		before[n] = used(n)
	}
	grownBy := func(least, most float64) {
		t.Helper()
		for _, n := range s.cluster.Nodes {
			s.must(testbed.Eventually(func() error {
				if grown := used(n) - before[n]; grown < least || grown > most {
					return fmt.Errorf("%s has grown by %.0f bytes, want %.0f to %.0f", n.Name, grown, least, most)
				}
				return nil
			}))
			t.Logf("%s has grown by %.2f MiB", n.Name, (used(n)-before[n])/mib)
		}
	}

	c := s.client(s.host)
	s.createKnown(c, "large", size).verify(s.client(s.other))
	grownBy(share, share+mib/2)
	s.must(c.Remove("large"))
	grownBy(-mib/2, mib/2)
}

func TestClusterCopyCatchesUpByDifference(t *testing.T) {
	// Either way the others no longer have the log that the copy missed.
	ways := map[string]func(*scene, *testbed.Client){
		"the others restart": func(s *scene, _ *testbed.Client) {
			others := s.cluster.Nodes[:2]
			s.must(testbed.Each(others, (*testbed.Node).Stop))
			s.must(testbed.Each(others, func(n *testbed.Node) error { _, err := n.Start(); return err }))
		},
	}
	if *matrix {
		ways["the log moves on"] = func(s *scene, c *testbed.Client) {
			s.createKnown(c, "passing", 3*64*mib)
			s.must(c.Remove("passing"))
		}
	}
	t.Parallel()
	for name, loseLog := range ways {
		t.Run(name, func(t *testing.T) { catchUp(t, sized(100, 500)*mib, loseLog) })
	}
}

func catchUp(t *testing.T, size int, loseLog func(*scene, *testbed.Client)) {
	s := clustered(t, testbed.ClusterSpec{Layout: testbed.Apart, Volumes: striped})
	c, absent := s.client(s.host), s.cluster.Nodes[2]
	large, busy := s.createKnown(c, "large", size), s.createKnown(c, "busy", 3*mib)
	s.must(s.cluster.AwaitHealthy())

	mend := s.inflict(testbed.PlannedStop, absent)
	missed := size / 100
	for _, n := range rand.New(rand.NewPCG(1, 0)).Perm(size / block)[:missed/block] {
		s.must(large.rewrite(c, n*block, block))
	}
	loseLog(s, c)

	// A client keeps writing one block of each member.
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var writer errgroup.Group
	writer.Go(func() (err error) {
		for n := 0; err == nil && ctx.Err() == nil; n++ {
			err = busy.rewrite(c, n%3*mib, block)
			time.Sleep(5 * time.Millisecond)
		}
		return err
	})
	mend()
	stop()
	s.must(writer.Wait())

	received := int(s.metric(absent, "sheaf_catch_up_received_bytes_total"))
	t.Logf("the copies missed %d of %d bytes, and received %d", missed, size, received)
	if received < missed || received > missed*3/2 {
		t.Errorf("want from %d to %d", missed, missed*3/2)
	}

	// What the node received has to be right, since clients depend on it now.
	mend = s.inflict(testbed.PlannedStop, s.node)
	returned := s.client(absent.Address)
	large.verify(returned)
	busy.verify(returned)
	mend()
}

func TestClusterRepairsFlippedBits(t *testing.T) {
	const repaired = "sheaf_blocks_repaired_total"
	s := clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: striped})
	c, damaged := s.client(s.host), s.cluster.Nodes[1]
	file := s.createKnown(c, "file", 3*mib)
	s.must(s.cluster.AwaitHealthy())

	// One block of each member: the node reads only those of the member that it leads.
	mend := s.inflict(testbed.PlannedStop, damaged)
	s.flipBits(damaged, file.want[5*block:][:block], file.want[mib+6*block:][:block], file.want[2*mib+7*block:][:block])
	mend()
	s.must(testbed.Eventually(func() error {
		if s.metric(damaged, "sheaf_members_led") == 0 { // what another leader answers would stay in the N-blade's cache
			return errors.New("the node does not lead its member again")
		}
		if file.verify(c); s.metric(damaged, repaired) == 0 {
			return fmt.Errorf("reading has not raised %s", repaired)
		}
		return nil
	}))

	// A check comes upon the others.
	s.must(testbed.Eventually(func() error { return s.node.Check("vol0") }))
	if got := s.metric(damaged, repaired); got != 3 {
		t.Errorf("%s is %g, want 3", repaired, got)
	}
	file.verify(c)
}

// flipBits damages the blocks of a stopped node's aggregate that have some contents.
func (s *scene) flipBits(n *testbed.Node, contents ...[]byte) {
	s.t.Helper()
	aggregate, err := os.OpenFile(filepath.Join(n.Dir, "data", "aggregate"), os.O_RDWR, 0)
	s.must(err)
	defer aggregate.Close()
	got := make([]byte, block)
	for at := int64(0); len(contents) > 0; at += block {
		if _, err := aggregate.ReadAt(got, at); err != nil {
			s.t.Fatalf("%d blocks are not in the aggregate: %v", len(contents), err)
		}
		if i := slices.IndexFunc(contents, func(want []byte) bool { return bytes.Equal(got, want) }); i >= 0 {
			contents = slices.Delete(contents, i, i+1)
			_, err := aggregate.WriteAt([]byte{got[100] ^ 4}, at+100)
			s.must(err)
		}
	}
	s.must(aggregate.Sync())
}
