package rpc

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/nblade/meter"
)

var (
	errStopped  = errors.New("the connection is closing")
	errNotACall = errors.New("the message is not an RPC call")
	errTooLong  = errors.New("the record is too long")
)

// conn is one TCP connection.
type conn struct {
	server  *Server
	service *Service
	socket  *net.TCPConn
	owner   *client
	// stream is the socket, or from a probe on secured. Only a reader that is also the sender changes them.
	stream  net.Conn
	secured *tlsStream

	local, remote netip.AddrPort

	requests, replies buffers
	calls, reads      account
	output            output
	back              backChannel
	source            meter.Source

	// Only the reader uses these.
	call    Call
	input   input
	batch   []byte         // replies that are not yet handed to output
	paused  []byte         // the results of a paused call, while it has no buffer
	arrived meter.Instant  // when the input did
	samples []meter.Sample // of the batch
	turns   turns
	held    held

	lastHeard      atomic.Int64 // by Server.clock
	receivingSince atomic.Int64 // zero unless the rest of a record is awaited
	waiting        atomic.Bool  // for a budget
	inFlight       atomic.Int32 // calls that workers have not yet answered
	working        sync.WaitGroup
	stopOnce       sync.Once
	stopped        chan struct{}
}

func newConn(s *Server, service *Service, socket *net.TCPConn, owner *client) *conn {
	c := &conn{
		server:   s,
		service:  service,
		socket:   socket,
		stream:   socket,
		owner:    owner,
		local:    addressOf(socket.LocalAddr()),
		remote:   addressOf(socket.RemoteAddr()),
		requests: buffers{s.requests.open(&owner.requests), &s.requestPool},
		replies:  buffers{s.replies.open(&owner.replies), &s.replyPool},
		calls:    s.calls.open(&owner.calls),
		reads:    s.reads.open(&owner.reads),
		stopped:  make(chan struct{}),
	}
	c.held.buffers = buffers{s.held.open(&owner.held), &s.heldPool}
	c.source = s.meter.Source(c.remote.Addr())
	c.call.Peer = Peer{Client: c.remote.Addr(), Port: c.remote.Port(), Local: c.local.Addr(), Link: Link{c}, Abandoned: c.stopped}
	c.lastHeard.Store(s.clock.Load())
	return c
}

// stop ends the reading of calls. Those in flight are still answered.
func (c *conn) stop() {
	c.stopOnce.Do(func() {
		close(c.stopped)
		_ = c.socket.SetReadDeadline(time.Unix(1, 0)) // fails only if the socket is closed
	})
}

func (c *conn) isIdle() bool {
	return c.inFlight.Load() == 0 && c.held.count.Load() == 0 && !c.waiting.Load() && c.receivingSince.Load() == 0 && c.output.since.Load() == 0
}

// serve is the reader. It returns when the connection holds nothing.
func (c *conn) serve() {
	c.input.buf = make([]byte, inputBytes)
	c.limitUnsent()
	var err error
	for err == nil {
		if err = c.serveRecord(); err == nil && c.held.calls != nil {
			c.held.buffers.put(c.held.spare)
			c.held.spare = nil
			err = c.serveDue()
		}
	}
	if errors.Is(err, errTooLong) || errors.Is(err, errNotACall) {
		c.server.log.Warn("closing a connection that does not speak RPC", "client", c.call.Client, "error", err)
	}
	c.rest()
	c.dropHeld()
	c.input, c.paused, c.call.Args, c.call.Results = input{}, nil, xdr.Reader{}, xdr.Writer{}
	c.stop()
	if c.working.Wait(); c.call.TLS {
		c.endTLS()
	}
}

// limitUnsent may fail without harm: the kernel's own limit then applies.
func (c *conn) limitUnsent() {
	if raw, err := c.socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentBytes)
		})
	}
}

func (c *conn) serveRecord() error {
	record, owned, err := c.readRecord()
	if record == nil {
		return err
	}
	if c.back.deliver(record) {
		c.requests.put(owned)
		return nil
	}
	call := &c.call
	if !c.service.admit(call, record) {
		c.requests.put(owned)
		return errNotACall
	}
	if call.refusal.reason == unknownFlavor && c.isProbe(call) {
		c.requests.put(owned)
		return c.startTLS()
	}
	call.Sample.Arrived = c.arrived
	if c.server.limiter.Active() {
		if aside, err := c.setAside(); aside || err != nil {
			c.requests.put(owned)
			return err
		}
	}
	return c.dispatch(owned)
}

