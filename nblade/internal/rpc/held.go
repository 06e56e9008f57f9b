package rpc

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/nblade/limit"
)

// A call that has to wait for a limit is set aside, in a budget that serves nothing else, and
// its reader goes on with the calls and replies behind it. When the call may start, the limiter
// interrupts the reader, which serves it as if it had just come.
//
// A reader with calls set aside finds room for the next record before it reads that, so it never
// waits with a buffer that others need. Only its first can find the budget spent by others.
// That one is served at once, and its ticket waits in its place, even after the connection has ended.

var errNoAdvance = errors.New("the call can neither be set aside nor served before its turn")

// heldCall is a call that is set aside.
type heldCall struct {
	call   Call
	args   []byte // nil if it has been served
	ticket *limit.Ticket
}

// held is the calls that one connection has set aside.
type held struct {
	count atomic.Int32

	// Only the reader uses these.
	buffers buffers
	calls   map[*heldCall]struct{}
	spare   []byte // room for the record that is being read
	charges []limit.Charge

	mu      sync.Mutex
	due     []*heldCall
	started chan struct{}
}

// Limit has calls wait for a limiter. It comes before the first connection.
func (s *Server) Limit(l *limit.Limiter) { s.limiter = l }

// setAside reports whether the current call, which has been admitted, is left for later.
func (c *conn) setAside() (bool, error) {
	h, call := &c.held, &c.call
	if call.target == nil || call.target.Cost == nil {
		return false, nil
	}
	h.charges = call.target.Cost(call, h.charges[:0])
	ticket, now := c.server.limiter.Admit(call.Client, h.charges)
	if call.ticket = ticket; now {
		return false, nil
	}
	args, room := call.Args.Rest(), h.spare
	if h.spare = nil; cap(room) != bufferSize(len(args)) {
		if fitting := h.buffers.tryGet(len(args)); fitting != nil {
			h.buffers.put(room)
			room = fitting
		}
	}
	waiting := &heldCall{ticket: ticket}
	if room != nil {
		room = append(room, args...)
		waiting.call, waiting.args = *call, room
		waiting.call.Args, waiting.call.Results = xdr.NewReader(waiting.args), xdr.Writer{}
		call.ticket = nil
	} else if !ticket.Advance() {
		c.server.metrics.bounds[boundAdvances].Inc()
		return false, errNoAdvance // the client sends it again
	}
	if h.calls == nil {
		h.calls, h.started = map[*heldCall]struct{}{}, make(chan struct{}, 1)
	}
	h.calls[waiting] = struct{}{}
	h.count.Add(1)
	ticket.Wait(func() { c.start(waiting) })
	return room != nil, nil
}

// start is called by the limiter.
func (c *conn) start(call *heldCall) {
	h := &c.held
	h.mu.Lock()
	h.due = append(h.due, call)
	first := len(h.due) == 1
	h.mu.Unlock()
	if first {
		_ = c.socket.SetReadDeadline(time.Unix(1, 0)) // fails only if the socket is closed
		select {
		case h.started <- struct{}{}:
		default:
		}
	}
}

// wasInterrupted reports whether start has caused the error of a read, and then lets the next read wait again.
func (c *conn) wasInterrupted(err error) bool {
	if c.held.calls == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
		return false
	}
	return c.socket.SetReadDeadline(time.Time{}) == nil && !isClosed(c.stopped) // in this order, since stop sets a deadline too
}

// serveDue serves the calls that may start.
func (c *conn) serveDue() (err error) {
	h := &c.held
	h.mu.Lock()
	due := h.due
	h.due = nil
	h.mu.Unlock()
	for _, waiting := range due {
		if waiting.args != nil {
			if c.owner.fair.Restrained() {
				c.awaitTurn(len(waiting.args))
			}
			peer := c.call.Peer
			c.call = waiting.call
			err = c.dispatch(nil)
			c.call.Peer = peer
		}
		if c.forgetHeld(waiting); err != nil {
			return err
		}
	}
	return nil
}

func (c *conn) forgetHeld(waiting *heldCall) {
	h := &c.held
	h.buffers.put(waiting.args)
	delete(h.calls, waiting)
	h.count.Add(-1)
}

// makeRoom waits until a record of so many bytes could be set aside, or no call is any more.
func (c *conn) makeRoom(bytes int) error {
	h := &c.held
	c.stopStallTimer() // this wait is not the client's fault
	for h.count.Load() > 0 {
		if h.spare = h.buffers.tryGet(bytes); h.spare != nil {
			break
		}
		c.rest()
		h.buffers.budget.waits.Inc()
		select {
		case <-h.started:
		case <-c.stopped:
			return errStopped
		}
		if err := c.serveDue(); err != nil {
			return err
		}
	}
	return nil
}

// dropHeld forgets the calls of a connection that has ended. The client sends them again.
func (c *conn) dropHeld() {
	h := &c.held
	for waiting := range h.calls {
		waiting.ticket.Cancel()
		c.forgetHeld(waiting)
	}
	h.buffers.put(h.spare)
	h.spare, h.due = nil, nil
}

// settle comes when a call has ended.
func (c *Call) settle() {
	c.ticket.Settle(int(c.Sample.Read) + int(c.Sample.Written))
	c.ticket = nil
}

// Copied notes bytes that a Limited call has moved from file to file.
func (c *Call) Copied(from, to cf.VolumeID, bytes int) { c.ticket.Copied(from, to, bytes) }

// Limited reports whether limits apply to the call.
func (c *Call) Limited() bool { return c.ticket != nil }
