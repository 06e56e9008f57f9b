// Package nlm translates the lock protocols of NFSv3 to the routing file system: NLM
// version 4 (RFC 1813, appendix II) and NSM, through which a host says that it has rebooted.
//
// A lock is a claim in the log of its file's home, under a host record in the VLDB. No
// node owns either, so a crash here loses no lock, and there is no grace period.
//
// Only waiters are in memory, and clients repeat their requests. A lock is taken for a
// waiter once its client has been reached, and given back only if the client answers that
// very grant with a refusal. Without an answer it stays, since the client may be using it.
// A client that is not will ask again and get it, or cancel and be told that it has it.
package nlm

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/nblade/internal/portmap"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/meter"
)

const (
	version = 4
	// recallPatience is how long a call waits for a delegation to come back.
	recallPatience = 3 * time.Second
)

// Server is the NLM and NSM front end.
type Server struct {
	fs            *routing.FS
	table         *holders.Table
	log           *slog.Logger
	clientPortmap uint16
	metrics       *metrics
	hosts         *hosts

	ctx     context.Context // ends at Close
	stop    context.CancelFunc
	running sync.WaitGroup
	sending chan struct{} // a place for each result that is on its way

	// Our own changes and cookies are numbered within an identity that no other server has.
	identity [16]byte
	sequence atomic.Uint32

	mu      sync.Mutex
	gates   map[party]*gate
	queues  map[cf.FileRef]*queue
	waiting census
	answers map[answerKey]chan status // to the GRANTED_MSG calls that await one
}

// New returns a front end to fs, which has to be closed. It looks for each client's
// portmapper on the given port. Clients can make it write to log.
func New(fs *routing.FS, table *holders.Table, clientPortmap uint16, log *slog.Logger) *Server {
	s := &Server{
		fs: fs, table: table, log: log, clientPortmap: clientPortmap, sending: make(chan struct{}, maxSending),
		gates: map[party]*gate{}, queues: map[cf.FileRef]*queue{}, waiting: census{}, answers: map[answerKey]chan status{},
	}
	_, _ = rand.Read(s.identity[:]) // it never fails
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.metrics = newMetrics(table)
	s.hosts = newHosts(table, s.metrics, log)
	s.running.Go(func() { s.hosts.retireWhenCrowded(s.ctx, fs.Claimants) })
	return s
}

// Close forgets the waiters. No call may come after it.
func (s *Server) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.forgetAll(func(*waiter) bool { return true })
	s.running.Wait()
}

// Collectors returns the front end's metrics.
func (s *Server) Collectors() []prometheus.Collector { return s.metrics.all }

// Programs returns NLM and NSM. The calls that name a file are measured, both forms as one.
func (s *Server) Programs(m *meter.Meter) []rpc.Program {
	procedures := make([]rpc.Procedure, procFreeAll+1)
	for _, p := range [...]procedure{
		{procTest, "TEST", (*request).test},
		{procLock, "LOCK", (*request).lock},
		{procCancel, "CANCEL", (*request).cancel},
		{procUnlock, "UNLOCK", (*request).unlock},
		{procGranted, "GRANTED", (*request).refuseGrant},
		{procShare, "SHARE", (*request).share},
		{procUnshare, "UNSHARE", (*request).unshare},
		{procNMLock, "NM_LOCK", (*request).lock},
	} {
		op := m.Define("nlm", p.name)
		procedures[p.number] = rpc.Procedure{Name: p.name, Op: op, Serve: s.direct(p), Blocks: true, ResultSize: rpc.UpTo(maxResult)}
		if p.number <= procGranted {
			procedures[p.number+asMessage] = rpc.Procedure{Name: p.name + "_MSG", Op: op, Serve: s.byMessage(p), Blocks: true}
			procedures[p.number+asResult] = rpc.Procedure{Name: p.name + "_RES", Serve: rpc.Null.Serve} // to calls that we never make
		}
	}
	procedures[procNull] = rpc.Null
	procedures[procGranted+asResult].Serve = s.grantAnswered
	procedures[procFreeAll] = rpc.Procedure{Name: "FREE_ALL", Serve: s.freeAll, Blocks: true}
	return []rpc.Program{{Name: "nlm", Number: portmap.LockProgram, Version: version, Procedures: procedures}, s.monitor()}
}

// procedure is one that names a file. Its error becomes the status, unless it is nil.
type procedure struct {
	number uint32
	name   string
	run    func(*request) error
}

// request is one call of a procedure.
type request struct {
	*Server
	args
	result
	call    *rpc.Call // only until it is answered
	peer    rpc.Peer
	caller  routing.Caller
	id      cf.RequestID
	message bool // it came in the one-way form
}

func (s *Server) direct(p procedure) func(*rpc.Call) error {
	return func(call *rpc.Call) error {
		r, err := s.serve(call, p)
		if err == nil {
			r.encode(p.number, r.cookie, &call.Results)
		}
		return err
	}
}

func (s *Server) serve(call *rpc.Call, p procedure) (*request, error) {
	r := &request{Server: s, call: call, peer: call.Peer, id: requestID(call), message: call.Procedure != p.number}
	if r.decode(p.number, &call.Args); call.Args.Failed() {
		return nil, rpc.ErrGarbageArgs
	}
	r.caller.Identify(call)
	r.caller.Purpose, r.caller.Patience = routing.ToLock, recallPatience
	if err := p.run(r); err != nil {
		if instead := routing.Unanswerable(err); instead != nil {
			return nil, instead
		}
		if r.status = statusOf(err); r.status == failed || r.status == noLocks {
			s.log.Warn("refused an NLM call", "procedure", p.name, "client", call.Client, "host", r.name, "reason", err)
		}
	}
	s.metrics.answers[r.status].Inc()
	call.Sample.Failed = call.Sample.Failed || r.status.isFailure()
	return r, nil
}

// requestID makes the address differ from that in NFS, since a client numbers its calls to the two programs separately.
func requestID(call *rpc.Call) cf.RequestID {
	id := routing.RequestID(call, call.Args.Rest())
	id.Client[1] ^= 0xff
	return id
}

// ownID returns the id of a change that no call stands for.
func (s *Server) ownID() cf.RequestID {
	return cf.RequestID{Client: s.identity, Sequence: s.sequence.Add(1)}
}

func statusOf(err error) status {
	switch {
	case errors.Is(err, holders.ErrTooManyClients), errors.Is(err, errTooManyWaiters):
		return noLocks
	case errors.Is(err, errLate), errors.Is(err, routing.ErrUndecided):
		return gracePeriod
	}
	switch cf.StatusOf(err) {
	case cf.ErrDenied:
		return denied
	case cf.ErrRecalling, cf.ErrGrace, cf.ErrFenced:
		return gracePeriod
	case cf.ErrTooManyClaims, cf.ErrNoSpace:
		return noLocks
	case cf.ErrStale, cf.ErrBadHandle:
		return staleHandle
	case cf.ErrReadOnly:
		return readOnly
	case cf.ErrTooBig:
		return tooBig
	default:
		return failed
	}
}