// dispatch answers the current call, or hands it over.
func (c *conn) dispatch(owned []byte) (err error) {
	call := &c.call
	args, size := call.Args, markSize+call.replySize()
	c.countCall(len(args.Rest()) + size)
	if call.target == nil || !call.target.Blocks {
		if err := c.answerNow(size); !errors.Is(err, ErrWouldBlock) {
			c.requests.put(owned)
			return err
		}
	}
	if err = c.handOver(args.Rest(), owned, size); err != nil && call.Paused != nil {
		call.Paused.Abandon()
	}
	call.Paused, call.ticket = nil, nil
	return err
}

// answerNow adds the reply to the batch, unless the procedure would block.
func (c *conn) answerNow(size int) error {
	if cap(c.batch)-len(c.batch) < size {
		c.flush()
		if c.batch = c.replies.tryGet(max(size, batchBytes)); c.batch == nil {
			c.batch = c.obtain(&c.replies, size)
		}
		if c.batch == nil {
			return errStopped
		}
	}
	c.call.NoWait = true
	var err error
	c.batch, err = c.appendReply(c.batch, &c.call, size)
	if !errors.Is(err, ErrWouldBlock) {
		c.keepSample()
	} else if c.call.Paused != nil {
		c.paused = append(c.paused[:0], c.call.Results.Bytes()...)
	}
	if len(c.batch) == 0 {
		c.flush() // gives the buffer back: the worker will need one as large
	}
	return err
}

// appendReply serves a call and adds its reply, of at most size bytes, as a record.
func (c *conn) appendReply(buf []byte, call *Call, size int) ([]byte, error) {
	record := buf[len(buf) : len(buf)+size]
	err := c.service.run(call, record[markSize:])
	if call.ticket != nil && !errors.Is(err, ErrWouldBlock) {
		call.settle()
	}
	if err != nil {
		if errors.Is(err, ErrSilent) {
			return buf, nil
		}
		return buf, err
	}
	binary.BigEndian.PutUint32(record, lastFragment|uint32(call.Results.Len()))
	return buf[:len(buf)+markSize+call.Results.Len()], nil
}

// handOver gives the current call to a worker. Its arguments lie in owned, or,
// if that is nil, in the input buffer, which they must outlive.
func (c *conn) handOver(args, owned []byte, replySize int) error {
	if owned == nil && len(args) > smallArgs {
		if owned = c.obtain(&c.requests, len(args)); owned == nil {
			return errStopped
		}
		args = append(owned, args...)
	}
	calls, paused := &c.reads, c.call.Paused
	if c.call.target.Blocks || paused != nil && paused.Changes() {
		calls = &c.calls
	}
	reply := c.obtain(&c.replies, replySize)
	if reply == nil || !c.obtainWorker(calls) {
		c.replies.put(reply)
		c.requests.put(owned)
		return errStopped
	}
	if paused != nil {
		copy(reply[markSize:replySize], c.paused)
	}
	c.inFlight.Add(1)
	c.working.Add(1)
	w := c.server.workers.hire(c.server.meter)
	if owned == nil {
		args = append(w.args[:0], args...)
	}
	w.job = job{conn: c, account: calls, call: c.call, request: owned, reply: reply, replySize: replySize, turn: c.passTurn()}
	w.job.call.Args, w.job.call.NoWait = xdr.NewReader(args), false
	w.start <- struct{}{}
	return nil
}

// obtain returns a buffer, or nil if the connection stops while it waits for one.
func (c *conn) obtain(from *buffers, size int) []byte {
	if buf := from.tryGet(size); buf != nil {
		return buf
	}
	c.flush()
	c.waiting.Store(true)
	defer c.waiting.Store(false)
	return from.get(size, c.stopped)
}

func (c *conn) obtainWorker(calls *account) bool {
	if calls.tryTake(1) {
		return true
	}
	c.flush()
	c.waiting.Store(true)
	defer c.waiting.Store(false)
	return calls.take(1, c.stopped)
}

// flush sends the batch.
func (c *conn) flush() {
	c.recordSamples()
	batch := c.batch
	c.batch = nil
	if c.enqueue(batch) {
		c.send()
	}
}
