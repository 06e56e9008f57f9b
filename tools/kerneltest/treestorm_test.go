package kerneltest

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/tools/history/tree"
	"github.com/sheafnas/sheaf/tools/testbed"
)

var (
	stormSeed   = flag.Uint64("seed", 1, "what picks the operations and the victims of TestClusterTreeStorm")
	stormRounds = flag.Int("rounds", 1, "how often it kills one, two and all nodes. Above 1 it runs with one copy too")
)

// splittingNames is more ballast than a directory takes before it splits.
const splittingNames = 900

// treeStorm is clients in user space that change one small tree through all nodes.
type treeStorm struct {
	*scene
	*tree.Recorder
	clock   func() int64
	done    [4]atomic.Int64 // operations of each client
	running *errgroup.Group
	ctx     context.Context
}

func TestClusterTreeStorm(t *testing.T) {
	t.Parallel()
	for _, copies := range []int{3, 1}[:min(*stormRounds, 2)] {
		t.Run(fmt.Sprint("copies=", copies), func(t *testing.T) {
			volume := vol0("1GiB", "stripes: 3", fmt.Sprint("copies: ", copies))
			stormTree(clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: volume}))
		})
	}
}

func stormTree(on *scene) {
	began := time.Now()
	s := &treeStorm{scene: on, clock: func() int64 { return int64(time.Since(began)) }}
	live := s.treeMount()
	emptyBytes, emptyFiles, err := live.Used()
	s.must(err)
	s.Recorder = tree.NewRecorder(live.Root(), s.clock)

	finish, random := s.begin(), rand.New(rand.NewPCG(*stormSeed, 0))
	images, handovers := map[string]*tree.Image{}, 0.0
	for round := range 3 * *stormRounds {
		s.progress(40)
		name := fmt.Sprint("s", round)
		images[name] = s.snapshot(name, pick(random, s.cluster.Nodes), live)
		s.check() // among the clients
		var victims []*testbed.Node
		for _, i := range random.Perm(len(s.cluster.Nodes))[:1+round%3] {
			victims = append(victims, s.cluster.Nodes[i])
		}
		handovers += s.sumOn(handoversMetric, victims...)
		s.must(testbed.Each(victims, (*testbed.Node).Kill))
		s.start()
	}
	s.progress(40)
	moved := finish()
	if handovers += s.total(handoversMetric); handovers == 0 || s.total(spansMetric) == 0 {
		s.t.Errorf("no operation spanned members, or no directory split: %v handovers", handovers)
	}

	asked := s.clock()
	image, err := tree.Walk(live)
	s.must(err)
	s.Note(tree.Op{Call: asked, Return: s.clock(), Kind: tree.Snapshot, Image: image, Outcome: tree.Done})
	if s.t.Logf("%s; %d were sent again through another node", tree.Summary(s.History()), moved); moved == 0 {
		s.t.Error("no call went through another node")
	}
	s.must(tree.Check(s.History(), 2*time.Minute))
	for name, image := range images {
		if now := s.walkSnapshot(name, live); !now.Equal(image) {
			s.t.Errorf("%s had\n%v\nand has\n%v", name, image, now)
		}
	}
	s.check()

	s.must(tree.Clear(live, live.Root()))
	s.must(testbed.Eventually(func() error {
		bytes, files, err := live.Used()
		const rootParts = 2 * 512 // which stay if it has split
		if err == nil && (bytes > emptyBytes+rootParts || files != emptyFiles) {
			return fmt.Errorf("the empty volume has %d bytes and %d inodes, and had %d and %d at first", bytes, files, emptyBytes, emptyFiles)
		}
		return err
	}))
}

func (s *treeStorm) treeMount() testbed.TreeMount {
	client := s.client(s.addresses()...)
	client.Timeout = 500 * time.Millisecond
	return testbed.TreeMount{Client: client, Top: client.Root}
}

// begin starts the clients, and one that makes directories split. What it returns
// ends them, and counts the calls that were answered by another node than the first.
func (s *treeStorm) begin() (finish func() (moved int)) {
	ctx, stop := context.WithCancel(s.t.Context())
	s.running, s.ctx = errgroup.WithContext(ctx)
	mounts := make([]testbed.TreeMount, len(s.done)+1)
	for i := range mounts {
		mounts[i] = s.treeMount()
		random := rand.New(rand.NewPCG(*stormSeed, uint64(i+1)))
		s.running.Go(func() (err error) {
			for err == nil && s.ctx.Err() == nil {
				if i == len(s.done) {
					err = s.Swell(i, mounts[i], random, splittingNames, nothing)
					continue
				}
				err = s.Step(i, mounts[i], random)
				s.done[i].Add(1)
				time.Sleep(time.Duration(random.IntN(10)) * time.Millisecond) // keeps the history short enough to check
			}
			return err
		})
	}
	return func() (moved int) {
		stop()
		s.must(s.running.Wait())
		for _, m := range mounts {
			moved += m.Moved
		}
		return moved
	}
}

// progress waits until each client has done a number of operations.
func (s *treeStorm) progress(count int64) {
	var goals [len(s.done)]int64
	for i := range goals {
		goals[i] = s.done[i].Load() + count
	}
	for i, goal := range goals {
		for s.done[i].Load() < goal {
			if time.Sleep(10 * time.Millisecond); s.ctx.Err() != nil {
				s.t.Fatal(s.running.Wait())
			}
		}
	}
}

func (s *treeStorm) snapshot(name string, through *testbed.Node, live testbed.TreeMount) *tree.Image {
	op := tree.Op{Call: s.clock(), Kind: tree.Snapshot, Outcome: tree.Done}
	s.must(through.Snapshot(name, "vol0"))
	op.Return = s.clock()
	op.Image = s.walkSnapshot(name, live)
	s.Note(op)
	return op.Image
}

func (s *treeStorm) walkSnapshot(name string, m testbed.TreeMount) *tree.Image {
	all, err := m.Lookup(".snapshot")
	s.must(err)
	for _, address := range s.addresses() { // each node learns of it in its own time
		client := s.client(address)
		s.must(testbed.Eventually(func() (err error) {
			m.Top, err = client.LookupIn(all, name)
			return err
		}))
	}
	image, err := tree.Walk(m)
	s.must(err)
	return image
}
