package sim

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/tools/history"
	"github.com/sheafnas/sheaf/vldb"
)

// Storm is one seeded run of clients under faults. The seed also picks the cluster's shape.
type Storm struct {
	Seed  uint64
	Trace io.Writer
	// BreakLeases makes every fault a pause in which the node's clock stands still,
	// which a lease cannot survive. It shows that the check can fail.
	BreakLeases bool
	// BreakRecalls has the caches give receipts for recalls that they do not obey, to the same end.
	BreakRecalls bool
	// Hits, unless nil, receives the number of answers that came from the N-blades' caches.
	Hits *uint64
}

const (
	stormTime    = 20 * time.Second
	stormClients = 4
)

// Run returns the run's digest, and what went wrong.
func (s Storm) Run() (uint64, error) {
	w := NewWorld(s.Seed)
	w.Trace = s.Trace
	shapes := []Shape{
		{Nodes: 3, Stripes: 3, Copies: 3}, {Nodes: 3, Stripes: 3, Copies: 3}, {Nodes: 4, Stripes: 3, Copies: 3},
		{Nodes: 4, Stripes: 2, Copies: 3}, {Nodes: 3, Stripes: 3, Copies: 1}, {Nodes: 5, Stripes: 2, Copies: 5}, {Nodes: 3, Stripes: 1, Copies: 3},
	}
	shape := shapes[w.Rand.IntN(len(shapes))]
	shape.Volumes, shape.DiskBytes = 1, []uint64{256 << 20}
	shape.VolumeBytes, shape.LogWindow = []uint64{32 << 20, 1 << 30}[w.Rand.IntN(2)], []int{256 << 10, 2 << 20, 0}[w.Rand.IntN(3)]
	shape.MaxTokens, shape.CoolOff = []int64{0, 0, 4}[w.Rand.IntN(3)], []time.Duration{0, 1, 1, 10 * time.Millisecond}[w.Rand.IntN(4)]
	w.Tell("%+v", shape)
	var load *Workload
	err := Play(w, shape, func(c *Cluster) {
		last := c.NewClient(stormClients + 1)
		empty, err := last.Usage()
		c.Must(err)
		load = NewWorkload(c)
		c.DB.LostAnswers = 0.05
		if s.BreakRecalls {
			c.TamperWithRecalls = forgeReceipt
		}
		s.rage(load)
		s.audit(load, last, empty)
		c.DeleteEverything()
	})
	if s.Hits != nil && load != nil {
		*s.Hits = load.CacheHits
	}
	if err == nil {
		err = history.Check(load.History, time.Minute)
	}
	return w.Digest(), err
}

// rage runs the clients and the faults, and returns when all are over.
func (s Storm) rage(w *Workload) {
	end := w.Now() + stormTime
	churning := w.Outside.NewRWLock() // a restore would take its file away
	sched.Each(w.Outside, stormClients+5, func(i int) {
		switch i {
		case stormClients + 4:
			if s.Seed%3 == 0 {
				w.switchQuotas(end)
			}
			return
		case stormClients + 3:
			w.Watch(i, end)
			return
		case stormClients + 1:
			s.harass(w.Cluster, end)
			return
		case stormClients + 2:
			s.administer(w, churning, end)
			return
		}
		for cl, round := w.NewClient(i), 0; w.Now() < end; round++ {
			if i == stormClients {
				churning.RLock()
				w.Churn(cl, fmt.Sprint("churn", round))
				churning.RUnlock()
				w.Outside.Sleep(w.Between(0, time.Second))
				continue
			}
			if w.Chance(0.3) {
				cl.Prefer(w.Nodes[w.Rand.IntN(len(w.Nodes))])
			}
			w.Step(i, cl)
			// The clients rest until the same moments, so that their requests overlap.
			const beat = 250 * time.Millisecond
			if w.Chance(0.25) {
				w.Outside.Sleep(beat - w.Now()%beat)
			}
		}
	})
}

// administer takes, deletes, clones and restores snapshots. A job may fail, and must then have done nothing.
func (s Storm) administer(w *Workload, churning sync.Locker, end time.Duration) {
	cl := w.NewClient(stormClients + 2)
	for round := 0; w.Now() < end && !s.BreakLeases; round++ {
		w.Outside.Sleep(w.Between(0, time.Second))
		all, name, choice := w.Volume().Snapshots, fmt.Sprint("round", round), w.Rand.IntN(8)
		if len(all) == 0 || choice < 3 {
			w.TrySnapshot(cl, name)
			continue
		}
		switch id := all[w.Rand.IntN(len(all))].ID; {
		case choice < 5:
			churning.Lock()
			w.TryRestore(id)
			churning.Unlock()
		case choice < 7:
			w.MustDo(&vldb.DeleteSnapshots{Volume: w.Volume().ID, Snapshots: []cf.SnapshotID{id}})
		default:
			if clone := w.TryClone(cl, id, name); clone != nil {
				if w.Churn(clone, name); w.Chance(0.5) {
					w.DeleteVolume(clone.volume)
				}
			}
		}
	}
}

func (s Storm) harass(c *Cluster, end time.Duration) {
	// Only one disk rots, so that every block has a sound copy.
	rotting := c.Nodes[c.Rand.IntN(len(c.Nodes))]
	atOnce := 2
	if s.BreakLeases {
		atOnce = 1 // or there would seldom be a majority to go on
	}
	sched.Each(c.Outside, atOnce, func(int) {
		for c.Outside.Sleep(c.Between(0, 3*time.Second)); c.Now() < end; c.Outside.Sleep(c.Between(0, 3*time.Second)) {
			s.fault(c, c.Nodes[c.Rand.IntN(len(c.Nodes))], rotting)
		}
	})
}

