package transport

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"github.com/sheafnas/sheaf/cf"
)

// The lanes, in the order in which they are dialled.
const (
	laneUrgent = iota
	laneMessages
	laneLowerCalls // of the node with the lower id
	laneHigherCalls
	laneCount
)

// session is the connections to one process of a peer.
type session struct {
	peer    *peer
	process uint64
	ctx     context.Context // its cause says why the session ended
	cancel  context.CancelCauseFunc
	ended   sync.Once

	urgent, messages *lane
	caller           *caller
	callee           *callee

	quiet, silent int // ticks without sending and hearing; the patrol's
}

func newSession(p *peer, process uint64, links []link) *session {
	s := &session{peer: p, process: process}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	ours, theirs := links[laneLowerCalls], links[laneHigherCalls]
	if !p.dials() {
		ours, theirs = theirs, ours
	}
	s.urgent = newLane(links[laneUrgent], 16<<10, &p.counters)
	s.messages = newLane(links[laneMessages], socketChunk, &p.counters)
	s.caller = newCaller(p.id, newLane(ours, socketChunk, &p.counters))
	s.callee = newCallee(s, newLane(theirs, socketChunk, &p.counters))
	return s
}

func (s *session) lanes() [laneCount]*lane {
	return [...]*lane{s.urgent, s.messages, s.caller.lane, s.callee.lane}
}

func (s *session) start() {
	run := func(task func() error) { s.peer.t.tasks.Go(func() { s.end(task()) }) }
	for _, l := range s.lanes() {
		run(l.write)
	}
	run(func() error { return s.receive(s.urgent, s.peer.receivingUrgent) })
	run(func() error { return s.receive(s.messages, s.peer.receiving) })
	run(s.caller.read)
	run(s.callee.read)
}

// end waits for no handler or receiver. The first cause counts.
func (s *session) end(cause error) {
	s.ended.Do(func() {
		if errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF) {
			cause = errHungUp
		}
		s.peer.lost(cause)
		for _, l := range s.lanes() {
			l.close()
		}
		s.caller.close(cause)
		s.callee.close()
		s.cancel(cause)
	})
}

// patrol runs once in each tick.
func (s *session) patrol() {
	s.caller.expire()
	if s.quiet++; s.urgent.spoke.Swap(false) {
		s.quiet = 1
	}
	if s.quiet >= beatTicks {
		s.urgent.signal(frameBeat)
	}
	s.silent++
	for _, l := range s.lanes() {
		// What a slow receiver reads may have been sent long ago.
		if l.socket.heard.Swap(false) && l != s.messages {
			s.silent = 0
		}
	}
	switch {
	case s.silent >= deadTicks:
		s.end(errSilent)
	case s.silent >= doubtTicks:
		// Its beats may be stuck behind a receiver here. Nothing holds up a call lane.
		s.caller.lane.signal(framePing)
	}
}

func (s *session) send(service cf.Service, m cf.Message) bool {
	data := 0
	for _, b := range m.Data {
		data += len(dataOf(b))
	}
	if service >= maxServices || len(m.Head) > cf.MaxHead || len(m.Data) > cf.MaxSegments || len(m.Head)+data > cf.MaxMessage {
		return false
	}
	l, limit := s.messages, int64(maxQueued)
	if m.Urgent {
		l, limit = s.urgent, maxQueuedUrgent
	}
	queued := false
	l.enqueue(func(b *batch) {
		if queued = l.backlog.Load() < limit; !queued {
			return
		}
		b.addHeader(header{kind: frameMessage, service: service, segments: uint16(len(m.Data)), head: uint32(len(m.Head)), data: uint32(data)})
		for _, segment := range m.Data {
			var length [4]byte
			binary.LittleEndian.PutUint32(length[:], uint32(len(dataOf(segment))))
			b.addCopy(length[:])
		}
		b.addOwned(m.Head, nil)
		for _, segment := range m.Data {
			b.addOwned(dataOf(segment), segment)
		}
	})
	l.pushAfter(burstGap)
	return queued
}

// receive reads a lane of messages. The turn keeps out the reader of the next session.
func (s *session) receive(l *lane, turn turn) error {
	for {
		h, err := l.frames.header()
		switch {
		case err != nil:
			return err
		case h.kind == frameBeat:
			continue
		case h.kind != frameMessage:
			return misplaced(h)
		}
		m, err := l.frames.message(h)
		if err != nil {
			return err
		}
		m.Urgent = l == s.urgent
		if !turn.take(s.ctx) {
			m.Release()
			return nil
		}
		if receiver := s.peer.t.receivers[h.service].Load(); receiver != nil && *receiver != nil {
			(*receiver)(s.peer.id, m)
		} else {
			s.peer.dropped.Add(1)
			m.Release()
		}
		turn.give()
	}
}

// turn is a lock that a waiter can give up.
type turn chan struct{}

func (t turn) take(ctx context.Context) bool {
	if ctx.Err() != nil {
		return false
	}
	select {
	case t <- struct{}{}: // much cheaper than the select below
		return true
	default:
	}
	select {
	case t <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

func (t turn) give() { <-t }
