package transport

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
)

// debt is the credit that one call took.
type debt struct {
	service cf.Service
	bytes   int
}

// callee is the side of a call lane that answers.
type callee struct {
	session *session
	lane    *lane
	// owed counts a call until its reply leaves the queue, which bounds the queue too.
	owed [maxServices]struct{ calls, bytes atomic.Int64 }

	request cf.Request // the reader's
	reply   []byte

	mu     sync.Mutex
	busy   map[uint32]*worker
	idle   []*worker // the last has the warmest stack
	closed bool
}

// worker is a goroutine that is reused, with its context, until a call is cancelled.
type worker struct {
	start   chan struct{}
	ctx     context.Context
	cancel  context.CancelFunc
	header  header
	handler cf.Handler
	request cf.Request
	reply   []byte
}

func newCallee(s *session, l *lane) *callee {
	e := &callee{session: s, lane: l, reply: make([]byte, 0, inlineLimit), busy: make(map[uint32]*worker)}
	l.socket.dry = l.push // the replies that the reader made itself
	l.leaving = func(b *batch) {
		for _, d := range b.repaid {
			e.owed[d.service].calls.Add(-1)
			e.owed[d.service].bytes.Add(int64(-d.bytes))
		}
	}
	return e
}

func (e *callee) read() error {
	for {
		h, err := e.lane.frames.header()
		if err != nil {
			return err
		}
		switch h.kind {
		case frameCall:
			err = e.readCall(h)
		case frameCancel:
			e.mu.Lock()
			if w := e.busy[h.call]; w != nil {
				w.cancel()
			}
			e.mu.Unlock()
		case framePing:
			e.lane.signal(frameBeat)
		default:
			err = misplaced(h)
		}
		if err != nil {
			return err
		}
	}
}

func (e *callee) readCall(h header) error {
	owed := &e.owed[h.service]
	if owed.calls.Add(1) > creditCalls || owed.bytes.Add(int64(h.cost())) > creditBytes {
		return fmt.Errorf("%w: it made more calls than its credit covers", errProtocol)
	}
	p, r := e.session.peer, &e.request
	if err := e.lane.frames.request(h, r); err != nil {
		return err
	}
	p.served.Add(1)
	r.From, r.NoWait, r.Reply, r.ReplyData = p.id, true, e.reply, nil
	handler := p.t.handlers[h.service].Load()
	served := handler != nil && *handler != nil
	done := served && (*handler)(e.session.ctx, r)
	if served && !done && e.delegate(h, *handler) {
		return nil
	}
	if _, queued := e.answer(h, r, done); queued > inlineLimit {
		e.lane.push()
	}
	return nil
}

// answer queues the reply and releases the request. It reports whether the queue
// was empty, and its size.
func (e *callee) answer(h header, r *cf.Request, done bool) (first bool, queued int) {
	r.Data.Release()
	data := r.ReplyData
	queued = e.lane.enqueue(func(b *batch) {
		first = b.size == 0
		b.repaid = append(b.repaid, debt{h.service, h.cost()})
		switch {
		case !done:
			b.addHeader(header{kind: frameDecline, call: h.call})
		case len(r.Reply) > cf.MaxHead || len(dataOf(data)) > int(h.room):
			b.addHeader(header{kind: frameTooBig, call: h.call})
		default:
			b.addHeader(header{kind: frameReply, call: h.call, head: uint32(len(r.Reply)), data: uint32(len(dataOf(data)))})
			b.addCopy(r.Reply)
			b.addOwned(dataOf(data), data)
			data = nil
		}
	})
	data.Release()
	*r = cf.Request{Head: recycle(r.Head, keptHead)}
	return first, queued
}

// delegate passes the reader's request to a worker.
func (e *callee) delegate(h header, handler cf.Handler) bool {
	// Handlers may outlast their session, so credit alone does not bound them.
	running := &e.session.peer.running[h.service]
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed || running.Load() >= 2*creditCalls {
		return false
	}
	running.Add(1)
	w, r := e.hire(), &e.request
	if w.ctx == nil || w.ctx.Err() != nil {
		w.ctx, w.cancel = context.WithCancel(e.session.ctx)
	}
	r.ReplyData.Release()
	spare := w.request.Head
	w.header, w.handler, w.request = h, handler, cf.Request{From: r.From, Head: r.Head, Data: r.Data, Reply: w.reply}
	*r = cf.Request{Head: spare}
	e.busy[h.call] = w
	w.start <- struct{}{}
	return true
}

func (e *callee) hire() *worker {
	if last := len(e.idle) - 1; last >= 0 {
		w := e.idle[last]
		e.idle = e.idle[:last]
		return w
	}
	w := &worker{start: make(chan struct{}, 1), reply: make([]byte, 0, 2<<10)}
	e.session.peer.t.tasks.Go(func() {
		for range w.start {
			e.work(w)
		}
		w.cancel()
	})
	return w
}

func (e *callee) work(w *worker) {
	h := w.header
	done := w.handler(w.ctx, &w.request)
	e.session.peer.running[h.service].Add(-1)
	first, _ := e.answer(h, &w.request, done)

	e.mu.Lock()
	delete(e.busy, h.call)
	others := len(e.busy) > 0
	if e.closed || len(e.idle) >= creditCalls {
		close(w.start)
	} else {
		e.idle = append(e.idle, w)
	}
	e.mu.Unlock()

	if first {
		if others {
			runtime.Gosched() // one log flush wakes many workers: let them join in
		}
		e.lane.push()
	}
}

// close ends the idle workers, and the others when they finish.
func (e *callee) close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, w := range e.idle {
		close(w.start)
	}
	e.idle, e.closed = nil, true
}