// fault does one harm, lets it last, and undoes it.
func (s Storm) fault(c *Cluster, n, rotting *Node) {
	linger := func() { c.Outside.Sleep(c.Between(0, 4*time.Second)) }
	switch choice := c.Rand.IntN(12); {
	case !n.Up() || n.Process.paused:
	case choice == 0 || s.BreakLeases:
		c.Tell("pause n%d", n.ID)
		resume := n.Process.Pause(s.BreakLeases)
		if linger(); s.BreakLeases {
			c.Outside.Sleep(2 * time.Second)
		}
		c.Tell("resume n%d", n.ID)
		if resume(); s.BreakLeases || c.Chance(0.5) { // so that nobody tells it what it has missed
			c.partition(n, false)
			c.Outside.Sleep(time.Second)
			c.Network.Heal()
		}
	case choice <= 3:
		[]func(*Node){c.Kill, c.CutPower, c.Stop}[choice-1](n)
		linger()
		c.Start(n)
	case choice == 4:
		sched.Each(c.Outside, len(c.Nodes), func(i int) { c.CutPower(c.Nodes[i]) })
		for _, n := range c.Nodes {
			c.Outside.Sleep(c.Between(0, 500*time.Millisecond))
			c.Start(n)
		}
	case choice <= 6:
		c.partition(n, choice == 6)
		linger()
		c.Tell("the network heals")
		c.Network.Heal()
	case choice == 7:
		c.Tell("the network is bad")
		c.Network.Loss, c.Network.Repeat, c.Network.Delay = c.Rand.Float64()/10, c.Rand.Float64()/5, c.Rand.Float64()/10
		linger()
		c.Network.Loss, c.Network.Repeat, c.Network.Delay = 0, 0, 0
	case choice == 8:
		n.Process.StepWall(c.Between(-time.Hour, time.Hour))
		c.moveSomething(rotting)
	case choice == 9:
		c.moveSomething(rotting)
	case c.Copies == 1:
	case choice == 10:
		c.Tell("a flush fails at n%d", n.ID)
		n.Disk.FailNextFlush()
		linger()
		c.CutPower(n)
		c.Start(n)
	default:
		c.rot(rotting)
	}
}

func (c *Cluster) partition(n *Node, ragged bool) {
	c.Tell("partition n%d, ragged: %t", n.ID, ragged)
	for _, other := range c.Nodes {
		if !ragged || c.Chance(0.5) {
			c.Network.Cut(n.ID, other.ID)
		}
		if !ragged || c.Chance(0.5) {
			c.Network.Cut(other.ID, n.ID)
		}
	}
}

func (c *Cluster) moveSomething(avoid *Node) {
	i, to := c.Rand.IntN(c.Stripes), c.Nodes[c.Rand.IntN(len(c.Nodes))]
	if m := c.Volume().Members[i]; m.Move == nil && !c.DB.truth.BeingCloned(c.Volume().ID) && !slices.Contains(m.Copies, to.ID) && to != avoid {
		c.Move(i, m.Copies[c.Rand.IntN(len(m.Copies))], to.ID)
	}
}

// rot flips a bit in some blocks of file data, and restarts the node so that it reads them.
func (c *Cluster) rot(n *Node) {
	var err error
	if !c.On(n, time.Second, func(l *Life) { err = l.Blade.Sweep() }) || err != nil {
		return
	}
	c.Tell("blocks rot at n%d", n.ID)
	c.Kill(n)
	for _, at := range slices.Sorted(slices.Values(n.Disk.Find(isFileData))) {
		if c.Chance(0.1) {
			bit := c.Rand.IntN(8 * cf.BlockSize)
			n.Disk.FlipBit(at, bit)
			n.restore = append(n.restore, func(d *faulty.Disk) { d.FlipBit(at, bit) })
		}
	}
	c.Start(n)
}

// isFileData matches whole blocks of a pattern.
func isFileData(block []byte) bool {
	first := binary.LittleEndian.Uint64(block)
	return first&^0xffffffff == valueMark && first == binary.LittleEndian.Uint64(block[len(block)-8:])
}

// relay asks any majority to serve: also one that has just restarted, and needs a copy that is behind.
func (s Storm) relay(w *Workload, cl *Client) {
	order := w.Rand.Perm(len(w.Nodes))
	behind, lost := w.Nodes[order[0]], w.Nodes[order[1]]
	w.AwaitHealth()
	w.Kill(behind)
	for range 20 {
		w.Step(stormClients+1, cl)
	}
	for _, n := range w.Nodes {
		if w.Kill(n); n != lost {
			w.Start(n)
		}
	}
	w.ReadAll(stormClients+1, cl)
	w.Start(lost)
}

// audit reads everything from every copy's node in turn, and then sees all space come back.
func (s Storm) audit(w *Workload, cl *Client, empty cf.Usage) {
	w.Tell("the storm is over")
	for _, n := range w.Nodes {
		w.Start(n)
	}
	if w.Copies > 1 {
		s.relay(w, cl)
	}
	w.AwaitHealth()
	w.ReadAll(stormClients+1, cl)
	for _, n := range w.Nodes {
		if w.Copies > 1 {
			w.Stop(n)
			w.ReadAll(stormClients+1, cl)
			w.RereadSnapshots(cl)
			w.Start(n)
			w.AwaitHealth()
		}
	}
	w.RereadSnapshots(cl)
	w.AwaitImages()
	w.CheckCopies()
	w.RemoveAll(cl)
	w.dropQuotas()
	w.Await(time.Minute, func() string {
		if usage, err := cl.Usage(); err != nil || usage.Used != empty.Used {
			return fmt.Sprintf("the empty volume uses %d bytes, and used %d at first (%v)", usage.Used, empty.Used, err)
		}
		return ""
	})
}
