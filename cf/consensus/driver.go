package consensus

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// The queue holds one proposal for each blocked caller, and messages within these bounds.
const (
	// maxRound bounds the work of one round, and so the delay of the first.
	maxRound       = 1024
	maxQueued      = 1 << 14
	maxQueuedBytes = 32 << 20
)

// Options describe a Driver.
type Options struct {
	Self      cf.NodeID
	Store     Store
	Network   cf.Network // nil on a node that is alone
	Service   cf.Service
	Scheduler sched.Scheduler
	Log       *slog.Logger
	// Prompt tells followers of each commit at once, and not with the next entry or beat.
	Prompt bool
	// Window bounds the bytes of applied entries that are kept for other copies. Zero is 48 MiB.
	Window int
}

// Driver runs the groups of one node that share a Store.
type Driver struct {
	options Options
	self    cf.NodeID
	sched   sched.Scheduler
	bulk    BulkStore // nil if the store is none
	tasks   *sched.Tasks
	signals sync.Pool

	groups     atomic.Pointer[[]*Group] // in order of id; replaced, never changed
	leaving    atomic.Bool
	roundBegan atomic.Int64 // zero between rounds
	diskStuck  atomic.Int64 // see watchDisk, which owns diskEnded
	diskEnded  uint64
	ticking    atomic.Bool // a tick is in the queue
	elections  atomic.Uint64

	mu          sync.Mutex
	queue       []work
	queuedBytes int
	running     bool // somebody runs a round, or has been told to
	handed      bool // to the driver's own task
	closed      bool
	wantRound   sched.Signal
	wantStop    sched.Signal

	// The rest belongs to whoever runs the round.
	batch   []work
	active  []*Group
	held    []*Group // whose proposals wait for a follower
	updates []Update
	window  window
}

// work is one of a proposal, a message and a function.
type work struct {
	proposal *proposal
	message  *message
	do       func()
}

// NewDriver returns a running driver with no groups.
func NewDriver(options Options) *Driver {
	s := options.Scheduler
	d := &Driver{
		options: options, self: options.Self, sched: s, tasks: sched.NewTasks(s),
		wantRound: s.NewSignal(), wantStop: s.NewSignal(), window: window{limit: cmp.Or(options.Window, defaultWindow)},
	}
	d.bulk, _ = options.Store.(BulkStore)
	d.signals.New = func() any { return s.NewSignal() }
	d.groups.Store(new([]*Group))
	d.tasks.Go(d.runRounds)
	if options.Network != nil {
		options.Network.Receive(options.Service, d.receive)
		d.tasks.Go(d.keepTime)
	}
	return d
}

// Close stops all groups, and the driver's tasks.
func (d *Driver) Close() {
	d.inRound(func() {
		for _, g := range d.all() {
			g.stop(ErrStopped)
		}
	})
	d.tasks.Close(d.wantRound, d.wantStop)
}

// Start runs a copy of a group. When it returns, the copy has applied what it knows
// to be committed, and leads if it is the only voter. A group that fails on the way
// is returned too, and says why in Err.
func (d *Driver) Start(config Config) *Group {
	g := newGroup(d, config)
	d.inRound(func() {
		groups := d.all()
		i, found := slices.BinarySearchFunc(groups, g.id, compareID)
		if found {
			g.stop(fmt.Errorf("group %#x is started already", g.id))
			return
		}
		d.groups.Store(new(slices.Insert(slices.Clone(groups), i, g)))
		g.start(config)
		d.settle()
	})
	return g
}

// Elections returns how many times this node has become a leader.
func (d *Driver) Elections() uint64 { return d.elections.Load() }

func (d *Driver) all() []*Group { return *d.groups.Load() }

func compareID(g *Group, id GroupID) int { return cmp.Compare(g.id, id) }

func (d *Driver) group(id GroupID) *Group {
	groups := d.all()
	if i, found := slices.BinarySearchFunc(groups, id, compareID); found {
		return groups[i]
	}
	return nil
}

