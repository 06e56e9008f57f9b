package sim

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/traffic"
	"github.com/sheafnas/sheaf/dblade"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/nblade/cache"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
	"github.com/sheafnas/sheaf/vod"
)

// StripeWidth is that of every simulated volume.
const StripeWidth = 64 << 10

// Shape describes a cluster.
type Shape struct {
	Nodes, Volumes, Stripes, Copies int
	VolumeBytes                     uint64
	DiskBytes                       []uint64      // of each node; the last goes for the rest
	LogWindow                       int           // see dblade.Config
	MaxTokens                       int64         // likewise
	CoolOff                         time.Duration // likewise
	SplitBlocks                     uint64        // likewise
}

// Cluster is nodes that each have a D-blade and a VOD, and route as an N-blade does.
type Cluster struct {
	*World
	Shape
	Network *Network
	DB      *Database
	Nodes   []*Node
	// Outside is the process of scripts and clients. No fault touches it.
	Outside *Process
	// RetransmitAfter is when a client tries another node. Its earlier attempts go on.
	RetransmitAfter time.Duration
	// AtMoment, unless nil, runs before and after each step of a job, which waits for it.
	AtMoment func(Moment)
	// AtSpan is the same for the calls of spans and of coordinators.
	AtSpan func(SpanMoment)
	// TamperWithMarks, unless nil, answers a Mark in place of the D-blade.
	TamperWithMarks func(cf.Blade, cf.Mark) (cf.Marked, error)
	CacheHits       uint64 // of the lives that have ended
	// TamperWithRecalls, unless nil, answers a recall in place of a node's cache.
	TamperWithRecalls func(*Node, cf.Statement) (cf.Receipt, error)
}

// Node is a machine. What it runs is nil while it is down.
type Node struct {
	ID   cf.NodeID
	Disk *faulty.Disk
	*Life
	// Lagging keeps new maps from the node, unless it leads the database or commits to it.
	Lagging bool

	known     *vldb.Map
	awaitsMap bool
	heard     time.Duration // from the database's leader
	// restore undoes the rot that no start has met yet.
	restore []func(*faulty.Disk)
}

// Life is what a node runs, from a start to a crash.
type Life struct {
	Process *Process
	Blade   dblade.Simulated
	Router  *route.Router
	Metrics *prometheus.Registry
	Traffic *traffic.Meter
	DB      vldb.Database
	VOD     *vod.Daemon
	Holders *holders.Table
	Cache   *cache.Cache // under Router

	disk     *faulty.Disk
	started  bool
	leads    bool // the database, as far as it knows
	watchers watchers
}

// Map implements vldb.Source.
func (n *Node) Map() *vldb.Map { return n.known }

// Up reports whether the node has started and has power.
func (n *Node) Up() bool { return n.Life != nil && n.started && !n.Disk.Off() }

// Play builds a cluster, runs a script once its volumes serve, and returns the first failure.
func Play(w *World, shape Shape, script func(*Cluster)) error {
	c := &Cluster{World: w, Shape: shape, Network: NewNetwork(w), Outside: w.NewProcess("outside")}
	c.DB = &Database{MapDelay: time.Second, cluster: c, truth: firstMap(shape)}
	c.RetransmitAfter = 1500 * time.Millisecond
	defer func() {
		c.Outside.Kill()
		for _, n := range c.Nodes {
			c.end(n)
		}
	}()
	return w.Run(c.Outside, 5*time.Minute, func() {
		for i := range shape.Nodes {
			bytes := shape.DiskBytes[min(i, len(shape.DiskBytes)-1)]
			c.Nodes = append(c.Nodes, &Node{ID: cf.NodeID(i + 1), Disk: faulty.New(0, bytes/cf.BlockSize), known: c.DB.truth})
			c.boot(c.Nodes[i], true)
		}
		c.DB.leader, c.Nodes[0].leads = c.Nodes[0], true
		c.Outside.Go(c.DB.tend)
		c.AwaitHealth()
		for _, v := range c.DB.truth.Volumes {
			c.edit(v.ID, func(v *vldb.Volume) { v.State = vldb.Online })
		}
		for _, n := range c.Nodes {
			n.learn(c.DB.truth)
		}
		script(c)
	})
}

