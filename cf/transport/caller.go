package transport

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

// call is an Exchange on its way. It outlives the caller's patience, because its
// credit comes back only with the reply.
type call struct {
	header    header
	deadline  time.Time // zero for none
	abandoned bool      // under caller.mu
	done      chan error

	// mu is held while the caller's memory is in use, and never while waiting.
	mu     sync.Mutex
	x      *cf.Exchange // nil once the caller is free to go
	unsent []byte
}

var idleCalls = sync.Pool{New: func() any { return &call{done: make(chan error, 1)} }}

// finish gives the caller its memory back, and wakes it. The first result counts.
func (c *call) finish(err error) {
	c.mu.Lock()
	first := c.x != nil
	if first {
		c.x, c.unsent = nil, bytes.Clone(c.unsent) // the frame must be completed
	}
	c.mu.Unlock()
	if first {
		c.done <- err
	}
}

// credit is what the calls of one service have spent.
type credit struct {
	calls, bytes int
	waiting      []*call // in order, so that small calls cannot starve a large one
}

func (c *credit) covers(h header) bool {
	return c.calls < creditCalls && c.bytes+h.cost() <= creditBytes
}

// caller is the side of a call lane that asks.
type caller struct {
	node cf.NodeID
	lane *lane

	mu      sync.Mutex
	closed  error
	last    uint32
	sent    map[uint32]*call
	credits [maxServices]credit
}

func newCaller(node cf.NodeID, l *lane) *caller {
	l.socket.dry = l.push // the calls that replies made room for
	return &caller{node: node, lane: l, sent: make(map[uint32]*call)}
}

func (r *caller) call(ctx context.Context, service cf.Service, x *cf.Exchange) error {
	c := idleCalls.Get().(*call)
	c.x, c.unsent, c.deadline, c.abandoned = x, nil, time.Time{}, false
	c.header = header{kind: frameCall, service: service, head: uint32(len(x.Head)), data: uint32(len(x.Data)), room: uint32(min(len(x.Into), bulk.MaxSize))}
	if x.Timeout != 0 {
		c.deadline = time.Now().Add(x.Timeout)
	}

	r.mu.Lock()
	if r.closed != nil {
		r.mu.Unlock()
		return r.closed
	}
	others, first := len(r.sent) > 0, false
	if credit := &r.credits[service]; len(credit.waiting) == 0 && credit.covers(c.header) {
		first = r.send(c)
	} else {
		credit.waiting = append(credit.waiting, c)
	}
	r.mu.Unlock()
	if first {
		if others {
			runtime.Gosched() // one batch of replies wakes many callers: let them join in
		}
		r.lane.push()
	}

	err := r.await(ctx, c)
	if err == nil {
		idleCalls.Put(c) // a failed one may still be in a queue
	}
	return err
}

func (r *caller) await(ctx context.Context, c *call) error {
	ended := ctx.Done()
	if ended == nil {
		return <-c.done
	}
	select {
	case err := <-c.done:
		return err
	case <-ended:
	}
	r.mu.Lock()
	r.abandon(c, ctx.Err())
	r.admit(c.header.service)
	r.mu.Unlock()
	r.lane.push()
	return <-c.done
}

// send spends credit and queues the call. It reports whether the queue was empty;
// if not, whoever began it will push it.
func (r *caller) send(c *call) (first bool) {
	credit := &r.credits[c.header.service]
	credit.calls++
	credit.bytes += c.header.cost()
	for r.last++; r.sent[r.last] != nil; {
		r.last++
	}
	c.header.call = r.last
	r.sent[r.last] = c
	r.lane.enqueue(func(b *batch) {
		first = b.size == 0
		b.addHeader(c.header)
		b.addCopy(c.x.Head)
		b.addLent(c.x.Data, c)
	})
	return first
}

// admit sends the waiting calls that the credit covers.
func (r *caller) admit(service cf.Service) {
	credit := &r.credits[service]
	for len(credit.waiting) > 0 && credit.covers(credit.waiting[0].header) {
		r.send(credit.waiting[0])
		credit.waiting[0] = nil
		credit.waiting = credit.waiting[1:]
	}
}

