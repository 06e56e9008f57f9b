package transport

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf/bulk"
)

// lane is one connection of a session, with its queue of frames to send.
//
// Whoever has the turn writes. A sender takes it for one small batch and one system
// call that cannot block, which spares a wake-up, and passes all else to the writer.
type lane struct {
	link
	frames frameReader
	wake   chan struct{} // passes the turn to the writer
	// leaving is told of a batch before any of it is sent.
	leaving func(*batch)
	backlog atomic.Int64 // bytes that are queued or being encrypted
	spoke   atomic.Bool

	mu        sync.Mutex
	queue     *batch
	taken     bool // the turn
	closed    bool
	lastWrite time.Time

	sending   *batch // belongs to the turn
	unflushed int
}

// batch is frames in order: its bytes, with the large pieces set in.
type batch struct {
	bytes  []byte
	pieces []piece
	size   int
	repaid []debt // by the replies in it
}

// piece is bytes that are encrypted from where they lie.
type piece struct {
	at     int // in batch.bytes
	data   []byte
	buffer *bulk.Buffer // holds data, or nil
	lender *call        // has the data, in place of the above
}

func (b *batch) addHeader(h header) {
	b.bytes = h.append(b.bytes)
	b.size += headerSize
}

func (b *batch) addCopy(data []byte) {
	b.bytes = append(b.bytes, data...)
	b.size += len(data)
}

// addOwned takes over data, and a hold on the buffer that it may lie in.
func (b *batch) addOwned(data []byte, buffer *bulk.Buffer) {
	if len(data) <= copyLimit {
		b.addCopy(data)
		buffer.Release()
		return
	}
	b.pieces = append(b.pieces, piece{at: len(b.bytes), data: data, buffer: buffer})
	b.size += len(data)
}

// addLent adds the data of a call, which may take it back.
func (b *batch) addLent(data []byte, lender *call) {
	if len(data) <= copyLimit {
		b.addCopy(data)
		return
	}
	lender.unsent = data
	b.pieces = append(b.pieces, piece{at: len(b.bytes), lender: lender})
	b.size += len(data)
}

func (b *batch) reset() {
	for _, p := range b.pieces {
		p.buffer.Release()
	}
	clear(b.pieces)
	*b = batch{bytes: recycle(b.bytes, keptBatch), pieces: b.pieces[:0], repaid: b.repaid[:0]}
}

func newLane(l link, readSize int, c *counters) *lane {
	l.socket.buffer(readSize, c)
	return &lane{link: l, frames: frameReader{in: l.tls}, wake: make(chan struct{}, 1), queue: new(batch), sending: new(batch)}
}

// enqueue lets add put frames in the queue, and returns the queue's size, or zero if
// the lane is closed. They stay there until the next push.
func (l *lane) enqueue(add func(*batch)) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return 0
	}
	before := l.queue.size
	add(l.queue)
	l.backlog.Add(int64(l.queue.size - before))
	return l.queue.size
}

// signal sends a frame that is only a header, unless it would wait behind another.
func (l *lane) signal(kind frameKind) {
	l.enqueue(func(b *batch) {
		if b.size == 0 {
			b.addHeader(header{kind: kind})
		}
	})
	l.push()
}

// push has the queue sent, and never waits.
func (l *lane) push() { l.pushAfter(0) }

// pushAfter leaves the queue to the writer if the last write is less than gap ago,
// so that the rest of a burst can join it.
func (l *lane) pushAfter(gap time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.taken || l.closed || l.queue.size == 0 {
		return
	}
	l.taken = true
	if l.queue.size <= inlineLimit && (gap == 0 || time.Since(l.lastWrite) > gap) {
		l.queue, l.sending = l.sending, l.queue
		l.mu.Unlock()
		done := l.encrypt() == nil && l.socket.tryFlush() // too small for encrypt to flush
		l.unflushed = 0
		l.mu.Lock()
		if gap > 0 {
			l.lastWrite = time.Now()
		}
		if done && l.queue.size == 0 && !l.closed {
			l.taken = false
			return
		}
	}
	l.wake <- struct{}{}
}

// write is the lane's writer. It returns nil once the lane is closed.
func (l *lane) write() error {
	for range l.wake {
		for more := true; more; {
			if err := l.socket.flush(); err != nil {
				return err
			}
			l.unflushed = 0
			l.mu.Lock()
			if l.closed {
				l.mu.Unlock()
				return nil
			}
			if more = l.queue.size > 0; more {
				l.queue, l.sending = l.sending, l.queue
			}
			l.taken = more
			l.mu.Unlock()
			if more {
				if err := l.encrypt(); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// encrypt passes the batch to the socket, which it flushes after each socketChunk.
func (l *lane) encrypt() error {
	b := l.sending
	defer b.reset()
	l.spoke.Store(true)
	if l.leaving != nil {
		l.leaving(b)
	}
	from := 0
	for i := range b.pieces {
		p := &b.pieces[i]
		if err := l.encryptAll(b.bytes[from:p.at]); err != nil {
			return err
		}
		from = p.at
		if err := l.encryptPiece(p); err != nil {
			return err
		}
	}
	return l.encryptAll(b.bytes[from:])
}

func (l *lane) encryptPiece(p *piece) error {
	if p.lender == nil {
		err := l.encryptAll(p.data)
		p.buffer.Release()
		p.buffer = nil
		return err
	}
	for c, more := p.lender, true; more; {
		var err error
		c.mu.Lock()
		c.unsent, err = l.encryptSome(c.unsent)
		more = len(c.unsent) > 0
		c.mu.Unlock()
		if err == nil {
			err = l.flushIfFull()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *lane) encryptAll(data []byte) (err error) {
	for len(data) > 0 && err == nil {
		if data, err = l.encryptSome(data); err == nil {
			err = l.flushIfFull()
		}
	}
	return err
}

// encryptSome never blocks.
func (l *lane) encryptSome(data []byte) (rest []byte, err error) {
	n, err := l.tls.Write(data[:min(len(data), socketChunk)])
	l.unflushed += n
	l.backlog.Add(int64(-n))
	return data[n:], err
}

func (l *lane) flushIfFull() error {
	if l.unflushed < socketChunk {
		return nil
	}
	l.unflushed = 0
	return l.socket.flush()
}

// close drops the queue, and ends the reader and the writer.
func (l *lane) close() {
	l.mu.Lock()
	l.closed = true
	l.queue.reset()
	if !l.taken {
		l.taken = true
		l.wake <- struct{}{}
	}
	l.mu.Unlock()
	l.link.close()
}
