package sim

import (
	"errors"
	"reflect"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// Database stands in for the VLDB's Raft group. It applies the real commands to one map, for
// nodes that reach its leader, and each node that does learns the result after a delay.
type Database struct {
	// MapDelay is the longest that a node in touch takes to learn of a change.
	MapDelay time.Duration
	// LostAnswers is the chance that a command takes effect, and its sender is not told.
	LostAnswers float64

	cluster  *Cluster
	truth    *vldb.Map
	leader   *Node
	watchers watchers
}

const (
	electionTime  = time.Second
	databaseBeat  = 100 * time.Millisecond
	commitTimeout = 3 * time.Second
)

var errNoAnswer = errors.New("the database did not answer, and may have made the change")

type watchers []sched.Signal

func (w *watchers) add(s sched.Signal) (stop func()) {
	*w = append(*w, s)
	return func() { *w = slices.DeleteFunc(*w, func(other sched.Signal) bool { return other == s }) }
}

func (w *watchers) notify() {
	for _, s := range *w {
		s.Notify()
	}
}

// Map returns the newest map, which no node need have yet.
func (d *Database) Map() *vldb.Map { return d.truth }

// Leader returns the node that leads, or last did. It runs the jobs.
func (d *Database) Leader() *Node { return d.leader }

// Elect makes a node the leader. The last one takes a while to notice.
func (d *Database) Elect(n *Node) {
	c, old := d.cluster, d.leader
	c.Tell("n%d leads the database", n.ID)
	d.leader, n.leads = n, true
	if life := old.Life; life != nil {
		life.Process.schedule(c.Between(0, electionTime), func() { life.leads = d.leader == old })
	}
}

// reaches reports whether two nodes run and hear each other.
func (c *Cluster) reaches(a, b *Node) bool {
	return a.Up() && b.Up() && !a.Process.paused && !b.Process.paused && (a == b || !c.Network.severed(a.ID, b.ID))
}

func (d *Database) hasMajority(n *Node) bool {
	votes := 0
	for _, other := range d.cluster.Nodes {
		if d.cluster.reaches(n, other) {
			votes++
		}
	}
	return votes > len(d.cluster.Nodes)/2
}

func (d *Database) inTouch(n *Node) bool {
	return d.cluster.reaches(n, d.leader) && d.leader.leads && d.hasMajority(d.leader)
}

// tend holds elections, and brings the map to nodes that have missed it.
func (d *Database) tend() {
	c := d.cluster
	for led := c.Now(); ; c.Outside.Sleep(databaseBeat) {
		if n := c.Nodes[c.Rand.IntN(len(c.Nodes))]; d.inTouch(d.leader) {
			led = c.Now()
		} else if c.Now()-led > electionTime && d.hasMajority(n) {
			d.Elect(n)
		}
		for _, n := range c.Nodes {
			if d.inTouch(n) {
				n.heard = c.Now()
				d.send(n)
			}
		}
	}
}

func (d *Database) publish(m *vldb.Map) {
	d.truth = m
	d.watchers.notify()
	for _, n := range d.cluster.Nodes {
		d.send(n)
	}
}

func (d *Database) send(n *Node) {
	if n.known == d.truth || n.awaitsMap {
		return
	}
	delay := d.MapDelay
	if n == d.leader {
		delay = 0
	}
	n.awaitsMap = true
	d.cluster.after(d.cluster.Between(0, delay), func() {
		if n.awaitsMap = false; d.inTouch(n) && (!n.Lagging || n == d.leader) {
			n.learn(d.truth)
		}
	})
}

func (n *Node) learn(m *vldb.Map) {
	n.known = m
	n.watchers.notify()
}

// replica is one life's vldb.Database and vod.Replica.
type replica struct {
	*Database
	node *Node
	life *Life
}

func (r replica) Map() *vldb.Map                     { return r.node.known }
func (r replica) Leads() bool                        { return r.life.leads }
func (r replica) InTouch(within time.Duration) bool  { return r.cluster.Now()-r.node.heard <= within }
func (r replica) Watch(s sched.Signal) (stop func()) { return r.life.watchers.add(s) }

func (r replica) Commit(command vldb.Command) (*vldb.Map, error) {
	c, p := r.cluster, r.life.Process
	logged, err := vldb.EncodeCommand(command)
	if err == nil {
		command, err = vldb.DecodeCommand(logged)
	}
	if err != nil {
		return nil, err
	}
	moment := Moment{Node: r.node, Step: reflect.TypeOf(command).Elem().Name()}
	c.pass(moment)
	p.Yield()
	for deadline := p.Now() + commitTimeout; !r.inTouch(r.node); p.Sleep(databaseBeat) {
		if p.Now() > deadline {
			return nil, vldb.ErrNoQuorum
		}
	}
	next, err := r.truth.After(command)
	if c.Tell("n%d commits %s: %v", r.node.ID, logged, err); err != nil {
		r.node.learn(r.truth)
		return nil, err
	}
	r.publish(next)
	moment.After = true
	c.pass(moment)
	if p.Yield(); c.Chance(r.LostAnswers) || !r.inTouch(r.node) {
		p.Sleep(c.Between(0, commitTimeout))
		return nil, errNoAnswer
	}
	r.node.learn(r.truth)
	return next, nil
}