func (r *caller) abandon(c *call, cause error) {
	if c.abandoned {
		return
	}
	c.abandoned = true
	credit := &r.credits[c.header.service]
	if r.sent[c.header.call] == c {
		r.lane.enqueue(func(b *batch) { b.addHeader(header{kind: frameCancel, call: c.header.call}) })
	} else if i := slices.Index(credit.waiting, c); i >= 0 {
		credit.waiting = slices.Delete(credit.waiting, i, i+1)
	}
	c.finish(&unavailable{r.node, cause})
}

// all returns the calls that were sent or wait for credit, and match.
func (r *caller) all(match func(*call) bool) (calls []*call) {
	for _, c := range r.sent {
		if match(c) {
			calls = append(calls, c)
		}
	}
	for i := range r.credits {
		for _, c := range r.credits[i].waiting {
			if match(c) {
				calls = append(calls, c)
			}
		}
	}
	return calls
}

// expire abandons the calls whose time is up.
func (r *caller) expire() {
	now := time.Now()
	r.mu.Lock()
	late := r.all(func(c *call) bool { return !c.abandoned && !c.deadline.IsZero() && now.After(c.deadline) })
	for _, c := range late {
		r.abandon(c, errTimeout)
	}
	for _, c := range late {
		r.admit(c.header.service)
	}
	r.mu.Unlock()
	r.lane.push()
}

func (r *caller) close(cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = &unavailable{r.node, cause}
	for _, c := range r.all(func(*call) bool { return true }) {
		c.finish(r.closed)
	}
	r.sent, r.credits = nil, [maxServices]credit{}
}

// load returns the number of calls that were sent, and of those that wait for credit.
func (r *caller) load() (sent, waiting int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range r.credits {
		waiting += len(r.credits[i].waiting)
	}
	return len(r.sent), waiting
}

func (r *caller) read() error {
	for {
		h, err := r.lane.frames.header()
		if err != nil {
			return err
		}
		switch h.kind {
		case frameBeat:
		case frameReply, frameDecline, frameTooBig:
			err = r.readReply(h)
		default:
			err = misplaced(h)
		}
		if err != nil {
			return err
		}
	}
}

var errDeclined = errors.New("it does not serve such calls now")

func (r *caller) readReply(h header) error {
	r.mu.Lock()
	c := r.sent[h.call]
	r.mu.Unlock()
	if c == nil || h.data > c.header.room {
		return fmt.Errorf("%w: a reply fits no call", errProtocol)
	}
	var result error
	switch h.kind {
	case frameDecline:
		result = &unavailable{r.node, errDeclined}
	case frameTooBig:
		result = fmt.Errorf("the reply of node %d has more than %d bytes of head or %d of data", r.node, cf.MaxHead, c.header.room)
	default:
		if err := r.readBody(c, h); err != nil {
			return err
		}
	}

	r.mu.Lock()
	if r.closed == nil {
		delete(r.sent, h.call)
		credit := &r.credits[c.header.service]
		credit.calls--
		credit.bytes -= c.header.cost()
		r.admit(c.header.service)
	}
	r.mu.Unlock()
	c.finish(result)
	return nil
}

// readBody reads straight into the caller's memory, for as long as the caller waits.
func (r *caller) readBody(c *call, h header) error {
	var head, data []byte
	c.mu.Lock()
	early := len(c.unsent) > 0
	if x := c.x; x != nil {
		x.Reply, x.Into = resize(x.Reply, int(h.head)), x.Into[:h.data]
		head, data = x.Reply, x.Into
	}
	c.mu.Unlock()
	if early {
		return fmt.Errorf("%w: a reply came before the end of its call", errProtocol)
	}
	if err := r.readInto(c, head, int(h.head)); err != nil {
		return err
	}
	return r.readInto(c, data, int(h.data))
}

func (r *caller) readInto(c *call, into []byte, size int) error {
	socket := r.lane.socket
	for done := 0; done < size; {
		c.mu.Lock()
		if c.x == nil {
			c.mu.Unlock()
			return r.lane.frames.skip(size - done)
		}
		socket.polling = true
		n, err := r.lane.tls.Read(into[done:])
		socket.polling = false
		c.mu.Unlock()
		if done += n; errors.Is(err, os.ErrDeadlineExceeded) {
			err = socket.await()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
