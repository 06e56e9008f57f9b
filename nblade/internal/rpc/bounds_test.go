package rpc

import (
	"bytes"
	"runtime"
	"testing"
	"time"
)

func impatient(t *timeouts) { t.patrol, t.pressedStall = 10*time.Millisecond, 200*time.Millisecond }

func stallInRecord(p *peer) { p.send(words(1<<31|mib), make([]byte, 100)) }

func neverRead(p *peer) {
	_ = p.SetReadBuffer(4 * kib)
	p.send(bytes.Repeat(record(callOf(1, procFill, words(mib))), 50))
}

func queueAtGate(p *peer, calls int) { p.send(bytes.Repeat(record(callOf(1, procGated)), calls)) }

func TestCallsInFlightAreBounded(t *testing.T) {
	f := start(t)
	const each = 200
	var peers []*peer
	type step struct{ client, want int }
	steps := []step{
		{0, maxConnectionCalls},
		{0, maxClientCalls},
		{0, maxClientCalls},
		{1, maxClientCalls + maxConnectionCalls},
		{2, maxCalls - reservedCalls},
		{2, maxCalls - reservedCalls},
	}
	// Each later client still gets a few, until the reserve is spent too.
	for n := 1; n <= reservedCalls/modestCalls+1; n++ {
		steps = append(steps, step{4 + n, min(maxCalls-reservedCalls+n*modestCalls, maxCalls)})
	}
	for _, step := range steps {
		p := f.dial(step.client)
		peers = append(peers, p)
		queueAtGate(p, each)
		f.await("the connection waits", func() bool {
			f.calls.mu.Lock()
			defer f.calls.mu.Unlock()
			return len(f.calls.waiting) == len(peers) && f.calls.used == int(f.atGate.Load())
		})
		if got := int(f.atGate.Load()); got != step.want {
			t.Fatalf("%d calls run after connection %d, want %d", got, len(peers), step.want)
		}
	}
	f.dial(4).ask(procNull)

	f.open()
	for _, p := range peers {
		for range each {
			p.receive()
		}
	}
}

func TestParkedCallsOfTwoClientsLetOthersWork(t *testing.T) {
	f := start(t)
	for _, client := range []int{0, 0, 0, 1, 1, 1} {
		queueAtGate(f.dial(client), maxConnectionCalls)
	}
	f.await("both hold all they may", func() bool { return f.atGate.Load() == 2*maxClientCalls })
	other, args := f.dial(2), opaque(pattern(64*kib, 0))
	for range 20 {
		if !bytes.Equal(other.ask(procSlowEcho, args), args) {
			t.Fatal("wrong echo")
		}
	}
}

// A snapshot holds changes. However much they have taken, a read that needs a worker gets one.
func TestHeldChangesLeaveRoomForReads(t *testing.T) {
	f := start(t)
	var peers []*peer
	for _, client := range []int{0, 0, 1, 1} {
		p := f.dial(client)
		queueAtGate(p, maxConnectionCalls)
		peers = append(peers, p)
	}
	f.await("both clients hold all the calls they may", func() bool { return f.atGate.Load() == 2*maxClientCalls })
	const large = maxRequestBytes / MaxRecord
	for n := range large {
		p := f.dial(2 + n)
		p.send(record(callOf(1, procGated, make([]byte, mib))))
		peers = append(peers, p)
	}
	f.await("large writes are held too", func() bool { return f.atGate.Load() == 2*maxClientCalls+large })
	stallInRecord(f.dial(2 + large))
	f.await("no buffer for a call is left", f.requests.isPressed)

	args := opaque(pattern(300, 0))
	for _, p := range peers {
		if !bytes.Equal(p.ask(procSlowEcho, args), args) {
			t.Fatal("wrong echo")
		}
	}
}

func TestHangingUpDoesNotClearAClientsAccount(t *testing.T) {
	f := start(t)
	for n := 1; n <= 4; n++ {
		p := f.dial(0)
		queueAtGate(p, 100)
		f.await("the calls run", func() bool { return int(f.atGate.Load()) >= min(100*n, maxClientCalls) })
		f.mu.Lock()
		for c := range f.conns {
			f.cutOff(c)
		}
		f.mu.Unlock()
	}
	if got := f.calls.inUse(); got != maxClientCalls {
		t.Fatalf("the client holds %d calls, want %d", got, maxClientCalls)
	}
}

func TestOneClientCannotStarveAnother(t *testing.T) {
	f := start(t)
	for range 60 {
		stallInRecord(f.dial(0))
		neverRead(f.dial(0))
		queueAtGate(f.dial(0), 10)
	}
	f.await("the client holds all it may", func() bool {
		return f.requests.inUse() > maxClientRequestBytes-MaxRecord && f.replies.inUse() > maxClientReplyBytes-MaxRecord
	})
	other, args := f.dial(1), opaque(pattern(mib, 0))
	for range 20 {
		if !bytes.Equal(other.ask(procSlowEcho, args), args) {
			t.Fatal("wrong echo")
		}
	}
	if f.requests.isPressed() || f.replies.isPressed() || f.refusals(boundStall) != 0 {
		t.Error("the other client got through only by a shortage or a timeout")
	}
}