func firstMap(shape Shape) *vldb.Map {
	m := &vldb.Map{Cluster: vldb.Cluster{Name: "sim", ID: [16]byte{1}, LastVolume: cf.VolumeID(shape.Volumes), LastNode: cf.NodeID(shape.Nodes)}}
	for i := range shape.Nodes {
		m.Nodes = append(m.Nodes, &vldb.Node{ID: cf.NodeID(i + 1), Name: fmt.Sprint("n", i+1), Aggregate: new(vldb.Aggregate)})
	}
	for i := range shape.Volumes {
		v := &vldb.Volume{ID: cf.VolumeID(i + 1), Name: fmt.Sprint("vol", i), State: vldb.Creating, Size: shape.VolumeBytes, Root: vldb.RootDir{Mode: 0o777}}
		var all []int
		for stripe := range shape.Stripes {
			member := vldb.Member{ID: cf.MemberOf(v.ID, uint32(stripe))}
			for n := range shape.Copies {
				member.Copies = append(member.Copies, cf.NodeID((i+stripe+n)%shape.Nodes+1))
			}
			v.Members, all = append(v.Members, member), append(all, stripe)
		}
		v.Rules, v.Allotments = []vldb.StripingRule{{Width: StripeWidth, Members: all}}, []vldb.Allotment{{Members: all}}
		m.Volumes = append(m.Volumes, v)
	}
	return m
}

// Volume returns the first volume, as the VLDB has it.
func (c *Cluster) Volume() *vldb.Volume { return c.DB.truth.Volumes[0] }

// Node returns the node with an id.
func (c *Cluster) Node(id cf.NodeID) *Node { return c.Nodes[id-1] }

// edit makes the next map without a command.
func (c *Cluster) edit(id cf.VolumeID, change func(*vldb.Volume)) {
	m, v := *c.DB.truth, *c.DB.truth.Volume(id)
	m.Volumes, v.Members = slices.Clone(m.Volumes), slices.Clone(v.Members)
	change(&v)
	m.Volumes[slices.Index(m.Volumes, m.Volume(id))] = &v
	c.DB.publish(&m)
}

// Start starts a node that is down.
func (c *Cluster) Start(n *Node) {
	if n.Life == nil {
		c.Tell("start n%d", n.ID)
		c.boot(n, false)
	}
}

func (c *Cluster) boot(n *Node, format bool) {
	p, disk := c.NewProcess(fmt.Sprint("n", n.ID)), n.Disk
	end := traffic.NewMeter(c.Network.Attach(n.ID, p, disk.Off))
	fabric := cf.NewSwitch(n.ID, end, cf.NewControl(n.ID, end))
	life := &Life{Process: p, Metrics: prometheus.NewRegistry(), disk: disk}
	n.Life, life.Traffic = life, end
	life.Metrics.MustRegister(end)
	c.startCache(n, fabric)
	p.Go(func() {
		const shortLog = 512 // wraps, and forces consistency points, all the time
		config := dblade.Config{
			Node: n.ID, Create: format, CacheBytes: 8 << 20, LogWindow: c.LogWindow, SplitBlocks: c.SplitBlocks,
			Tokens: fabric, MaxTokens: c.MaxTokens, CoolOff: c.CoolOff,
			Volumes: n, Network: end, Fabric: fabric, Holders: fabric, Scheduler: p, Metrics: life.Metrics, Log: slog.New(&logger{World: c.World, node: n.ID}),
		}
		blade, err := dblade.Simulate(config, disk, shortLog)
		// Rot can hit a small write inside a carried record. Those have no second
		// copy, and the remedy is to restore the block.
		if err != nil && strings.Contains(err.Error(), "carried log records") && len(n.restore) > 0 {
			for _, undo := range n.restore {
				undo(disk)
			}
			blade, err = dblade.Simulate(config, disk, shortLog)
		}
		n.restore = nil
		if err != nil {
			if !disk.Off() {
				c.Fail("n%d cannot start: %w", n.ID, err)
			}
			return
		}
		life.Blade, life.started = blade, true
		fabric.Attach(watched{blade.Blade, c, n})
		fabric.AttachGrantor(blade)
		c.startVOD(n, fabric, config.Log)
		c.startHolders(n, fabric, config.Log)
		for err == nil {
			p.Sleep(c.Between(0, 4*time.Second))
			err = blade.Sweep()
		}
		if blade.Status().Fault == nil {
			c.Fail("n%d: %w", n.ID, err)
		}
	})
}

