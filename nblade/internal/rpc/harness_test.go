package rpc

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

const (
	testProgram = 400000
	patience    = 20 * time.Second
)

// The procedures of the test program.
const (
	procNull     = iota
	procEcho     // returns its opaque argument, from the reader
	procSlowEcho // the same, after asking for a worker
	procFill     // returns as many bytes as it is asked for
	procGated    // waits on a worker for fixture.open
	procWhoAmI
	procPanic
	procDrop
	procSilent
	procTooWeak
	procOverflow
	procPaused     // echoes a first opaque from the reader, and a second from a worker at the gate
	procLink       // sends its connection to fixture.links
	procProtection // returns Peer.TLS and Peer.Certified
)

type fixture struct {
	*Server
	t         testing.TB
	service   *Service
	address   string
	gate      chan struct{}
	open      func()
	atGate    atomic.Int32
	close     func() error
	abandoned atomic.Int32
	links     chan Link
}

func newFixture(t testing.TB) *fixture {
	f := &fixture{Server: NewServer(slog.New(slog.DiscardHandler), nil), t: t, gate: make(chan struct{}), links: make(chan Link, 1)}
	f.open, f.close = sync.OnceFunc(func() { close(f.gate) }), sync.OnceValue(f.Close)
	echo := func(c *Call) error {
		data := c.Args.Opaque()
		if c.Args.Failed() {
			return ErrGarbageArgs
		}
		c.Results.Opaque(data)
		return nil
	}
	echoSize := func(args xdr.Reader) int { return len(args.Rest()) }
	failWith := func(err error) Procedure { return Procedure{Serve: func(*Call) error { return err }} }
	procedures := []Procedure{
		procNull: Null,
		procEcho: {Serve: echo, ResultSize: echoSize},
		procSlowEcho: {ResultSize: echoSize, Serve: func(c *Call) error {
			if err := echo(c); err != nil || !c.NoWait {
				return err
			}
			return ErrWouldBlock
		}},
		procFill: {ResultSize: func(args xdr.Reader) int { return int(args.Uint32()) }, Serve: func(c *Call) error {
			clear(c.Results.Extend(int(c.Args.Uint32())))
			return nil
		}},
		procGated: {Blocks: true, Serve: func(*Call) error {
			f.atGate.Add(1)
			<-f.gate
			return nil
		}},
		procWhoAmI: {Serve: func(c *Call) error {
			for _, word := range append([]uint32{uint32(c.Cred.Flavor), c.Cred.UID, c.Cred.GID}, c.Cred.Groups()...) {
				c.Results.Uint32(word)
			}
			return nil
		}},
		procPaused: {ResultSize: echoSize, Serve: func(c *Call) error {
			changes := c.Args.Bool()
			if c.Paused == nil {
				c.Paused = pausedEcho{f, changes}
				return cmp.Or(echo(c), ErrWouldBlock)
			}
			f.atGate.Add(1)
			<-f.gate
			c.Args.Opaque()
			return echo(c)
		}},
		procLink: {Serve: func(c *Call) error {
			f.links <- c.Link
			return nil
		}},
		procProtection: {Serve: func(c *Call) error {
			c.Results.Bool(c.TLS)
			c.Results.Bool(c.Certified)
			return nil
		}},
		procPanic:   {Serve: func(*Call) error { panic("on purpose") }},
		procDrop:    failWith(ErrDrop),
		procSilent:  failWith(ErrSilent),
		procTooWeak: failWith(ErrTooWeak),
		procOverflow: {Serve: func(c *Call) error {
			c.Results.Extend(SmallResults + 1)
			return nil
		}},
	}
	f.service = f.Service(
		Program{Name: "test", Number: testProgram, Version: 2, Procedures: procedures},
		Program{Name: "test", Number: testProgram, Version: 3, Procedures: procedures},
	)
	return f
}

// start serves on loopback. At the end of the test, nothing may still be held.
func start(t testing.TB, adjust ...func(*timeouts)) *fixture {
	f := newFixture(t)
	for _, change := range adjust {
		change(&f.timeouts)
	}
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	f.address = listener.Addr().String()
	f.ServeTCP(listener, f.service, nil)
	t.Cleanup(func() {
		f.open()
		_ = f.close() // a test that expects an error has checked it
		f.running.Wait()
		if held := [...]int{f.requests.inUse(), f.replies.inUse(), f.calls.inUse() + f.reads.inUse(), len(f.clients)}; held != [4]int{} {
			t.Errorf("request bytes, reply bytes, calls and clients left after Close: %v", held)
		}
	})
	return f
}

func (f *fixture) refusals(b bound) int { return int(testutil.ToFloat64(f.metrics.bounds[b])) }
func (f *fixture) openConnections() int { return int(testutil.ToFloat64(f.metrics.connections)) }

func (f *fixture) await(what string, done func() bool) {
	f.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			f.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

type peer struct {
	*net.TCPConn
	t   testing.TB
	in  *bufio.Reader
	out io.Writer
}

// dial connects as one of many clients, each with its own loopback address.
func (f *fixture) dial(client int) *peer {
	f.t.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 1, byte(client/250), byte(1+client%250))}}
	socket, err := dialer.Dial("tcp4", f.address)
	if err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() { _ = socket.Close() })
	_ = socket.SetDeadline(time.Now().Add(patience))
	return &peer{socket.(*net.TCPConn), f.t, bufio.NewReaderSize(socket, 64), socket}
}

func (p *peer) send(data ...[]byte) {
	p.t.Helper()
	if _, err := p.out.Write(slices.Concat(data...)); err != nil {
		p.t.Fatal(err)
	}
}

func (p *peer) receive() []byte {
	p.t.Helper()
	var mark uint32
	if err := binary.Read(p.in, binary.BigEndian, &mark); err != nil {
		p.t.Fatalf("no reply: %v", err)
	}
	reply := make([]byte, mark&^lastFragment)
	if _, err := io.ReadFull(p.in, reply); err != nil {
		p.t.Fatalf("half a reply: %v", err)
	}
	return reply
}

// ask makes a call that must succeed, and returns its results.
func (p *peer) ask(procedure uint32, args ...[]byte) []byte {
	p.t.Helper()
	p.send(record(callOf(7, procedure, args...)))
	reply := p.receive()
	if !slices.Equal(reply[:replyHeaderSize], success(7)) {
		p.t.Fatalf("procedure %d: reply starts %x", procedure, reply[:replyHeaderSize])
	}
	return reply[replyHeaderSize:]
}

func (p *peer) expectHangUp() {
	p.t.Helper()
	if _, err := io.Copy(io.Discard, p.in); errors.Is(err, os.ErrDeadlineExceeded) {
		p.t.Fatal("the server kept the connection")
	}
}

func words(values ...uint32) []byte {
	var out []byte
	for _, v := range values {
		out = binary.BigEndian.AppendUint32(out, v)
	}
	return out
}

func opaque(data []byte) []byte {
	return slices.Concat(words(uint32(len(data))), data, make([]byte, -len(data)&3))
}

func callOf(xid, procedure uint32, args ...[]byte) []byte {
	return append(words(xid, 0, 2, testProgram, 3, procedure, 0, 0, 0, 0), slices.Concat(args...)...)
}

func success(xid uint32) []byte { return words(xid, 1, 0, 0, 0, 0) }

func record(message []byte) []byte { return append(words(1<<31|uint32(len(message))), message...) }

func pattern(n int, seed byte) []byte {
	data := make([]byte, n)
	for i := range data {
		data[i] = seed + byte(i) + byte(i>>8)
	}
	return data
}