func TestManyStalledClientsYieldToOneThatWorks(t *testing.T) {
	f := start(t, impatient)
	for i := range 200 {
		stallInRecord(f.dial(i % 5))
		neverRead(f.dial(i % 5))
	}
	f.await("the totals are spent", func() bool { return f.requests.isPressed() && f.replies.isPressed() })
	args := opaque(pattern(mib, 0))
	if !bytes.Equal(f.dial(9).ask(procSlowEcho, args), args) {
		t.Fatal("wrong echo")
	}
	if cut := f.refusals(boundStall); cut == 0 || cut > 300 {
		t.Errorf("%d of 400 stalled connections went first: the newcomer should pass those that wait", cut)
	}
}

func heapAndStacks() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapInuse + stats.StackInuse)
}

func TestMemoryWithAThousandBadConnections(t *testing.T) {
	f := start(t, func(t *timeouts) { t.pressedStall = t.stall })
	before := heapAndStacks()
	for i := range 1000 {
		switch p := f.dial(i % 20); i % 3 {
		case 0:
			stallInRecord(p)
		case 1:
			neverRead(p)
		default:
			p.send(bytes.Repeat(record(callOf(1, procGated, make([]byte, 4*kib))), 4))
		}
	}
	f.await("every budget is spent", func() bool {
		return f.openConnections() == 1000 && f.requests.isPressed() && f.replies.isPressed()
	})
	f.dial(21).ask(procEcho, opaque(make([]byte, 4*kib)))
	used := heapAndStacks() - before
	t.Logf("1,000 connections hold %d MiB", used/mib)
	if used > 100*mib {
		t.Errorf("1,000 connections hold %d MiB", used/mib)
	}
}

func TestStalledConnectionsAreCutOffAndIdleOnesKept(t *testing.T) {
	f := start(t, impatient, func(t *timeouts) { t.stall = 200 * time.Millisecond })
	idle, busy := f.dial(0), f.dial(0)
	idle.ask(procNull)
	queueAtGate(busy, maxConnectionCalls+1)
	stallInRecord(f.dial(0))
	neverRead(f.dial(0))
	f.dial(0).send([]byte{0x80})
	trickler := f.dial(0)
	stallInRecord(trickler)
	f.await("four connections are cut off", func() bool {
		_, _ = trickler.Write([]byte{0}) // fails in the end
		return f.refusals(boundStall) == 4
	})
	idle.ask(procNull)
	f.open()
	for range maxConnectionCalls + 1 {
		busy.receive()
	}
}

func TestClientAtItsLimitLosesItsOwnIdleConnection(t *testing.T) {
	f := start(t)
	bystander, idle := f.dial(1), f.dial(0)
	for range maxClientConnections - 1 {
		queueAtGate(f.dial(0), 1)
	}
	f.await("all but one are busy", func() bool { return f.atGate.Load() == maxClientConnections-1 })

	newcomer := f.dial(0)
	queueAtGate(newcomer, 1)
	idle.expectHangUp()
	f.await("all are busy", func() bool { return f.atGate.Load() == maxClientConnections })
	f.dial(0).expectHangUp()

	bystander.ask(procNull)
	f.open()
	newcomer.receive()
	if got := f.refusals(boundClientConnections); got != 2 {
		t.Errorf("counted %d refusals, want 2", got)
	}
}

func TestFullServerShedsTheGreediestClient(t *testing.T) {
	f := start(t)
	var modest []*peer
	for i := range maxConnections - 20 {
		modest = append(modest, f.dial(1+i/4))
	}
	for range 20 {
		queueAtGate(f.dial(0), 1) // not even idle
	}
	f.await("the server is full", func() bool { return f.atGate.Load() == 20 })
	for i := range 10 {
		f.dial(500 + i).ask(procNull)
	}
	for _, p := range modest {
		p.ask(procNull)
	}
	if open, shed := f.openConnections(), f.refusals(boundConnections); open != maxConnections || shed != 10 {
		t.Errorf("%d connections are open after shedding %d", open, shed)
	}
}

func TestCloseAnswersCallsInFlight(t *testing.T) {
	f := start(t)
	p := f.dial(0)
	queueAtGate(p, 3)
	f.await("the calls run", func() bool { return f.atGate.Load() == 3 })
	time.AfterFunc(50*time.Millisecond, f.open)
	if err := f.close(); err != nil {
		t.Fatal(err)
	}
	for range 3 {
		p.receive()
	}
	p.expectHangUp()
}

func TestCloseDoesNotWaitForever(t *testing.T) {
	hurried := func(t *timeouts) { t.drain = 50 * time.Millisecond }
	f := start(t, hurried)
	neverRead(f.dial(0))
	f.await("a reply is stuck", func() bool { return f.replies.inUse() >= mib })
	if err := f.close(); err != nil {
		t.Errorf("with a client that does not read: %v", err)
	}

	f = start(t, hurried)
	queueAtGate(f.dial(0), 1)
	f.await("the call runs", func() bool { return f.atGate.Load() == 1 })
	if f.close() == nil {
		t.Error("Close did not report a procedure that is still running")
	}
}

func TestPoolKeepsIdleBuffersWithinItsLimit(t *testing.T) {
	p := pool{limit: 4 * mib}
	for _, size := range bufferSizes {
		var held [][]byte
		for range p.limit / size {
			held = append(held, p.get(size))
		}
		for _, buf := range held {
			p.put(buf)
		}
		idle := 0
		for class, bufs := range p.idle {
			idle += len(bufs) * bufferSizes[class]
		}
		if idle > p.limit || idle != p.allocated {
			t.Fatalf("after buffers of %d bytes, %d are idle and %d accounted for", size, idle, p.allocated)
		}
	}
}
