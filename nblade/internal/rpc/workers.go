package rpc

import (
	"runtime"
	"sync"

	"github.com/sheafnas/sheaf/nblade/internal/fair"
	"github.com/sheafnas/sheaf/nblade/meter"
)

// job is a call that may wait, with the buffers that were reserved for it.
type job struct {
	conn           *conn
	account        *account // that the worker is charged to
	call           Call
	request, reply []byte
	replySize      int
	turn           fair.Turn
}

// worker is a goroutine that is reused, so that its stack grows only once.
type worker struct {
	job   job
	args  [smallArgs]byte
	start chan struct{}
}

// workers holds the idle ones. The budgets of calls bound those that serve, and
// at most one more for each connection is sending.
type workers struct {
	mu        sync.Mutex
	idle      []*worker // the last has the warmest stack
	dismissed bool
}

// hire returns a worker that waits for its job and then a signal on start.
func (ws *workers) hire(m *meter.Meter) *worker {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if last := len(ws.idle) - 1; last >= 0 {
		w := ws.idle[last]
		ws.idle = ws.idle[:last]
		return w
	}
	w := &worker{start: make(chan struct{}, 1)}
	go func() {
		post := m.NewPost()
		defer post.Close()
		for range w.start {
			w.job.call.post = post
			w.job.run()
			w.job = job{}
			ws.rest(w)
		}
	}()
	return w
}

func (ws *workers) rest(w *worker) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.dismissed || len(ws.idle) >= maxCalls {
		close(w.start)
		return
	}
	ws.idle = append(ws.idle, w)
}

// dismiss ends the idle workers, and the others when they finish.
func (ws *workers) dismiss() {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, w := range ws.idle {
		close(w.start)
	}
	ws.idle, ws.dismissed = nil, true
}

func (j *job) run() {
	c := j.conn
	defer c.working.Done()
	j.call.Show()
	since := j.lightSince()
	reply, err := c.appendReply(j.reply, &j.call, j.replySize)
	j.endTurn(since)
	j.call.post.Clear()
	j.call.record(&c.source)
	if err != nil {
		c.stop()
	}
	j.call, j.reply = Call{}, nil
	c.requests.put(j.request)
	j.request = nil
	j.account.give(1)
	mustSend := c.enqueue(reply)
	others := c.inFlight.Add(-1)
	if !mustSend {
		return
	}
	if others > 0 {
		// One log flush wakes many workers. Let them queue their replies first.
		runtime.Gosched()
	}
	c.send()
}
