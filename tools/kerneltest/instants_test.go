package kerneltest

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/tools/history"
	"github.com/sheafnas/sheaf/tools/testbed"
)

var instants = flag.Int("instants", 20, "how many snapshots TestClusterSnapshotsAreInstants takes")

var groupedVolumes = []string{"vol0", "vol1"}

// Each call of each chain goes through a random node, and so does each request for a snapshot.
func TestClusterSnapshotsAreInstants(t *testing.T) {
	volume := fmt.Sprintf("size: 20GiB, stripes: 3, copies: 3, stripe_width: %d, exports: [{clients: %s, root_squash: false}]", narrowWidth, testbed.Network)
	s := clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: fmt.Sprintf("[{name: vol0, %s}, {name: vol1, %[1]s}]", volume)})
	nodes, began := s.cluster.Nodes, time.Now()
	clock := func() int64 { return time.Since(began).Microseconds() }

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	writers, ctx := errgroup.WithContext(ctx)
	chains := make([]*history.Chain, 4)
	for i := range chains {
		mounts := s.mountGroup(nodes)
		chains[i] = history.NewChain(i, 1, narrowWidth, clock, mounts[0], mounts[1])
		writers.Go(func() (err error) {
			for err == nil && ctx.Err() == nil {
				err = chains[i].Step()
			}
			return err
		})
	}

	type shot struct {
		name            string
		asked, answered int64
		image           history.Image
	}
	shots, reader := make([]shot, *instants), s.mountGroup(nodes)
	for i := 0; i < len(shots) && ctx.Err() == nil; i++ {
		shot := &shots[i]
		shot.name, shot.asked = fmt.Sprint("s", i), clock()
		s.must(nodes[i%len(nodes)].Snapshot(shot.name, groupedVolumes...))
		shot.answered = clock()
		shot.image = s.lookAt(shot.name, chains, reader)
	}
	stop()
	s.must(writers.Wait())

	changes, distinct := 0, 0
	for _, chain := range chains {
		changes += chain.Changes()
	}
	for i, shot := range shots {
		s.must(history.CheckInstant(chains, shot.image, shot.asked, shot.answered))
		if i == 0 || !slices.Equal(shot.image, shots[i-1].image) {
			distinct++
		}
	}
	t.Logf("%d snapshots, of which %d differ from the one before, among %d changes", len(shots), distinct, changes)
	if distinct < len(shots)/2 {
		t.Error("the writers did too little to show anything")
	}

	// Other copies answer for the members that the node led.
	for _, away := range nodes[:min(len(nodes), 1+len(shots)/100)] {
		mend := s.inflict(testbed.PlannedStop, away)
		reader := s.mountGroup(s.cluster.Others(away))
		for _, shot := range shots {
			if image := s.lookAt(shot.name, chains, reader); !slices.Equal(image, shot.image) {
				t.Fatalf("%s had %v, and without %s has %v", shot.name, shot.image, away.Name, image)
			}
		}
		mend()
	}
	s.must(s.node.Check("vol1"))
}

func (s *scene) mountGroup(nodes []*testbed.Node) (mounts []roamingDir) {
	for _, volume := range groupedVolumes {
		var dir roamingDir
		for _, n := range nodes {
			client, err := testbed.Mount(volume, n.Address)
			s.must(err)
			s.t.Cleanup(client.Close)
			dir.clients, dir.handle = append(dir.clients, client), client.Root
		}
		mounts = append(mounts, dir)
	}
	return mounts
}

func (s *scene) lookAt(snapshot string, chains []*history.Chain, mounts []roamingDir) history.Image {
	var dirs []history.Dir
	for _, dir := range mounts {
		all, err := dir.next().Lookup(".snapshot")
		s.must(err)
		// Another node than the one that answered may learn of it a moment later.
		s.must(testbed.Eventually(func() (err error) {
			for _, client := range dir.clients {
				if dir.handle, err = client.LookupIn(all, snapshot); err != nil {
					break
				}
			}
			return err
		}))
		dirs = append(dirs, dir)
	}
	image, err := history.Look(chains, dirs...)
	s.must(err)
	return image
}

// roamingDir is a history.Dir that sends each call through a random node. Only a root can be changed.
type roamingDir struct {
	clients []*testbed.Client
	handle  v3.NfsFh3
}

func (d roamingDir) next() *testbed.Client        { return d.clients[rand.N(len(d.clients))] }
func (d roamingDir) Remove(name string) error     { return d.next().Remove(name) }
func (d roamingDir) Rename(name, to string) error { return d.next().Rename(name, to) }

func (d roamingDir) Create(name string) (history.File, error) {
	handle, err := d.next().Create(name)
	return roamingFile{d, handle}, err
}

func (d roamingDir) Open(name string) (history.File, error) {
	handle, err := d.next().LookupIn(d.handle, name)
	if errors.Is(err, testbed.StatusError(v3.NFS3ERR_NOENT)) {
		return nil, nil
	}
	return roamingFile{d, handle}, err
}

type roamingFile struct {
	dir    roamingDir
	handle v3.NfsFh3
}

func (f roamingFile) Write(offset uint64, data []byte) error {
	_, err := f.dir.next().Write(f.handle, offset, data)
	return err
}

func (f roamingFile) Truncate(size uint64) error {
	_, err := f.dir.next().Truncate(f.handle, size)
	return err
}

func (f roamingFile) Size() (uint64, error) {
	attr, err := f.dir.next().GetAttr(f.handle)
	return attr.Size, err
}

func (f roamingFile) Read(offset uint64, length int) ([]byte, bool, error) {
	res, err := f.dir.next().Read(f.handle, offset, uint32(length))
	return res.Data, res.Eof, err
}
