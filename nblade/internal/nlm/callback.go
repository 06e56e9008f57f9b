package nlm

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/portmap"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

const (
	// callbackTimeout bounds each step of a callback. It allows for one repeated SYN.
	callbackTimeout = 2 * time.Second
	// maxSending bounds the results of one-way calls that are on their way. Past it they are lost.
	maxSending = 256
)

var errSilent = errors.New("the client's lock manager does not answer")

// link is a connection to a client, from the address that it called.
type link struct {
	conn   net.Conn
	client rpc.Client
	detach func() bool
}

func (s *Server) dial(peer rpc.Peer, port uint16, program, version uint32) (*link, error) {
	from := netip.AddrPortFrom(peer.Local, 0)
	network, dialer := "tcp", net.Dialer{Timeout: callbackTimeout, LocalAddr: net.TCPAddrFromAddrPort(from)}
	if peer.Datagram {
		network, dialer.LocalAddr = "udp", net.UDPAddrFromAddrPort(from)
	}
	conn, err := dialer.DialContext(s.ctx, network, netip.AddrPortFrom(peer.Client, port).String())
	if err != nil {
		return nil, err
	}
	l := &link{conn: conn, client: rpc.Client{Stream: conn, Program: program, Version: version}}
	if peer.Datagram {
		l.client.Stream = &datagrams{conn: conn}
	}
	l.detach = context.AfterFunc(s.ctx, func() { _ = conn.Close() })
	return l, nil
}

func (l *link) close() {
	l.detach()
	_ = l.conn.Close() // whoever needed an answer has waited for it
}

// discard keeps the kernel from delivering a grant after we have given up on it.
func (l *link) discard() {
	if stream, ok := l.conn.(*net.TCPConn); ok {
		_ = stream.SetLinger(0) // fails only if the socket is closed
	}
}

// Call implements portmap.Caller.
func (l *link) Call(procedure uint32, args []byte) (xdr.Reader, error) {
	if err := l.conn.SetDeadline(time.Now().Add(callbackTimeout)); err != nil {
		return xdr.Reader{}, err
	}
	return l.client.Call(procedure, args)
}

// send makes a one-way call, to which some lock managers reply and others do not.
func (l *link) send(procedure uint32, args []byte) error {
	if err := l.conn.SetDeadline(time.Now().Add(callbackTimeout)); err != nil {
		return err
	}
	oneWay := l.client
	oneWay.Stream = deaf{l.client.Stream}
	if _, err := oneWay.Call(procedure, args); !errors.Is(err, errSent) {
		return err
	}
	return nil
}

// deaf is a stream that ends a call as soon as it has been written.
type deaf struct{ io.Writer }

var errSent = errors.New("the call has been sent")

func (deaf) Read([]byte) (int, error) { return 0, errSent }

// datagrams makes a UDP socket look like a stream of records, each of which is written whole.
type datagrams struct {
	conn   net.Conn
	unread []byte
}

const markSize, lastFragment = 4, 1 << 31

func (d *datagrams) Write(record []byte) (int, error) {
	_, err := d.conn.Write(record[markSize:])
	return len(record), err
}

func (d *datagrams) Read(p []byte) (int, error) {
	if len(d.unread) == 0 {
		buf := make([]byte, markSize+maxMessage)
		n, err := d.conn.Read(buf[markSize:])
		if err != nil {
			return 0, err
		}
		binary.BigEndian.PutUint32(buf, lastFragment|uint32(n))
		d.unread = buf[:markSize+n]
	}
	n := copy(p, d.unread)
	d.unread = d.unread[n:]
	return n, nil
}

