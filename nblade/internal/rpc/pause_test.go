package rpc

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"
)

type pausedEcho struct {
	f       *fixture
	changes bool
}

func (p pausedEcho) Changes() bool { return p.changes }
func (p pausedEcho) Abandon()      { p.f.abandoned.Add(1) }

func TestAPausedCallKeepsItsResultsAndItsBudget(t *testing.T) {
	f := start(t)
	p := f.dial(0)
	halves := func(xid uint32) []byte {
		return slices.Concat(opaque(pattern(int(xid)*1500, byte(xid))), opaque(pattern(9, byte(xid))))
	}
	const calls, changes = 10, 5
	var all []byte
	for xid := range uint32(calls) {
		// The calls between them reuse the reader's buffers.
		all = slices.Concat(all, record(callOf(xid, procPaused, words(xid%2), halves(xid))), record(callOf(calls, procFill, words(20000))))
	}
	p.send(all)
	for range calls {
		p.receive()
	}
	f.await("all are on workers", func() bool { return f.atGate.Load() == calls })
	if got := [...]int{f.calls.inUse(), f.reads.inUse()}; got != [...]int{changes, calls - changes} {
		t.Errorf("changes and reads in progress: %v", got)
	}
	f.open()
	for range calls {
		reply := p.receive()
		if xid := binary.BigEndian.Uint32(reply); !bytes.Equal(reply, append(success(xid), halves(xid)...)) {
			t.Errorf("call %d has the wrong results", xid)
		}
	}
}

func TestAPausedCallThatGetsNoWorkerIsAbandoned(t *testing.T) {
	f := start(t)
	p := f.dial(0)
	p.send(bytes.Repeat(record(callOf(1, procPaused, words(1, 0, 0))), maxConnectionCalls+1))
	f.await("one waits for a worker", func() bool {
		f.calls.mu.Lock()
		defer f.calls.mu.Unlock()
		return len(f.calls.waiting) == 1
	})
	f.Reset(addressOf(p.RemoteAddr()).Addr())
	f.await("it is abandoned", func() bool { return f.abandoned.Load() > 0 })
	f.open()
	if err := f.close(); err != nil || f.abandoned.Load() != 1 || f.atGate.Load() != maxConnectionCalls {
		t.Errorf("%d were abandoned and %d resumed: %v", f.abandoned.Load(), f.atGate.Load(), err)
	}
}
