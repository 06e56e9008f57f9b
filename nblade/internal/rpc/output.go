package rpc

import (
	"net"
	"sync"
	"sync/atomic"
)

// output is a connection's queue of replies. It has no goroutine: whoever finds
// nobody sending becomes the sender, and sends until the queue is empty.
type output struct {
	since atomic.Int64 // when the current write began, by Server.clock, or zero

	mu      sync.Mutex
	queue   [][]byte
	sending bool

	// Only the sender uses these.
	taken   [][]byte
	scratch [][]byte
	vector  net.Buffers // a field, so that it is not allocated for each write
}

// enqueue takes over a reply buffer, which may be empty or nil. It reports
// whether the caller must call send.
func (c *conn) enqueue(buf []byte) bool {
	if len(buf) == 0 {
		c.replies.put(buf)
		return false
	}
	o := &c.output
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queue = append(o.queue, buf)
	mustSend := !o.sending
	o.sending = true
	return mustSend
}

func (c *conn) send() {
	o := &c.output
	for {
		o.mu.Lock()
		o.taken, o.queue = o.queue, o.taken[:0]
		o.sending = len(o.taken) > 0
		rest := o.taken
		o.mu.Unlock()
		if len(rest) == 0 {
			return
		}
		for len(rest) > 0 {
			n := fitOneWrite(rest)
			c.write(rest[:n])
			rest = rest[n:]
		}
	}
}

// fitOneWrite counts the buffers that make up at most MaxRecord bytes, so that
// the stall timeout asks the same speed of a client however much is queued.
func fitOneWrite(bufs [][]byte) int {
	size := 0
	for i, buf := range bufs {
		if size += len(buf); size > MaxRecord {
			return i
		}
	}
	return len(bufs)
}

// write sends buffers with one writev, unless it is through TLS, and gives them back.
func (c *conn) write(bufs [][]byte) {
	o := &c.output
	o.scratch = append(o.scratch[:0], bufs...)
	o.vector = o.scratch
	o.since.Store(c.server.clock.Load())
	n, err := o.vector.WriteTo(c.stream)
	o.since.Store(0)
	c.server.metrics.sent.Add(float64(n))
	if err != nil {
		c.stop()
	}
	for _, buf := range bufs {
		c.replies.put(buf)
	}
	clear(bufs)
	clear(o.scratch)
}
