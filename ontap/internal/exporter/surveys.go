package exporter

import (
	"sync"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

const (
	// patience is how long after the start of a survey scrapes wait for it. A silent node costs it 2 s.
	patience = 5 * time.Second
	// A survey is used again for restFactor times as long as it took, within these bounds.
	// So the larger the cluster, the less often scrapes can make it work.
	restFactor = 20
	minRest    = time.Second
	maxRest    = 10 * time.Second
)

// surveys shares each survey among scrapes. One runs at a time, and none unless a scrape asks.
type surveys struct {
	take  func() *admin.Survey
	spawn func(func())

	mu   sync.Mutex
	last *attempt
}

type attempt struct {
	began time.Time
	done  chan struct{} // closed once the rest is set
	found *admin.Survey
	took  time.Duration
}

// get returns a recent survey and how long it took, or nil if the one under way is late.
func (s *surveys) get() (*admin.Survey, time.Duration) {
	a := s.current()
	late := time.NewTimer(patience - time.Since(a.began))
	defer late.Stop()
	select {
	case <-a.done:
	case <-late.C:
	}
	if !a.ended() {
		return nil, time.Since(a.began)
	}
	return a.found, a.took
}

func (s *surveys) current() *attempt {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == nil || s.last.expired() {
		a := &attempt{began: time.Now(), done: make(chan struct{})}
		s.last = a
		s.spawn(func() {
			a.found = s.take()
			a.took = time.Since(a.began)
			close(a.done)
		})
	}
	return s.last
}

func (a *attempt) ended() bool {
	select {
	case <-a.done:
		return true
	default:
		return false
	}
}

func (a *attempt) expired() bool {
	return a.ended() && time.Since(a.began) >= a.took+min(max(restFactor*a.took, minRest), maxRest)
}