func (c *Cluster) end(n *Node) {
	if n.Life == nil {
		return
	}
	if n.Process.Kill(); n.started {
		n.Blade.Discard()
	}
	c.CacheHits += n.Cache.Hits()
	n.Cache.Discard()
	n.Life = nil
}

// Kill ends a node's process. What it has not flushed can still be lost later.
func (c *Cluster) Kill(n *Node) {
	if n.Life != nil {
		c.Tell("kill n%d", n.ID)
		n.Disk = n.Disk.Reopen()
		c.end(n)
	}
}

// CutPower ends a node, in the middle of a write if one comes soon.
func (c *Cluster) CutPower(n *Node) {
	n.Disk.CutPowerAfter(c.Rand.IntN(8))
	c.Outside.Sleep(c.Between(0, 50*time.Millisecond))
	c.Tell("power cut at n%d", n.ID)
	n.Disk = n.Disk.Reboot(c.Rand)
	c.end(n)
}

// On runs f on a node, and reports whether it returned in time and the node still had power.
func (c *Cluster) On(n *Node, patience time.Duration, f func(*Life)) bool {
	life, done := n.Life, c.Outside.NewSignal()
	if !n.Up() {
		return false
	}
	life.Process.Go(func() {
		if f(life); !life.disk.Off() {
			done.Notify()
		}
	})
	return done.WaitFor(patience)
}

// Stop ends a node in good order.
func (c *Cluster) Stop(n *Node) {
	c.Tell("stop n%d", n.ID)
	c.On(n, 3*time.Second, func(l *Life) { l.Cache.Resign(); l.Blade.Resign(time.Second) })
	c.Kill(n)
}

// Leader returns the node that takes itself for a member's leader, and what it knows.
func (c *Cluster) Leader(id cf.MemberID) (leader *Node, status cf.CopyStatus) {
	for _, n := range c.Nodes {
		if !n.Up() || n.Process.paused {
			continue
		}
		if s, _ := n.Blade.InspectMember(context.Background(), id); s.Leader == n.ID && s.Applied >= status.Applied {
			leader, status = n, s
		}
	}
	return leader, status
}

// Move starts to move a copy of a member of the first volume to a node that has none.
func (c *Cluster) Move(member int, from, to cf.NodeID) {
	c.Tell("move member %d from n%d to n%d", member, from, to)
	c.edit(c.Volume().ID, func(v *vldb.Volume) { v.Members[member].Move = &vldb.Move{From: from, To: to} })
	c.Outside.Go(func() {
		m := c.Volume().Members[member]
		for _, s := c.Leader(m.ID); !sameNodes(s.Voters, m.Wanted()); _, s = c.Leader(m.ID) {
			c.Outside.Sleep(100 * time.Millisecond)
		}
		c.Tell("member %d has moved", member)
		c.edit(c.Volume().ID, func(v *vldb.Volume) { v.Members[member] = vldb.Member{ID: m.ID, Copies: m.Wanted()} })
	})
}

func sameNodes(a, b []cf.NodeID) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

// Ailment returns why the cluster is not as the map wants it, or "".
func (c *Cluster) Ailment() string {
	held := 0
	for _, n := range c.Nodes {
		if !n.Up() {
			return fmt.Sprintf("n%d is down", n.ID)
		}
		held += len(n.Blade.Status().Members)
	}
	for _, v := range c.DB.truth.Volumes {
		for _, m := range v.Members {
			held -= len(m.Copies)
			if _, s := c.Leader(m.ID); m.Move != nil || s.Leader != m.Copies[0] || !sameNodes(s.Current, m.Copies) {
				return fmt.Sprintf("member %#x should be on %v, and its leader has %+v", m.ID, m.Wanted(), s)
			}
		}
	}
	if held != 0 {
		return fmt.Sprintf("the nodes hold %d copies too many", held)
	}
	return ""
}

// Await waits until trouble returns "", and fails the run if that takes too long.
func (c *Cluster) Await(limit time.Duration, trouble func() string) {
	for deadline := c.Now() + limit; ; c.Outside.Sleep(20 * time.Millisecond) {
		if why := trouble(); why == "" {
			return
		} else if c.Now() > deadline {
			c.Fail("after %v: %s", limit, why)
		}
	}
}

// AwaitHealth waits until every copy is current and every member has the leader that it should.
func (c *Cluster) AwaitHealth() { c.Await(time.Minute, c.Ailment) }
