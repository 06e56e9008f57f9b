package rpc

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// RPC over TLS (RFC 9289). A connection changes from the clear to TLS at one instant, at which its
// reader has no input left, no worker has a call of it, and nobody else may write. So whatever is
// read afterwards came through TLS, and whatever was asked before has had its answer.

// authTLS is the flavor of the probe, which asks for the change.
const authTLS Flavor = 7

const (
	tlsToken    = "STARTTLS"
	tlsProtocol = "sunrpc"
	// handshakeRecord is the first byte of TLS (RFC 8446, 5.1).
	handshakeRecord = 22

	maxHandshakes       = 128
	maxClientHandshakes = 8
	// maxUndelivered bounds what TLS may read for a handshake, or before it yields any plaintext. Without
	// it, crypto/tls would gather a message of 256 KiB for each connection, even after the handshake.
	maxUndelivered = 32 * kib
)

var (
	errBehindProbe = errors.New("the client sent more in the clear behind its probe")
	errUndelivered = fmt.Errorf("the client sent over %d KiB of TLS messages in a row", maxUndelivered/kib)
)

// Keys are the certificates of a Server. They may change at any time.
type Keys interface {
	Certificate() (*tls.Certificate, error)
	// Judge decides on the chain of a client, whose own certificate is first. An error refuses the connection.
	// It certifies the client by returning review, which says when that no longer holds.
	Judge(chain []*x509.Certificate) (review func() error, err error)
}

// tlsServer is what a Server that offers TLS has besides.
type tlsServer struct {
	keys       Keys
	handshakes budget
	reviews    map[*conn]func() error // guarded by Server.mu

	anonymous, certified, failed, withdrawn prometheus.Counter
	connections                             prometheus.Gauge
}

// OfferTLS has TCP connections take the probe. It must precede Collectors and the first socket.
func (s *Server) OfferTLS(keys Keys) {
	results := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "sheaf_rpc_tls_handshakes_total", Help: "Probes for TLS, by how they ended."}, []string{"result"})
	t := &tlsServer{
		keys: keys, handshakes: budget{perConnection: 1, perClient: maxClientHandshakes, total: maxHandshakes}, reviews: map[*conn]func() error{},
		anonymous: results.WithLabelValues("anonymous"), certified: results.WithLabelValues("certified"), failed: results.WithLabelValues("failed"),
		withdrawn: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "sheaf_rpc_tls_withdrawn_total", Help: "Connections closed because the client's certificate was no longer good.",
		}),
		connections: prometheus.NewGauge(prometheus.GaugeOpts{Name: "sheaf_rpc_tls_connections", Help: "Open connections that use TLS."}),
	}
	t.handshakes.waits = s.metrics.watch("handshakes", t.handshakes.inUse)
	s.metrics.all = append(s.metrics.all, results, t.withdrawn, t.connections)
	s.tls = t
	s.running.Go(s.reviewCertificates)
}

// isProbe reports whether a call that was refused for its flavor asks for TLS and may have it. Otherwise it leaves
// the refusal that RFC 9289, 4.1 asks for. A server without keys knows no such flavor.
func (c *conn) isProbe(call *Call) bool {
	if call.Cred.Flavor != authTLS || c.server.tls == nil {
		return false
	}
	switch verifier := call.Args.Rest(); {
	case call.Procedure != 0 || call.TLS:
		call.refusal.reason = badCredentials
	case !bytes.Equal(verifier, make([]byte, 8)): // AUTH_NONE, empty, and no arguments
		call.refusal.reason = badVerifier
	default:
		var null *boundProcedure
		null, call.refusal = c.service.find(call)
		return null != nil
	}
	return false
}

// startTLS answers a probe and shakes hands. After an error the connection must end.
func (c *conn) startTLS() error {
	s, t := c.server, c.server.tls
	review, err := c.upgrade()
	if err != nil {
		t.failed.Inc()
		s.log.Warn("a TLS handshake failed", "client", c.call.Client, "error", err)
		return errStopped
	}
	c.call.TLS, c.call.Certified = true, review != nil
	t.connections.Inc()
	if review == nil {
		t.anonymous.Inc()
		s.log.Info("a client uses TLS", "client", c.remote)
		return nil
	}
	t.certified.Inc()
	s.log.Info("a client uses mutual TLS", "client", c.remote, "subject", c.secured.ConnectionState().PeerCertificates[0].Subject.String())
	s.mu.Lock()
	defer s.mu.Unlock()
	t.reviews[c] = review
	return nil
}

