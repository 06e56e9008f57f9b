package nlm

import (
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// datagramPatience is how long a call on UDP may keep one of its socket's few readers waiting.
const datagramPatience = time.Second

// party is one lock owner in one file.
type party struct {
	host  host
	owner string
	ref   cf.FileRef
}

// gate lets one thing at a time be done for a party: a call, or a grant from its start to its answer.
type gate struct {
	inside chan struct{}
	users  int
	missed bool // the file's queue found it shut
}

func (s *Server) approach(p party) (g *gate, entered bool) {
	if g = s.gates[p]; g == nil {
		g = &gate{inside: make(chan struct{}, 1)}
		s.gates[p] = g
	}
	g.users++
	select {
	case g.inside <- struct{}{}:
		return g, true
	default:
		return g, false
	}
}

// enter waits for a party's gate, and fails if the call is abandoned first.
func (s *Server) enter(p party, peer rpc.Peer) bool {
	s.mu.Lock()
	g, entered := s.approach(p)
	s.mu.Unlock()
	if entered {
		return true
	}
	abandoned, timeout := peer.Abandoned, (<-chan time.Time)(nil)
	if peer.Datagram {
		abandoned, timeout = nil, time.After(datagramPatience)
	}
	select {
	case g.inside <- struct{}{}:
		return true
	case <-abandoned:
	case <-timeout:
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.turnAway(p, g)
	return false
}

// tryEnter is for the file's queue, which after a failure is woken when the gate opens.
func (s *Server) tryEnter(p party) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	g, entered := s.approach(p)
	if !entered {
		g.missed = true
		s.turnAway(p, g)
	}
	return entered
}

func (s *Server) leave(p party) {
	s.mu.Lock()
	defer s.mu.Unlock()
	g := s.gates[p]
	if q := s.queues[p.ref]; q != nil && g.missed {
		q.wake()
	}
	g.missed = false
	<-g.inside
	s.turnAway(p, g)
}

func (s *Server) turnAway(p party, g *gate) {
	if g.users--; g.users == 0 {
		delete(s.gates, p)
	}
}
