package sim

import (
	"errors"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history"
	"github.com/sheafnas/sheaf/vldb"
)

// roaming is a history.Dir that sends each request through another node.
type roaming struct{ client *Client }

func (r roaming) next() *Client {
	r.client.node = r.client.cluster.Rand.IntN(len(r.client.cluster.Nodes))
	return r.client
}

func (r roaming) Remove(name string) error     { return r.next().Remove(name) }
func (r roaming) Rename(name, to string) error { return r.next().Rename(name, to) }

func (r roaming) Create(name string) (history.File, error) {
	id, err := r.next().Create(name)
	return roamingFile{r, id}, err
}

func (r roaming) Open(name string) (history.File, error) {
	id, err := r.next().Lookup(name)
	if errors.Is(err, cf.ErrNotFound) {
		return nil, nil
	}
	return roamingFile{r, id}, err
}

type roamingFile struct {
	roaming
	id cf.FileID
}

func (f roamingFile) Write(offset uint64, data []byte) error {
	_, err := f.next().Write(f.id, offset, data)
	return err
}

func (f roamingFile) Truncate(size uint64) error {
	_, err := f.next().Truncate(f.id, size)
	return err
}

func (f roamingFile) Size() (uint64, error) {
	attr, err := f.next().GetAttr(f.id)
	return attr.Size, err
}

func (f roamingFile) Read(offset uint64, length int) ([]byte, bool, error) {
	data, res, err := f.next().Read(f.id, offset, length)
	return data, res.EOF, err
}

// crowd is clients that work in the background.
type crowd struct {
	cluster *Cluster
	working int
	stopped bool
	// pause, unless nil, comes between a client's steps.
	pause func()
}

func (c *crowd) add(step func()) {
	c.working++
	c.cluster.Outside.Go(func() {
		for !c.stopped {
			if step(); c.pause != nil {
				c.pause()
			}
		}
		c.working--
	})
}

func (c *crowd) stop() {
	for c.stopped = true; c.working > 0; {
		c.cluster.Outside.Sleep(10 * time.Millisecond)
	}
}

// group is chains of dependent writes over volumes 1 and 2, and snapshots of both.
type group struct {
	*Cluster
	reader *Client
	mounts []*Client // of the chains
	chains []*history.Chain
	shots  []*shot
}

type shot struct {
	id              cf.SnapshotID
	asked, answered time.Duration
	image           history.Image
}

func newGroup(writers *crowd, chains int, avoid *Node) *group {
	c := writers.cluster
	g := &group{Cluster: c, reader: c.NewClient(chains + 10)}
	for i := range chains {
		cl := c.NewClient(i + 10)
		cl.Avoid = avoid
		first, second := cl.In(1, 0), cl.In(2, 0)
		chain := history.NewChain(i, c.Rand.Uint64(), StripeWidth, func() int64 { return int64(c.Now()) }, roaming{first}, roaming{second})
		g.mounts, g.chains = append(g.mounts, first, second), append(g.chains, chain)
		writers.add(func() { c.Must(chain.Step()) })
	}
	return g
}

// snapshot fails the run unless it exists in both volumes or, with an error, in neither.
func (g *group) snapshot(name string) error {
	asked := g.Now()
	j, err := g.Do(&vldb.CreateSnapshot{Volumes: []cf.VolumeID{1, 2}, Name: name})
	for _, v := range g.DB.Map().Volumes {
		if exists := v.SnapshotNamed(name) != nil; exists != (err == nil) {
			g.Fail("snapshot %s ended with %v, and exists in %s: %t", name, err, v.Name, exists)
		}
	}
	if err == nil {
		g.shots = append(g.shots, &shot{id: j.Attempt, asked: asked, answered: g.Now()})
	}
	return err
}

// read fails the run if the snapshot has changed since it was last read.
func (g *group) read(s *shot) {
	image, err := history.Look(g.chains, roaming{g.reader.In(1, s.id)}, roaming{g.reader.In(2, s.id)})
	if g.Must(err); s.image != nil && !slices.Equal(image, s.image) {
		g.Fail("snapshot %d had %v, and now has %v", s.id, s.image, image)
	}
	s.image = image
}

// check wants the writers stopped.
func (g *group) check() {
	for _, s := range g.shots {
		if s.image == nil {
			g.read(s)
		}
		g.Must(history.CheckInstant(g.chains, s.image, int64(s.asked), int64(s.answered)))
	}
}

// readEveryCopy reads snapshots with each node in turn as the leader of all members.
func (g *group) readEveryCopy(shots []*shot) {
	for _, n := range g.Nodes {
		for _, v := range g.DB.Map().Volumes {
			g.edit(v.ID, func(v *vldb.Volume) {
				for i, m := range v.Members {
					at := slices.Index(m.Copies, n.ID)
					v.Members[i].Copies = slices.Concat(m.Copies[at:], m.Copies[:at])
				}
			})
		}
		g.AwaitHealth()
		for _, s := range shots {
			g.read(s)
		}
	}
}