func (c *conn) upgrade() (review func() error, err error) {
	if c.input.buffered() > 0 {
		return nil, errBehindProbe
	} else if c.held.count.Load() > 0 {
		return nil, errors.New("calls that the client made in the clear still wait for a limit")
	}
	t := c.server.tls
	c.rest()
	c.working.Wait()
	if c.held.calls != nil && !c.wasInterrupted(os.ErrDeadlineExceeded) { // clears a deadline that the limiter has left
		return nil, errStopped
	}
	turn := t.handshakes.open(&c.owner.handshakes)
	if !c.obtainWorker(&turn) {
		return nil, errStopped
	}
	defer turn.give(1)
	if !c.becomeSender() {
		return nil, errors.New("the client has not read its callback")
	}
	defer c.send() // callbacks that were queued meanwhile: through TLS, or not at all

	c.secured = newTLSStream(c.socket, &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{tlsProtocol},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return t.keys.Certificate() },
		// The library's own verification does not know RPC's key purpose.
		ClientAuth: tls.RequestClientCert,
		VerifyConnection: func(state tls.ConnectionState) (err error) {
			if len(state.PeerCertificates) > 0 {
				review, err = t.keys.Judge(state.PeerCertificates)
			}
			return err
		},
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
	})
	c.stream = c.secured
	ctx, cancel := context.WithTimeout(context.Background(), c.server.timeouts.handshake)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = c.socket.Close() })() // which ends a read or a write
	if _, err = c.socket.Write(replyToProbe(c.call.XID)); err == nil {
		err = c.secured.Handshake()
		c.secured.raw.left = maxUndelivered
	}
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("it took over %s", c.server.timeouts.handshake)
	}
	return review, err
}

// becomeSender keeps everybody else from writing until send is called. It fails if somebody is writing.
func (c *conn) becomeSender() bool {
	o := &c.output
	o.mu.Lock()
	defer o.mu.Unlock()
	free := !o.sending
	o.sending = true
	return free
}

func replyToProbe(xid uint32) []byte {
	w := xdr.NewWriter(make([]byte, markSize+replyHeaderSize+len(tlsToken)))
	for _, word := range [...]uint32{0, xid, typeReply, replyAccepted, uint32(AuthNone)} {
		w.Uint32(word)
	}
	w.String(tlsToken)
	w.Uint32(acceptSuccess)
	binary.BigEndian.PutUint32(w.Bytes(), lastFragment|uint32(w.Len()-markSize))
	return w.Bytes()
}

// endTLS follows the last reply of a connection whose handshake succeeded.
func (c *conn) endTLS() {
	s := c.server
	_ = c.secured.CloseWrite() // the closure alert, which the library gives 5 s
	s.tls.connections.Dec()
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.tls.reviews, c)
}

// reviewCertificates cuts off the clients whose certificates have expired or lost their trust.
func (s *Server) reviewCertificates() {
	ticker := time.NewTicker(s.timeouts.review)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-s.closing:
			return
		}
		s.mu.Lock()
		reviews := maps.Clone(s.tls.reviews)
		s.mu.Unlock()
		for c, review := range reviews {
			if err := review(); err != nil {
				s.tls.withdrawn.Inc()
				s.log.Warn("closing a connection whose certificate is no longer good", "client", c.remote, "error", err)
				s.mu.Lock()
				delete(s.tls.reviews, c)
				s.cutOff(c)
				s.mu.Unlock()
			}
		}
	}
}

// tlsStream is TLS within maxUndelivered.
type tlsStream struct {
	*tls.Conn
	raw rationed
}

func newTLSStream(socket net.Conn, config *tls.Config) *tlsStream {
	s := &tlsStream{raw: rationed{Conn: socket, left: maxUndelivered}}
	s.Conn = tls.Server(&s.raw, config)
	return s
}

// Read can be repeated after its deadline has interrupted it, which renews no allowance.
func (s *tlsStream) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n > 0 {
		s.raw.left = maxUndelivered
	}
	return n, err
}

// rationed is a socket of which only so much more can be read.
type rationed struct {
	net.Conn
	left  int
	begun bool
}

func (r *rationed) Read(p []byte) (int, error) {
	if r.left == 0 {
		return 0, errUndelivered
	}
	n, err := r.Conn.Read(p[:min(len(p), r.left)])
	if n > 0 && !r.begun {
		if r.begun = true; p[0] != handshakeRecord { // which gets no answer, not even an alert
			return 0, errBehindProbe
		}
	}
	r.left -= n
	return n, err
}
