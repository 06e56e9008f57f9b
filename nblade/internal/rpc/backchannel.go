package rpc

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

const (
	// maxBackWait bounds Link.Call whatever its context says.
	maxBackWait = time.Minute
	// bufferPoll is how often a call looks for a buffer. Only the reader may queue for one.
	bufferPoll = 10 * time.Millisecond
)

// The reasons why Link.Call has sent nothing, or gets no reply.
var (
	ErrLinkClosed = errors.New("the client's connection has ended")
	ErrLinkBusy   = errors.New("too many calls await the client's reply")
)

// Link is the TCP connection of a call. It can be compared, and kept after the connection ends.
type Link struct{ conn *conn }

// Done is closed when the connection takes no more calls or replies.
func (l Link) Done() <-chan struct{} { return l.conn.stopped }

// Closed reports whether Done is closed, or there never was a connection.
func (l Link) Closed() bool { return l.conn == nil || isClosed(l.conn.stopped) }

// Call calls the client on its own connection (RFC 8881, 2.10.3.1), and returns the
// results. The connection's reader receives them, so it must not be the caller.
func (l Link) Call(ctx context.Context, to Target, procedure uint32, args []byte) (xdr.Reader, error) {
	if l.Closed() {
		return xdr.Reader{}, ErrLinkClosed
	}
	if maxCallHeader+len(args) > maxBackBytes {
		return xdr.Reader{}, errTooLong
	}
	ctx, cancel := context.WithTimeout(ctx, maxBackWait)
	defer cancel()
	c := l.conn
	xid, answer := c.back.expect()
	if answer == nil {
		return xdr.Reader{}, ErrLinkBusy
	}
	defer c.back.forget(xid)
	for poll := time.After(0); ; {
		select {
		case <-poll:
			if buf := c.replies.tryGet(maxCallHeader + len(args)); buf == nil {
				poll = time.After(bufferPoll)
			} else if c.enqueue(to.appendCall(buf, xid, procedure, args)) {
				go c.send() // a client that does not read must not hold the caller
			}
		case reply := <-answer:
			if reply == nil {
				return xdr.Reader{}, errTooLong
			}
			return to.results(reply, xid, procedure)
		case <-c.stopped:
			if len(answer) == 0 {
				return xdr.Reader{}, ErrLinkClosed
			}
		case <-ctx.Done():
			return xdr.Reader{}, ctx.Err()
		}
	}
}

// backChannel is the calls that await a reply on one connection.
type backChannel struct {
	mu      sync.Mutex
	xid     uint32
	waiting map[uint32]chan []byte // nil until the first call
}

// expect returns a new xid and where its reply will come, or nil if there are too many.
func (b *backChannel) expect() (xid uint32, answer chan []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiting == nil {
		b.xid, b.waiting = rand.Uint32(), map[uint32]chan []byte{}
	}
	if len(b.waiting) >= maxBackCalls {
		return 0, nil
	}
	b.xid++
	b.waiting[b.xid] = make(chan []byte, 1)
	return b.xid, b.waiting[b.xid]
}

func (b *backChannel) forget(xid uint32) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.waiting, xid)
}

// deliver reports whether a record is a reply on a connection that has had calls. One
// that nobody waits for any more is dropped, and one that is too long arrives as nil.
func (b *backChannel) deliver(record []byte) bool {
	if len(record) < 8 || binary.BigEndian.Uint32(record[4:]) != typeReply {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	xid := binary.BigEndian.Uint32(record)
	if answer := b.waiting[xid]; answer != nil {
		if delete(b.waiting, xid); len(record) > maxBackBytes {
			record = nil
		}
		answer <- slices.Clone(record)
	}
	return b.waiting != nil
}
