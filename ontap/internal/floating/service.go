package floating

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// maxInbox bounds the messages that wait for the machine. More are lost.
	maxInbox = 8 * cf.MaxNodes
	// saveEvery is the least time between two writes of the file.
	saveEvery = time.Second
	// awaitFor bounds Await.
	awaitFor = 3 * time.Second
)

// Config describes a node. Every node runs the service, because any may lead the VLDB.
type Config struct {
	Self cf.NodeID
	DB   vldb.Database
	// Leader returns who this node takes for the VLDB's leader, or zero. leased says
	// that it is this node, under its lease and with a current map. It must not block.
	Leader  func() (node cf.NodeID, leased bool)
	Network cf.Network    // nil on a node that is alone
	NBlade  *nblade.Blade // nil on a node that has none
	// File keeps the list of connections over a restart.
	File    string
	Sched   sched.Scheduler
	Log     *slog.Logger
	Metrics prometheus.Registerer // nil exports none
}

// Service runs the protocol on one node.
type Service struct {
	config  Config
	metrics *metrics
	kernel  *kernel // nil without an N-blade
	machine *machine
	tasks   *sched.Tasks
	view    atomic.Pointer[view]

	wake, left sched.Signal
	arrivals   atomic.Bool
	stopping   atomic.Bool
	saving     atomic.Bool

	// Only run uses these.
	saved   uint64 // the book's edition in the file
	savedAt sched.Instant

	mu    sync.Mutex
	inbox []func(now sched.Instant)
}

// Start returns at once. The node takes addresses when the VLDB has a leader.
func Start(config Config) (*Service, error) {
	s := &Service{config: config, tasks: sched.NewTasks(config.Sched), wake: config.Sched.NewSignal(), left: config.Sched.NewSignal()}
	s.metrics = newMetrics(s)
	var h host
	if config.NBlade != nil {
		s.kernel = newKernel(config.NBlade, s.noteArrival, s.metrics.tickles, config.Log)
		h = s.kernel
	}
	s.machine = newMachine(config.Self, int64(config.Sched.Jitter(math.MaxInt64)), link{s}, h, config.Log)
	remembered, err := loadConnections(config.File)
	if err != nil {
		config.Log.Warn("cannot read the list of connections, so clients may take a minute to come back", "file", config.File, "error", err)
	}
	now := config.Sched.Now()
	s.machine.book.recall(now, remembered)
	s.saved = s.machine.book.edition
	s.view.Store(s.machine.view(now))
	if config.Metrics != nil {
		if err := config.Metrics.Register(s.metrics); err != nil {
			return nil, fmt.Errorf("register the metrics of floating addresses: %w", err)
		}
	}
	if config.Network != nil {
		config.Network.Receive(cf.ServiceAddresses, s.receive)
	}
	s.tasks.Go(s.run)
	return s, nil
}

// Status describes every floating address, without I/O.
func (s *Service) Status() []Status {
	var list []Status
	v, now := s.view.Load(), s.config.Sched.Now()
	for _, address := range s.config.DB.Map().Addresses {
		list = append(list, v.status(now, address))
	}
	return list
}

// Await waits a few seconds at most for every address to be served, and reports whether they are.
func (s *Service) Await(ctx context.Context) bool {
	deadline := s.config.Sched.Now() + awaitFor
	for slices.ContainsFunc(s.Status(), func(status Status) bool { return !status.Served }) {
		if ctx.Err() != nil || s.config.Sched.Now() >= deadline {
			return false
		}
		s.config.Sched.Sleep(retryEvery / 2)
	}
	return true
}

// Close hands the node's addresses over, which needs the VLDB, the network and the N-blade still running.
func (s *Service) Close() error {
	if s.stopping.Swap(true) {
		return nil
	}
	s.wake.Notify()
	s.left.Wait()
	s.tasks.Close()
	if s.machine.book.edition != s.saved {
		s.save(s.machine.book.all())
	}
	if s.config.Metrics != nil {
		s.config.Metrics.Unregister(s.metrics)
	}
	if s.kernel == nil {
		return nil
	}
	return s.kernel.close()
}

