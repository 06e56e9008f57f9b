package nfs4

import (
	"context"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/limit"
)

// The state of all minor versions is one model: clients, which have owners, opens, lock
// states, delegations and layouts. They differ only in what makes a request happen once: the
// sequence number of an owner in NFSv4.0, and a session's slot after that.
//
// None of it has to survive. What could make two clients conflict is a claim that the
// file's home has logged before the client hears of it, and the rest is reclaimed. So
// the tables here only have to cover the home's: a claim is noted before it is asked
// for, and forgotten only once the home has said that it is not there.
//
// An operation holds its client's lock except while it calls a member or the VLDB,
// which may call back. It decides whether it has to wait before it changes anything.

// Bounds of the state.
const (
	maxOffers          = 4096 // unconfirmed clients
	maxAddressOffers   = 256  // from one address
	maxRemembered      = 1 << 14
	maxClientSessions  = 16
	maxSlots           = 128
	maxCachedReply     = 8 << 10
	maxCachedBytes     = 256 << 20
	maxClientOwners    = 1 << 14 // of opens, and as many of locks
	maxClientOpens     = 1 << 16
	maxClientLocks     = 1 << 14 // lock states
	maxClientSpans     = 1 << 16
	maxClientDelegated = 1 << 12
	maxRecords         = 1 << 21 // owners and stateids of all clients
	maxClientWaiters   = 256
	maxWaiters         = 4096
	maxClientLayouts   = 1 << 10
	maxLayouts         = 1 << 15
	maxClientVouchers  = 1 << 12

	tidyEvery = 500 * time.Millisecond
)

// state is the clients of one N-blade.
type state struct {
	table   *holders.Table
	fs      *routing.FS
	log     *slog.Logger
	metrics *stateMetrics
	limiter *limit.Limiter
	// boot starts every client id and stateid, so that those of any other start are stale.
	boot uint32

	cachedBytes, records, waiters, layouts atomic.Int64

	pnfs          PNFS
	port          uint16
	greetings     greetings
	layoutMetrics *layoutMetrics

	ctx   context.Context
	stop  context.CancelFunc
	gate  sync.Mutex // no task starts after stop
	tasks sync.WaitGroup

	mu      sync.RWMutex // a client's lock may be taken under it
	clients map[clientID]*client
	named   map[clientName]*client
	offers  offers
	// lost is the last clients whose state is gone for good, and lostOrder the same, oldest first.
	lost      map[clientID]bool
	lostOrder []clientID
}

func newState(server *Server, pnfs PNFS, port uint16) *state {
	s := &state{
		table: server.holders, fs: server.fs, limiter: server.limiter, log: server.log, boot: 1<<31 | rand.Uint32N(1<<30), offers: newOffers(),
		clients: map[clientID]*client{}, named: map[clientName]*client{}, lost: map[clientID]bool{},
		pnfs: pnfs, port: port, greetings: greetings{byNode: map[cf.NodeID]heard{}}, layoutMetrics: newLayoutMetrics(),
	}
	s.metrics = newStateMetrics(s)
	s.ctx, s.stop = context.WithCancel(context.Background())
	if s.spawn(s.tidy); pnfs.Control != nil {
		greet.Handle(pnfs.Control, s.answerGreeting)
		vouch.Handle(pnfs.Control, s.answerVoucher)
		s.spawn(s.reviewLayouts)
	}
	return s
}

func (s *state) spawn(task func()) {
	s.gate.Lock()
	defer s.gate.Unlock()
	if s.ctx.Err() == nil {
		s.tasks.Go(task)
	}
}

func (s *state) close() {
	s.gate.Lock()
	s.stop()
	s.gate.Unlock()
	s.tasks.Wait()
}

func (s *state) allClients() []*client {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Values(s.clients))
}

// tidy ends what clients have left unfinished.
func (s *state) tidy() {
	for sleep(s.ctx, tidyEvery) {
		s.mu.Lock()
		s.offers.expire(s.table.Lease())
		s.mu.Unlock()
		for _, cl := range s.allClients() {
			if cl.tidy(); cl.isHeldBack() {
				cl.lease.Renew()
			}
		}
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// roomFor reports whether a client that has some records of a kind may have one more.
func (s *state) roomFor(has, limit int) bool { return has < limit && s.records.Load() < maxRecords }

// tooMany is the error for a bound that is reached. Only NFSv4.0 has one for all operations.
func (c *compound) tooMany(later status) error {
	c.state.metrics.refused.Inc()
	if c.minor == 0 {
		return errResource
	}
	return later
}
