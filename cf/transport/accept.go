package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// strangers is the connections that have not said hello. The oldest makes room for
// a new one, so that idle ones cannot keep a node out.
type strangers struct {
	mu    sync.Mutex
	conns []net.Conn
}

func (s *strangers) add(conn net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.conns) == maxStrangers {
		s.conns[0].Close()
		s.conns = slices.Delete(s.conns, 0, 1)
	}
	s.conns = append(s.conns, conn)
}

func (s *strangers) remove(conn net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conns = slices.DeleteFunc(s.conns, func(c net.Conn) bool { return c == conn })
}

func (t *Transport) accept() {
	for {
		conn, err := t.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of descriptors, most likely
			t.complaints.warnAfter(0, "cannot accept a connection from a node", t.address.Addr(), err.Error())
			time.Sleep(tick)
			continue
		}
		t.strangers.add(conn)
		t.tasks.Go(func() {
			if !t.admit(conn) {
				conn.Close()
			}
		})
	}
}

// admit reports whether the connection has become a lane.
func (t *Transport) admit(conn net.Conn) bool {
	from := plain(conn.RemoteAddr().(*net.TCPAddr).AddrPort()).Addr()
	l := link{socket: &socket{Conn: conn}}
	l.tls = tls.Server(l.socket, t.tls)
	defer context.AfterFunc(t.ctx, l.close)()
	l.endIn(handshakeTimeout)

	var h hello
	err := readJSON(l.tls, &h)
	t.strangers.remove(conn)
	if isWrongSecret(err) {
		t.complaints.refused(from, ErrWrongSecret)
	}
	if err != nil {
		return false
	}

	var refusal Refusal
	switch {
	case h.Version != protocolVersion:
		refusal = ErrVersion
	case h.Purpose == forGreeting:
		refusal = t.answerGreeting(l, from)
	case h.Purpose == forLane || h.Purpose == forKnock:
		var p *peer
		if p, refusal = t.identify(h); refusal == 0 {
			refusal = p.accept(l, from, h)
		}
	default:
		refusal = ErrVersion
	}
	if refusal != 0 {
		t.complaints.refused(from, refusal)
		_ = writeJSON(l.tls, welcome{Refusal: refusal}) // it may have gone
	}
	return refusal == 0 && h.Purpose == forLane
}

func (t *Transport) welcome(l link) error {
	return writeJSON(l.tls, welcome{Level: t.level, Process: t.process})
}

func (t *Transport) identify(h hello) (*peer, Refusal) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.peer(h.From)
	switch {
	case t.self == 0 || t.ctx.Err() != nil:
		return nil, ErrNotReady
	case h.Cluster != t.cluster:
		return nil, ErrOtherCluster
	case h.From == t.self:
		return nil, ErrDuplicate
	case h.To != t.self:
		return nil, ErrOtherNode
	case t.listed == nil:
		return nil, ErrNotReady
	case p == nil:
		return nil, ErrUnknownNode
	default:
		return p, 0
	}
}

// plain returns the form in which addresses are compared.
func plain(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }
