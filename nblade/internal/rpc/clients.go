package rpc

import (
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/fair"
)

// client is what the connections from one address hold together.
type client struct {
	open int // connections whose socket is open
	// alive also counts closed connections whose calls are still running, so
	// that hanging up does not clear a client's account.
	alive int

	requests, replies, calls, reads, handshakes, held int // each guarded by its budget

	fair *fair.Client
	last atomic.Pointer[conn] // that had a call
}

func addressOf(addr net.Addr) netip.AddrPort {
	tcp, _ := addr.(*net.TCPAddr)
	at := tcp.AddrPort()
	return netip.AddrPortFrom(at.Addr().Unmap(), at.Port())
}

// ServeConn starts to serve a new connection, or closes it.
func (s *Server) ServeConn(socket *net.TCPConn, service *Service) {
	from := addressOf(socket.RemoteAddr()).Addr()
	s.mu.Lock()
	defer s.mu.Unlock()
	owner := s.clients[from]
	if owner == nil {
		owner = new(client)
	}
	if isClosed(s.closing) || !s.makeRoom(from, owner) {
		_ = socket.Close() // nothing was written
		return
	}
	if owner.alive == 0 {
		owner.fair = s.fair.Join()
	}
	c := newConn(s, service, socket, owner)
	owner.open++
	owner.alive++
	s.clients[from], s.conns[c] = owner, struct{}{}
	s.metrics.connections.Inc()
	s.running.Go(func() {
		c.serve()
		s.forget(c)
	})
}

// makeRoom sheds a connection if one more would break a bound, and reports
// whether the newcomer fits. An NFS client reconnects when it next has a call.
func (s *Server) makeRoom(from netip.Addr, newcomer *client) bool {
	var broken bound
	switch {
	case newcomer.open >= maxClientConnections:
		broken = boundClientConnections
	case len(s.conns) >= maxConnections:
		broken = boundConnections
	default:
		return true
	}
	s.metrics.bounds[broken].Inc()
	s.log.Warn("too many connections: closing one", "bound", boundLabels[broken], "newcomer", from)

	var victim *conn
	for c := range s.conns {
		// A busy connection yields only to a client that has clearly fewer.
		mayShed := c.owner.open > newcomer.open+1 || c.owner.open >= newcomer.open && c.isIdle()
		if broken == boundClientConnections && c.owner != newcomer {
			mayShed = false
		}
		if mayShed && (victim == nil || shedsBefore(c, victim)) {
			victim = c
		}
	}
	if victim != nil {
		s.cutOff(victim)
	}
	return victim != nil
}

// shedsBefore prefers the greediest client, then an idle connection, then the
// one that has been quiet for longest.
func shedsBefore(a, b *conn) bool {
	if a.owner.open != b.owner.open {
		return a.owner.open > b.owner.open
	}
	if idle := a.isIdle(); idle != b.isIdle() {
		return idle
	}
	return a.lastHeard.Load() < b.lastHeard.Load()
}

// cutOff closes a connection's socket, if it is open. The caller holds s.mu.
func (s *Server) cutOff(c *conn) {
	if _, open := s.conns[c]; !open {
		return
	}
	delete(s.conns, c)
	c.owner.open--
	s.metrics.connections.Dec()
	c.stop()
	_ = c.socket.Close() // the client repeats whatever it has no reply to
}

// Clients returns the far ends of the open connections to an address and port.
func (s *Server) Clients(local netip.AddrPort) []netip.AddrPort {
	s.mu.Lock()
	defer s.mu.Unlock()
	var clients []netip.AddrPort
	for c := range s.conns {
		if c.local == local {
			clients = append(clients, c.remote)
		}
	}
	return clients
}

// Reset ends the connections to an address with a TCP reset, which needs no
// answer and does not wait behind unsent replies.
func (s *Server) Reset(local netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		if c.local.Addr() == local {
			_ = c.socket.SetLinger(0) // an orderly close would do too
			s.cutOff(c)
		}
	}
}

// forget ends a connection that holds nothing any more.
func (s *Server) forget(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cutOff(c)
	if c.owner.alive--; c.owner.alive == 0 {
		delete(s.clients, c.call.Client)
		s.fair.Leave(c.owner.fair)
	}
}

// patrol cuts off clients that stall in a record or do not read their replies.
func (s *Server) patrol() {
	ticker := time.NewTicker(s.timeouts.patrol)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.cutOffStalled(s.clock.Add(1))
		case <-s.closing:
			return
		}
	}
}

func (s *Server) cutOffStalled(now int64) {
	limit := s.timeouts.stall
	if s.requests.isPressed() || s.replies.isPressed() {
		limit = s.timeouts.pressedStall
	}
	stalled := func(since int64) bool { return since != 0 && now-since > int64(limit/s.timeouts.patrol) }

	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		sending := stalled(c.output.since.Load())
		if sending || stalled(c.receivingSince.Load()) {
			s.metrics.bounds[boundStall].Inc()
			s.log.Warn("closing a stalled connection", "client", c.call.Client, "unread_replies", sending, "after", limit)
			s.cutOff(c)
		}
	}
}

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