func (d *Driver) remove(g *Group) {
	d.groups.Store(new(slices.DeleteFunc(slices.Clone(d.all()), func(other *Group) bool { return other == g })))
}

// inRound runs f with the groups to itself.
func (d *Driver) inRound(f func()) {
	done := d.sched.NewSignal()
	d.submit(work{do: func() { f(); done.Notify() }})
	done.Wait()
}

// submit queues work, and runs the round if nobody else does.
func (d *Driver) submit(w work) {
	if d.enqueue(w) {
		d.runRound()
		if d.hasMore() {
			d.handOn()
		}
	}
}

// post is submit for a caller that must not wait.
func (d *Driver) post(w work) {
	if d.enqueue(w) {
		d.handOn()
	}
}

// enqueue reports whether the next round is now the caller's duty.
func (d *Driver) enqueue(w work) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.queue = append(d.queue, w)
	if w.message != nil {
		d.queuedBytes += w.message.bytes
	}
	idle := !d.running
	d.running = true
	return idle
}

func (d *Driver) hasMore() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.running = len(d.queue) > 0
	return d.running
}

// handOn leaves the caller's duty to the driver's own task.
func (d *Driver) handOn() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		d.sched.Go(d.drain) // latecomers still need their refusal
		return
	}
	d.handed = true
	d.wantRound.Notify()
}

func (d *Driver) runRounds() {
	for closed := false; !closed; {
		d.wantRound.Wait()
		d.mu.Lock()
		handed := d.handed
		closed = d.tasks.Closed()
		d.handed, d.closed = false, closed
		d.mu.Unlock()
		if handed {
			d.drain()
		}
	}
}

func (d *Driver) drain() {
	for more := true; more; more = d.hasMore() {
		d.runRound()
	}
}

// awaitRoom holds a receiver back while the queue is full of data, unless it would wait for ever.
func (d *Driver) awaitRoom(m *message) (queued bool) {
	for !d.tasks.Closed() && (len(m.entries) == 0 || !d.isHung()) {
		d.mu.Lock()
		count, bytes := len(d.queue), d.queuedBytes
		d.mu.Unlock()
		if len(m.entries) == 0 || bytes < maxQueuedBytes {
			return count < maxQueued
		}
		d.sched.Sleep(time.Millisecond)
	}
	return false
}

func (d *Driver) runRound() {
	d.roundBegan.Store(int64(d.sched.Now()))
	defer d.roundBegan.Store(0)
	d.mu.Lock()
	n := min(len(d.queue), maxRound)
	d.batch = append(d.batch[:0], d.queue[:n]...)
	d.queue = slices.Delete(d.queue, 0, n)
	for _, w := range d.batch {
		if w.message != nil {
			d.queuedBytes -= w.message.bytes
		}
	}
	d.mu.Unlock()

	for _, w := range d.batch {
		switch {
		case w.proposal != nil:
			g := w.proposal.group
			g.waiting = append(g.waiting, w.proposal)
			g.activate()
		case w.message != nil:
			w.message.group.receive(w.message)
		default:
			w.do()
		}
	}
	clear(d.batch)
	d.settle()
}

// settle proposes, saves and applies until no group has anything left to do.
func (d *Driver) settle() {
	for {
		for _, g := range d.held {
			g.activate()
		}
		d.held = d.held[:0]
		for _, g := range d.active {
			if g.lag > 0 {
				g.noteProgress()
			}
		}
		busy := d.active[:0]
		d.updates = d.updates[:0]
		for _, g := range d.active {
			if g.active = g.prepare(); g.active {
				busy = append(busy, g)
			}
		}
		if d.active = busy; len(busy) == 0 {
			break
		}
		for _, g := range busy {
			if g.leading {
				g.apply() // its clients need not wait for the flush
			}
		}
		var err error
		if len(d.updates) > 0 {
			if d.options.Network != nil {
				d.sched.Yield()
			}
			err = d.options.Store.Save(d.updates)
		}
		for _, g := range busy {
			g.conclude(err)
		}
		for _, g := range busy {
			g.apply()
			g.tidy()
		}
		clear(d.updates)
	}
	d.evict()
}
