package transport

import (
	"crypto/tls"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// link is a connection with TLS on it.
type link struct {
	tls    *tls.Conn
	socket *socket
}

// close sends no TLS alert, which could block. Frames say where they end.
func (l link) close() { l.socket.Close() }

// Setting a deadline fails only on a closed connection, which its next use reports.
func (l link) endIn(d time.Duration) { _ = l.socket.SetDeadline(time.Now().Add(d)) }
func (l link) keep()                 { _ = l.socket.SetDeadline(time.Time{}) }

// socket lies under TLS, which would make a system call for each record of 16 KiB.
// It passes everything through until buffer is called. From then on Write only
// collects, and so never blocks.
type socket struct {
	net.Conn
	buffered bool

	in, unread []byte
	// polling makes Read report a timeout, which TLS survives, in place of waiting.
	polling  bool
	dry      func() // runs before the reader may wait
	received *atomic.Uint64
	heard    atomic.Bool

	mu        sync.Mutex // TLS also writes from the reader, to send an alert
	collected []byte

	// These belong to whoever has the turn to write.
	out      []byte
	written  int // of out
	raw      syscall.RawConn
	writeNow func(fd uintptr) bool
	sent     *atomic.Uint64
}

func (s *socket) buffer(size int, c *counters) {
	s.buffered, s.in, s.received, s.sent = true, make([]byte, size), &c.received, &c.sent
	s.raw, _ = s.Conn.(*net.TCPConn).SyscallConn() // fails only for nil
	s.writeNow = func(fd uintptr) bool {
		if n, err := syscall.Write(int(fd), s.out[s.written:]); err == nil {
			s.written += n
		}
		return true
	}
}

func (s *socket) Read(b []byte) (int, error) {
	if !s.buffered {
		return s.Conn.Read(b)
	}
	if len(s.unread) == 0 {
		if s.polling {
			return 0, os.ErrDeadlineExceeded
		}
		if err := s.await(); err != nil {
			return 0, err
		}
	}
	n := copy(b, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

// await waits for input. There must be none unread.
func (s *socket) await() error {
	if s.dry != nil {
		s.dry()
	}
	n, err := s.Conn.Read(s.in)
	if n == 0 {
		return err
	}
	s.unread = s.in[:n]
	s.received.Add(uint64(n))
	s.heard.Store(true)
	return nil
}

func (s *socket) Write(b []byte) (int, error) {
	if !s.buffered {
		return s.Conn.Write(b)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.collected = append(s.collected, b...)
	return len(b), nil
}

// take reports whether there is anything to write.
func (s *socket) take() bool {
	if len(s.out) == 0 {
		s.mu.Lock()
		s.out, s.collected = s.collected, s.out
		s.mu.Unlock()
	}
	return len(s.out) > 0
}

// tryFlush reports false if bytes are left, for whatever reason. flush will name it.
func (s *socket) tryFlush() bool {
	if !s.take() {
		return true
	}
	if s.raw.Write(s.writeNow) != nil || s.written < len(s.out) {
		return false
	}
	s.flushed()
	return true
}

func (s *socket) flush() error {
	for s.take() {
		if _, err := s.Conn.Write(s.out[s.written:]); err != nil {
			return err
		}
		s.flushed()
	}
	return nil
}

func (s *socket) flushed() {
	s.sent.Add(uint64(len(s.out)))
	s.out, s.written = s.out[:0], 0
}
