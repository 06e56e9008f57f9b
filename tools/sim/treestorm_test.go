package sim

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/tools/history/tree"
	"github.com/sheafnas/sheaf/vldb"
)

// treeBeat is how often the clients of a tree storm start a burst together.
const treeBeat = 250 * time.Millisecond

// treeStorm is clients that change one small tree, while its directories swell and split.
type treeStorm struct {
	*TreeLoad
	end      time.Duration
	swelling sync.Locker // a restore would take the ballast away
}

func (s *treeStorm) awaitBeat() { s.Outside.Sleep(treeBeat - s.Now()%treeBeat) }

// awaitBurst returns at a moment when operations are under way.
func (s *treeStorm) awaitBurst() {
	s.awaitBeat()
	s.Outside.Sleep(s.Between(0, 30*time.Millisecond))
}

func (s *treeStorm) change(client int) {
	for m := s.mount(0.2); s.Now() < s.end; {
		if s.Must(s.Step(client, m, s.Rand)); s.Chance(0.2) {
			s.awaitBeat()
		}
	}
}

func (s *treeStorm) swell() {
	for m := s.mount(0.2); s.Now() < s.end; s.Outside.Sleep(s.Between(0, time.Second)) {
		s.swelling.Lock()
		s.Must(s.Swell(stormClients, m, s.Rand, 10+s.Rand.IntN(30), func() {
			if s.Chance(0.05) {
				s.awaitBeat()
			}
		}))
		s.swelling.Unlock()
	}
}

// stripe gives new files data on other members. Their inode numbers go on to directories, whose parts take the place of those stripes.
func (s *treeStorm) stripe() {
	for cl, seen := s.mount(0).Client, 0; s.Now() < s.end; s.awaitBurst() {
		ops := s.History()[seen:]
		for seen += len(ops); len(ops) > 0; ops = ops[1:] {
			if ops[0].Kind != tree.Create || ops[0].Outcome != tree.Done {
				continue
			}
			stripe := uint64(1 + s.Rand.IntN(s.Stripes))
			if _, err := cl.Write(fileOf(s.Handle(ops[0].File)), stripe*StripeWidth-4, make([]byte, 8)); !errors.Is(err, cf.ErrStale) {
				s.Must(err)
			}
		}
	}
}

func (s *treeStorm) administer() {
	for m, round := s.mount(0), 0; s.Now() < s.end; round++ {
		s.Outside.Sleep(s.Between(0, time.Second))
		all, choice := s.Volume().Snapshots, s.Rand.IntN(9)
		switch {
		case len(all) == 0 || choice < 6:
			s.awaitBurst()
			s.trySnapshot(m.Client, fmt.Sprint("round", round))
		case choice == 6:
			s.swelling.Lock()
			s.awaitBurst()
			s.tryRestore(all[s.Rand.IntN(len(all))].ID)
			s.swelling.Unlock()
		case choice == 7:
			s.check()
		default:
			s.MustDo(&vldb.DeleteSnapshots{Volume: m.volume, Snapshots: []cf.SnapshotID{all[0].ID}})
		}
	}
}

// check runs `volume check` amid the storm. It may miss members, and may find nothing.
func (s *treeStorm) check() {
	n := s.Nodes[s.Rand.IntN(len(s.Nodes))]
	s.Outside.Go(func() {
		if report, done := s.CheckVolume(n, s.Volume().ID); done && report.Faults > 0 {
			s.Fail("the check at n%d found %q", n.ID, report.Problems)
		}
	})
}

// crash cuts the power of one, two or all nodes at one instant, again and again.
func (s *treeStorm) crash() {
	for ; s.Now() < s.end; s.Outside.Sleep(s.Between(0, 3*time.Second)) {
		s.awaitBurst()
		victims := s.Rand.Perm(len(s.Nodes))[:[]int{1, 2, len(s.Nodes)}[s.Rand.IntN(3)]]
		for _, i := range victims {
			s.blackOut(s.Nodes[i])
		}
		sched.Each(s.Outside, len(victims), func(i int) {
			s.Outside.Sleep(s.Between(0, []time.Duration{300 * time.Millisecond, 3 * time.Second}[s.Rand.IntN(2)]))
			s.Start(s.Nodes[victims[i]])
		})
	}
}

// blackOut is CutPower without delay.
func (c *Cluster) blackOut(n *Node) {
	c.Tell("power cut at n%d", n.ID)
	n.Disk = n.Disk.Reboot(c.Rand)
	c.end(n)
}

// runTreeStorm has crashes for odd seeds, and all the faults of a Storm for even ones.
func runTreeStorm(seed uint64) (ops []tree.Op, err error) {
	w := seeded(seed)
	shapes := []Shape{
		{Nodes: 3, Stripes: 3, Copies: 3}, {Nodes: 3, Stripes: 3, Copies: 1}, {Nodes: 4, Stripes: 4, Copies: 3},
		{Nodes: 5, Stripes: 5, Copies: 1}, {Nodes: 3, Stripes: 2, Copies: 3}, {Nodes: 2, Stripes: 4, Copies: 1},
	}
	shape := shapes[seed/2%uint64(len(shapes))]
	shape.Volumes, shape.VolumeBytes, shape.DiskBytes, shape.LogWindow = 1, 1<<30, []uint64{256 * mib}, []int{256 << 10, 0}[w.Rand.IntN(2)]
	shape.SplitBlocks = []uint64{1, 2, 0}[w.Rand.IntN(3)]
	shape.CoolOff = time.Duration(seed / 4 % 2) // with the least, busy files get tokens too
	w.Tell("%+v", shape)
	err = Play(w, shape, func(c *Cluster) {
		s := &treeStorm{NewTreeLoad(c), c.Now() + stormTime, c.Outside.NewRWLock()}
		c.DB.LostAnswers = 0.05
		roles := []func(){s.swell, s.administer, s.crash, s.stripe}
		if seed%2 == 0 {
			roles[2] = func() { Storm{}.harass(c, s.end) }
		}
		if seed%3 == 0 {
			roles = append(roles, func() { c.switchQuotas(s.end) })
		}
		for client := range stormClients {
			roles = append(roles, func() { s.change(client) })
		}
		sched.Each(c.Outside, len(roles), func(i int) { roles[i]() })
		c.Tell("the storm is over")
		for _, n := range c.Nodes {
			c.Start(n)
		}
		s.audit()
		ops = s.History()
	})
	return ops, err
}

func TestTreeStorms(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+max(*seeds/2, 1); seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			ops, err := runTreeStorm(seed)
			if err != nil {
				t.Fatalf("%v\nreplay it with: go test ./tools/sim -run TreeStorms -v -args -seed=%d -seeds=1 -trace", err, seed)
			}
			t.Log(tree.Summary(ops))
		})
	}
}
