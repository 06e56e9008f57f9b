package rpc

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/nblade/internal/fair"
	"github.com/sheafnas/sheaf/nblade/internal/throttle"
	"github.com/sheafnas/sheaf/nblade/limit"
	"github.com/sheafnas/sheaf/nblade/meter"
)

// socketErrorPause keeps a lasting error, such as a full file table, from spinning a loop.
const socketErrorPause = 50 * time.Millisecond

// Server serves any number of sockets within one set of bounds.
type Server struct {
	log      *slog.Logger
	metrics  *metrics
	meter    *meter.Meter
	timeouts timeouts
	tls      *tlsServer // nil unless it is offered
	gss      *GSS       // nil without Kerberos

	requests, replies      budget
	calls, reads           budget // on workers: of procedures that always block, and of the others
	requestPool, replyPool pool
	workers                workers
	largeDatagrams         throttle.Rate
	fair                   *fair.Queue
	limiter                *limit.Limiter
	held                   budget // of the calls that wait for it
	heldPool               pool

	// clock counts patrols from one. Connections stamp their progress with it,
	// which costs less than the time and a deadline for every read and write.
	clock     atomic.Int64
	patrolled sync.Once
	closing   chan struct{}
	running   sync.WaitGroup

	mu      sync.Mutex
	sockets map[io.Closer]struct{}
	conns   map[*conn]struct{} // those whose socket is open
	clients map[netip.Addr]*client
}

// NewServer returns a server with no sockets. Clients can make it write to log. The meter may be nil.
func NewServer(log *slog.Logger, m *meter.Meter) *Server {
	s := &Server{
		log:      log,
		metrics:  newMetrics(),
		meter:    m,
		timeouts: standardTimeouts,

		requests: budget{perConnection: maxConnectionRequestBytes, perClient: maxClientRequestBytes, total: maxRequestBytes, assured: assuredBytes},
		replies:  budget{perConnection: maxConnectionReplyBytes, perClient: maxClientReplyBytes, total: maxReplyBytes, assured: assuredBytes},
		calls:    budgetOfCalls(),
		reads:    budgetOfCalls(),

		requestPool:    pool{limit: maxRequestBytes},
		replyPool:      pool{limit: maxReplyBytes},
		largeDatagrams: throttle.Rate{PerSecond: largeDatagramsPerSecond},
		fair:           fair.New(),
		held:           budget{perConnection: maxConnectionHeldBytes, perClient: maxClientHeldBytes, total: maxHeldBytes, assured: assuredBytes},
		heldPool:       pool{limit: maxHeldBytes},

		closing: make(chan struct{}),
		sockets: make(map[io.Closer]struct{}),
		conns:   make(map[*conn]struct{}),
		clients: make(map[netip.Addr]*client),
	}
	s.requests.waits = s.metrics.watch("request_bytes", s.requests.inUse)
	s.replies.waits = s.metrics.watch("reply_bytes", s.replies.inUse)
	s.calls.waits = s.metrics.watch("calls", s.calls.inUse)
	s.reads.waits = s.metrics.watch("reads", s.reads.inUse)
	s.held.waits = s.metrics.watch("held_bytes", s.held.inUse)
	s.metrics.watchFairness(s.fair)
	s.clock.Store(1)
	return s
}

func budgetOfCalls() budget {
	return budget{perConnection: maxConnectionCalls, perClient: maxClientCalls, total: maxCalls, reserve: reservedCalls, modest: modestCalls}
}

// Collectors returns the server's metrics.
func (s *Server) Collectors() []prometheus.Collector { return s.metrics.all }

// ServeTCP serves a listener in the background, until Close or Drop closes it.
// Unless it is nil, accepted is called for each connection, once Clients lists it.
func (s *Server) ServeTCP(listener *net.TCPListener, service *Service, accepted func()) {
	s.own(listener)
	s.patrolled.Do(func() {
		s.running.Go(s.patrol)
		s.running.Go(func() { s.fair.Run(s.closing) })
	})
	s.running.Go(func() {
		for {
			socket, err := listener.AcceptTCP()
			switch {
			case err == nil:
				if s.ServeConn(socket, service); accepted != nil {
					accepted()
				}
			case errors.Is(err, syscall.EINVAL), !s.survives(err): // EINVAL: the kernel has ended its listening
				return
			}
		}
	})
}

func (s *Server) own(socket io.Closer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sockets[socket] = struct{}{}
}

// Drop closes a socket that was given to ServeTCP or ServeUDP. Its connections go on.
func (s *Server) Drop(socket io.Closer) {
	s.mu.Lock()
	delete(s.sockets, socket)
	s.mu.Unlock()
	_ = socket.Close() // a listening socket has nothing to lose
}

// survives reports whether a listening socket is still worth reading after err.
func (s *Server) survives(err error) bool {
	if errors.Is(err, net.ErrClosed) {
		return false
	}
	s.log.Warn("cannot take calls from a socket", "error", err)
	time.Sleep(socketErrorPause)
	return true
}

// Close stops reading calls, and gives those in flight a bounded time to finish
// and be answered. It fails if a procedure is still running after that. It must
// be called once.
func (s *Server) Close() error {
	s.mu.Lock()
	close(s.closing)
	for socket := range s.sockets {
		_ = socket.Close() // a listening socket has nothing to lose
	}
	for c := range s.conns {
		c.stop()
	}
	s.mu.Unlock()

	defer s.workers.dismiss()
	finished := make(chan struct{})
	go func() {
		s.running.Wait()
		close(finished)
	}()
	if closesWithin(finished, s.timeouts.drain) {
		return nil
	}
	s.mu.Lock()
	for c := range s.conns {
		s.cutOff(c)
	}
	s.mu.Unlock()
	if closesWithin(finished, s.timeouts.patrol) {
		return nil
	}
	return errors.New("calls were still running " + s.timeouts.drain.String() + " after the server began to stop")
}

func closesWithin(done <-chan struct{}, limit time.Duration) bool {
	select {
	case <-done:
		return true
	case <-time.After(limit):
		return false
	}
}
