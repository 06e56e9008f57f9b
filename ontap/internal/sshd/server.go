// Package sshd serves the shell over SSH.
//
// A connection is somebody only once it has signed with a key in the VLDB. That key is looked up
// again for every command and every second, so its removal or expiry ends what it had opened.
// A node without a quorum would not hear of a removal, and so only says what is wrong.
//
// A session can only give lines to a shell that is Remote: there is no code here to start a
// program, open a file or make a connection.
//
// The protocol is that of x/crypto/ssh. The wrapper gliderlabs/ssh would save only the loop over a
// session's requests. Its check of a key answers yes or no, with no reason to show, and it reads the
// end of a connection as the end of the input, which would let half a file pass for a whole.
package sshd

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/crypto/ssh"

	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// Bounds of a Server.
const (
	maxHandshakes = 64
	maxAttempts   = 16 // keys that one connection may offer, as an agent holds several
	maxOpen       = 64 // connections, and likewise sessions
	maxOpenPerKey = 16

	loginTimeout = 2 * time.Minute // in which a person compares the fingerprint and types a passphrase
	idleTimeout  = 30 * time.Minute
	watchEvery   = time.Second
	farewell     = 2 * time.Second // for the last words of a connection that has to end
	acceptPause  = 100 * time.Millisecond
)

var errStopping = errors.New("the node is stopping: log in to another, or try again later")

// Config is what a Server needs.
type Config struct {
	DB      vldb.Source
	Current func() bool // whether DB has heard from a leader lately
	Runner  func(admin.Caller) admin.Runner
	Logins  *access.Throttle
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Server serves some listeners until it is closed.
type Server struct {
	Config

	life    context.Context
	end     context.CancelCauseFunc
	running sync.WaitGroup

	lobby                 lobby
	connections, sessions quota

	watchEvery, farewell time.Duration // which tests shorten
}

// New returns a Server that has no listener yet.
func New(c Config) (*Server, error) {
	// A node that is joining learns the key only later.
	if cluster := c.DB.Map().Cluster; cluster.Founded() {
		if _, err := access.HostKey(cluster); err != nil {
			return nil, err
		}
	}
	s := &Server{Config: c, watchEvery: watchEvery, farewell: farewell}
	s.life, s.end = context.WithCancelCause(context.Background())
	c.Metrics.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "sheaf_ssh_sessions", Help: "Shells and commands that are open over SSH.",
	}, func() float64 { return float64(s.sessions.total()) }))
	return s, nil
}

// Serve returns at once, and serves a TCP listener until that or the Server is closed.
func (s *Server) Serve(l net.Listener) {
	forget := context.AfterFunc(s.life, func() { _ = l.Close() })
	s.running.Go(func() {
		defer forget()
		for {
			conn, err := l.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil { // out of descriptors, which passes
				time.Sleep(acceptPause)
				continue
			}
			from, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
			leave := s.lobby.enter(access.Source(from.Addr()), conn)
			s.running.Go(func() { s.serve(conn, from.Addr().Unmap(), leave) })
		}
	})
}

// Close returns when no command runs any more.
func (s *Server) Close() error {
	s.end(errStopping)
	s.running.Wait()
	return nil
}

func (s *Server) serve(raw net.Conn, from netip.Addr, leaveLobby func()) {
	defer raw.Close()
	defer leaveLobby()
	// Until it has a place, a connection ends by a deadline or with the node.
	_ = raw.SetDeadline(time.Now().Add(loginTimeout))
	keep := context.AfterFunc(s.life, func() { _ = raw.Close() })
	defer keep()
	conn, channels, requests, err := s.login(raw, from)
	if err != nil {
		return
	}
	go ssh.DiscardRequests(requests) // among them remote forwarding
	defer func() {
		_ = conn.Close()
		for range channels { // the library's goroutine ends only once these are taken
		}
	}()
	c := &connection{Server: s, from: from, name: conn.Permissions.Extensions[nameField], key: []byte(conn.Permissions.Extensions[keyField])}
	release, err := s.connections.take(c.name, "connections")
	if err != nil {
		if first, ok := <-channels; ok {
			_ = first.Reject(ssh.ResourceShortage, err.Error())
			_ = raw.SetDeadline(time.Now().Add(s.farewell))
			<-channels // a client that has read the reason hangs up
		}
		return
	}
	defer release()
	leaveLobby()
	keep()
	_ = raw.SetDeadline(time.Time{})
	s.Log.Info("logged in over SSH", "key", c.name, "from", from)
	c.serve(conn, channels)
}