// run is the only task that touches the machine.
func (s *Service) run() {
	defer s.left.Notify()
	m, clock := s.machine, s.config.Sched
	for {
		s.mu.Lock()
		events := s.inbox
		s.inbox = nil
		s.mu.Unlock()
		for _, event := range events {
			event(clock.Now())
		}
		if s.arrivals.Swap(false) {
			m.arrivals = true
		}
		now := clock.Now()
		if s.stopping.Load() {
			m.leave(now)
		}
		wait := m.step(now)
		s.view.Store(m.view(now))
		if m.hasLeft() {
			return
		}
		s.saveIfDue(now)
		s.wake.WaitFor(wait)
	}
}

func (s *Service) noteArrival() {
	s.arrivals.Store(true)
	s.wake.Notify()
}

// post queues an event for run. One that may be lost is, when the inbox is full.
func (s *Service) post(mayBeLost bool, event func(now sched.Instant)) {
	s.mu.Lock()
	if !mayBeLost || len(s.inbox) < maxInbox {
		s.inbox = append(s.inbox, event)
	}
	s.mu.Unlock()
	s.wake.Notify()
}

func (s *Service) receive(from cf.NodeID, raw cf.Message) {
	defer raw.Release()
	// What this release cannot read is as good as lost.
	if in := new(message); json.Unmarshal(raw.Head, in) == nil {
		s.deliver(from, in)
	}
}

func (s *Service) deliver(from cf.NodeID, in *message) {
	s.post(true, func(now sched.Instant) { s.machine.receive(now, from, in) })
}

func (s *Service) saveIfDue(now sched.Instant) {
	b := s.machine.book
	if b.edition == s.saved || now-s.savedAt < saveEvery || s.saving.Swap(true) {
		return
	}
	list := b.all()
	s.saved, s.savedAt = b.edition, now
	s.tasks.Go(func() {
		defer s.saving.Store(false)
		s.save(list)
	})
}

func (s *Service) save(list []connection) {
	if err := saveConnections(s.config.File, list); err != nil {
		s.config.Log.Warn("cannot store the list of connections, so after a power cut clients may take a minute to come back", "error", err)
	}
}

// link is the machine's cluster.
type link struct{ *Service }

func (l link) Map() *vldb.Map { return l.config.DB.Map() }

func (l link) leader() (cf.NodeID, bool) { return l.config.Leader() }

func (l link) send(to cf.NodeID, m *message) {
	if to == l.config.Self {
		l.deliver(to, m)
	} else if l.config.Network != nil {
		head, _ := json.Marshal(m) // all of its types can be encoded
		l.config.Network.Send(to, cf.ServiceAddresses, cf.Message{Urgent: m.Report == nil, Head: head})
	}
}

// commit is not one of the tasks, so that a stop does not wait for a VLDB that has lost its quorum.
func (l link) commit(moves []move) {
	l.config.Sched.Go(func() {
		var failed atomic.Bool
		sched.Each(l.config.Sched, len(moves), func(i int) {
			move := moves[i]
			after, err := l.config.DB.Commit(&move.AssignAddress)
			if err != nil {
				failed.Store(true)
				l.config.Log.Debug("could not move a floating address", "address", move.Addr, "error", err)
				return
			}
			l.metrics.moves.WithLabelValues(string(move.cause)).Inc()
			l.config.Log.Info("moved a floating address", "address", move.Addr, "from", nameOf(after, move.From), "to", nameOf(after, move.To), "cause", move.cause)
		})
		l.post(false, func(now sched.Instant) { l.machine.committed(now, failed.Load()) })
	})
}

func nameOf(m *vldb.Map, id cf.NodeID) string {
	if n := m.Node(id); n != nil {
		return n.Name
	}
	return "(none)"
}