// reach connects to a client's lock manager, by the transport that the client used. Of its
// portmapper's answer only the port counts, so nothing that it says can send us elsewhere.
func (s *Server) reach(peer rpc.Peer) (l *link, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("%w: %w", errSilent, err)
		}
	}()
	if peer.TLS {
		return nil, errors.New("it came over TLS, and would be called in the clear")
	}
	// On this machine, only UDP leads to the kernel's lock manager and not to us.
	peer.Datagram = peer.Datagram || portmap.IsThisMachine(peer)
	netID := portmap.NetIDOf(peer.Client, peer.Datagram)
	mapper, err := s.dial(peer, s.clientPortmap, portmap.ProgramNumber, netID.Version())
	if err != nil {
		return nil, err
	}
	port, err := portmap.Ask(mapper, portmap.LockProgram, version, netID)
	if mapper.close(); err != nil {
		return nil, err
	}
	if l, err = s.dial(peer, port, portmap.LockProgram, version); err != nil {
		return nil, err
	}
	if _, err := l.Call(procNull, nil); err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

// answerKey names a GRANTED_MSG. Only its client can answer it.
type answerKey struct {
	client netip.Addr
	cookie string
}

// offer sends a grant exactly once, so that a refusal is not the answer to a duplicate.
func (s *Server) offer(l *link, w *waiter) (answer status, err error) {
	key := answerKey{w.peer.Client, string(binary.BigEndian.AppendUint32(s.identity[:4:4], s.sequence.Add(1)))}
	if w.message {
		answer, err = s.offerByMessage(l, key, w.args.encodeGrant(key.cookie))
	} else {
		var results xdr.Reader
		results, err = l.Call(procGranted, w.args.encodeGrant(key.cookie))
		readObject(&results)
		if answer = status(results.Uint32()); err == nil && results.Failed() {
			err = io.ErrUnexpectedEOF
		}
	}
	if err != nil {
		l.discard()
		return 0, fmt.Errorf("%w: %w", errSilent, err)
	}
	return answer, nil
}

func (s *Server) offerByMessage(l *link, key answerKey, grant []byte) (status, error) {
	answered := make(chan status, 1)
	s.mu.Lock()
	s.answers[key] = answered
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.answers, key)
	}()
	if err := l.send(procGranted+asMessage, grant); err != nil {
		return 0, err
	}
	wait, cancel := context.WithTimeout(s.ctx, callbackTimeout)
	defer cancel()
	select {
	case answer := <-answered:
		return answer, nil
	case <-wait.Done():
		return 0, wait.Err()
	}
}

// grantAnswered implements GRANTED_RES.
func (s *Server) grantAnswered(call *rpc.Call) error {
	key, answer := answerKey{call.Client, readObject(&call.Args)}, status(call.Args.Uint32())
	if call.Args.Failed() {
		return rpc.ErrGarbageArgs
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if answered := s.answers[key]; answered != nil {
		answered <- answer
		delete(s.answers, key)
	}
	return nil
}

// byMessage serves the one-way form of a procedure, whose result is a call. A client that
// misses it asks again. Strangers get none, so a forged source address cannot aim us at them.
func (s *Server) byMessage(p procedure) func(*rpc.Call) error {
	return func(call *rpc.Call) error {
		var caller routing.Caller
		caller.Identify(call)
		if roots, err := s.fs.Roots(&caller); len(roots) == 0 {
			return cmp.Or(routing.Unanswerable(err), rpc.ErrTooWeak)
		}
		r, err := s.serve(call, p)
		if err != nil {
			return err
		}
		select {
		case s.sending <- struct{}{}:
			go func() {
				defer func() { <-s.sending }()
				if err := r.sendResult(p.number); err != nil {
					s.metrics.lostResults.Inc()
					s.log.Warn("cannot send a client the result of its NLM call", "client", r.peer.Client, "reason", err)
				}
			}()
		default:
			s.metrics.lostResults.Inc()
		}
		return nil
	}
}

func (r *request) sendResult(procedure uint32) error {
	l, err := r.reach(r.peer)
	if err != nil {
		return err
	}
	defer l.close()
	w := xdr.NewWriter(make([]byte, maxResult))
	r.encode(procedure, r.cookie, &w)
	return l.send(procedure+asResult, w.Bytes())
}
