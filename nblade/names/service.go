package names

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// A client chooses the users that it asks about, and can invent them faster than any service denies them. So it gets
// only a share of the lookups, and the answers that are in use are renewed in a lane that no invented name enters.

const (
	// These run at once in each lane of a service. Others wait their turn, up to maxPending.
	maxAccountLookups = 8
	maxHostLookups    = 32
	maxPending        = 1024
	// One client may have half the turns, and maxShare lookups under way or waiting.
	maxShare = 64
)

var (
	errCrowded = fmt.Errorf("%w: %d lookups are waiting", ErrDown, maxPending)
	errGreedy  = fmt.Errorf("%w: %d lookups are waiting for this client", ErrDown, maxShare)
	errNoTurn  = errors.New("earlier lookups have taken all the time")
)

// service is what the caches in front of one name service share.
type service struct {
	name                   string
	ttl                    time.Duration
	found, unknown, failed prometheus.Counter
	log                    *slog.Logger

	queues          sync.Mutex // for shares, and each lane's pending
	fresh, renewals *lane
	shares          map[netip.Addr]*lane // of the clients that have a lookup pending
}

// lane gives turns in the order in which they were asked for.
type lane struct {
	turns   chan struct{}
	pending int
}

func newLane(atOnce int) *lane { return &lane{turns: make(chan struct{}, atOnce)} }

func newService(name string, ttl time.Duration, atOnce int, lookups *prometheus.CounterVec, log *slog.Logger) *service {
	return &service{
		name: name, ttl: ttl, log: log, fresh: newLane(atOnce), renewals: newLane(atOnce), shares: map[netip.Addr]*lane{},
		found: lookups.WithLabelValues(name, "found"), unknown: lookups.WithLabelValues(name, "unknown"), failed: lookups.WithLabelValues(name, "failed"),
	}
}

// place is the lanes in which a lookup needs a turn: its client's, if it has one, and then the service's.
type place []*lane

func (s *service) join(client netip.Addr, renewal bool) (place, error) {
	s.queues.Lock()
	defer s.queues.Unlock()
	p := place{s.fresh}
	if renewal {
		p = place{s.renewals}
	}
	if p[0].pending == maxPending {
		return nil, errCrowded
	}
	if client.IsValid() && !renewal {
		if s.shares[client] == nil {
			s.shares[client] = newLane(cap(s.fresh.turns) / 2)
		}
		if p = (place{s.shares[client], s.fresh}); p[0].pending == maxShare {
			return nil, errGreedy
		}
	}
	for _, l := range p {
		l.pending++
	}
	return p, nil
}

func (s *service) leave(client netip.Addr, p place) {
	s.queues.Lock()
	defer s.queues.Unlock()
	for _, l := range p {
		if l.pending--; l.pending == 0 && l == s.shares[client] {
			delete(s.shares, client)
		}
	}
}

func (p place) awaitTurn(ctx context.Context) error {
	for i, l := range p {
		select {
		case l.turns <- struct{}{}:
		case <-ctx.Done():
			p[:i].endTurn()
			return errNoTurn
		}
	}
	return nil
}

func (p place) endTurn() {
	for _, l := range p {
		<-l.turns
	}
}
