package nfs4

import (
	"context"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// clientID is a clientid4. Unlike a cf.ClientID, it is good for one turn.
type clientID uint64

const (
	// settleAfter is how long a client of NFSv4.0 that has gone back to ordinary work may still reclaim.
	settleAfter = time.Second
	// maxAwait bounds the wait for another request of the same client, which may be parked for as long.
	maxAwait = 30 * time.Second
)

// client is a confirmed client in one turn, and its holders.Agent.
type client struct {
	identity
	state *state
	lease *holders.Client
	// ctx ends with the client, and so do its callbacks.
	ctx  context.Context
	stop context.CancelFunc
	// calling is held during a callback.
	calling chan struct{}

	mu      sync.Mutex
	changed chan struct{} // closed when something that is awaited may have happened
	ended   bool

	confirmation uint64 // of SETCLIENTID
	callback     callbackPath
	sessions     []*session
	creation     creation

	openOwners, lockOwners map[string]*owner
	files                  map[fileKey]*heldFile
	admissions             map[routing.Entrance]*admission
	grants                 map[uint32]granted
	lastGrant              uint32
	count                  struct{ opens, unconfirmed, locks, spans, delegations, revoked, broken int }
	waiters                map[waiterKey]*waiter
	habits                 *habits
	layouts                map[*layout]bool
	devices                map[deviceID]*device
	vouchers               map[voucherKey]voucher // for the layouts of other N-blades

	reclaimComplete bool
	reclaims        int       // in flight
	resumed         time.Time // its first ordinary request since its last reclaim
	swept           time.Time
}

func (s *state) newClient(who identity) *client {
	cl := &client{
		identity: who, state: s, calling: make(chan struct{}, 1), swept: time.Now(),
		openOwners: map[string]*owner{}, lockOwners: map[string]*owner{},
		files: map[fileKey]*heldFile{}, grants: map[uint32]granted{}, waiters: map[waiterKey]*waiter{},
		layouts: map[*layout]bool{}, devices: map[deviceID]*device{}, vouchers: map[voucherKey]voucher{},
		admissions: map[routing.Entrance]*admission{},
	}
	cl.ctx, cl.stop = context.WithCancel(s.ctx)
	return cl
}

// client returns the confirmed client that has an id at an address, or nil.
func (s *state) client(id clientID, c *compound) *client {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if cl := s.clients[id]; cl != nil && cl.name.calledBy(c) {
		return cl
	}
	return nil
}

// absent returns errExpired for a client that has lost its state, and stale for one that may reclaim.
func (s *state) absent(id clientID, stale error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if cl := s.clients[id]; s.lost[id] || cl != nil && cl.lease.Ending() > holders.Displaced {
		return errExpired
	}
	return stale
}

// clientOf returns the client that an operation speaks for, and renews its lease. Within a
// session the id does not count (RFC 8881, 18.16.3).
func (c *compound) clientOf(id clientID, stale error) (*client, error) {
	if c.minor > 0 {
		if c.session == nil {
			return nil, cf.ErrFenced
		}
		return c.session.client, nil
	}
	cl := c.state.client(id, c)
	if cl == nil || cl.minor != 0 || !cl.lease.Renew() {
		return nil, c.state.absent(id, stale)
	}
	c.speakFor(cl)
	return cl, nil
}

// speakFor follows the renewal of a client's lease.
func (c *compound) speakFor(cl *client) {
	if c.caller.Holder = cl.lease.Holder(); c.lease != cl.lease {
		c.releaseLease()
		c.lease = cl.lease
		c.lease.BeginCall()
	}
}

func (c *compound) releaseLease() {
	if c.lease != nil {
		c.lease.EndCall()
		c.lease = nil
	}
}

// Ended implements holders.Agent. Requests in flight finish on tables that no longer count.
func (cl *client) Ended(why holders.Ending) {
	s := cl.state
	s.mu.Lock()
	if delete(s.clients, cl.id); s.named[cl.name] == cl {
		delete(s.named, cl.name)
	}
	if why != holders.Displaced {
		if len(s.lostOrder) == maxRemembered {
			delete(s.lost, s.lostOrder[0])
			s.lostOrder = s.lostOrder[1:]
		}
		s.lost[cl.id], s.lostOrder = true, append(s.lostOrder, cl.id)
	}
	s.mu.Unlock()
	cl.stop()

	cl.mu.Lock()
	defer cl.mu.Unlock()
	cl.addRecords(-len(cl.grants) - len(cl.openOwners) - len(cl.lockOwners) - len(cl.vouchers))
	cl.countLayouts(-len(cl.layouts))
	cl.ended = true
	for len(cl.sessions) > 0 {
		cl.dropSession(cl.sessions[0])
	}
}

func (cl *client) hasState() bool { return len(cl.sessions)+cl.count.opens+cl.count.delegations > 0 }

func (cl *client) addRecords(n int) {
	if !cl.ended {
		cl.state.records.Add(int64(n))
	}
}

// await waits, with the client's lock released meanwhile, until ready holds.
func (c *compound) await(cl *client, ready func() bool) error {
	for !ready() {
		if c.caller.NoWait {
			return cf.ErrWouldBlock
		}
		if cl.changed == nil {
			cl.changed = make(chan struct{})
		}
		changed := cl.changed
		if err := cl.unlocked(func() error {
			select {
			case <-changed:
				return nil
			case <-c.caller.Abandoned:
			case <-time.After(maxAwait):
			}
			return cf.ErrUnavailable
		}); err != nil {
			return err
		}
	}
	return nil
}

func (cl *client) wake() {
	if cl.changed != nil {
		close(cl.changed)
		cl.changed = nil
	}
}

func (cl *client) unlocked(wait func() error) error {
	cl.mu.Unlock()
	defer cl.mu.Lock()
	return wait()
}

// beginClaim admits an open or a lock. One that it admits as a reclaim ends with endReclaim.
func (cl *client) beginClaim(reclaim bool) error {
	switch {
	case reclaim && (cl.reclaimComplete || !cl.lease.BeginReclaim()):
		return errNoGrace
	case reclaim:
		cl.reclaims++
		cl.resumed = time.Time{}
	case cl.minor > 0 && !cl.reclaimComplete:
		return errGrace // RFC 8881, 18.51.3
	case cl.minor == 0 && cl.resumed.IsZero():
		cl.resumed = time.Now()
	}
	return nil
}

func (cl *client) endReclaim(err error) {
	cl.lease.EndReclaim()
	if cl.reclaims--; err == nil {
		cl.state.metrics.reclaims.Inc()
	}
}

// reclaimComplete implements RECLAIM_COMPLETE (RFC 8881, 18.51).
func (c *compound) reclaimComplete() error {
	oneFS := c.args.Bool()
	if c.args.Failed() {
		return errBadXDR
	}
	cl, err := c.clientOf(0, nil)
	if err != nil {
		return err
	}
	if oneFS { // no file system ever migrates, so it says nothing
		_, err = c.fileOf(&c.current, nil)
		return err
	}
	cl.mu.Lock()
	defer cl.mu.Unlock()
	switch {
	case cl.reclaimComplete:
		return errCompleteAlready
	case c.caller.NoWait && cl.lease.Reclaiming():
		return cf.ErrWouldBlock
	}
	err = cl.unlocked(cl.lease.Settle)
	cl.reclaimComplete = err == nil
	return err
}

func (cl *client) tidy() {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if !cl.resumed.IsZero() && time.Since(cl.resumed) > settleAfter && cl.reclaims == 0 && !cl.reclaimComplete {
		// NFSv4.0 has no RECLAIM_COMPLETE, and others wait while this client's opens are in doubt.
		if cl.reclaimComplete = true; cl.lease.Reclaiming() {
			cl.state.spawn(func() { _ = cl.lease.Settle() }) // if it fails, the table settles after a lease
		}
	}
	cl.dropOldVouchers()
	cl.reviewAdmissions()
	if lease := cl.state.table.Lease(); time.Since(cl.swept) > lease/2 {
		cl.swept = time.Now()
		cl.sweepOwners(lease)
	}
}
