package rpc

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"
	"testing"
	"time"
)

var (
	someone  = Identity{Flavor: AuthSys, Machine: "box", UID: 5, GID: 6, Groups: []uint32{7, 8}}
	callback = Target{Program: 1 << 30, Version: 1, As: someone}
)

type backResult struct {
	results []byte
	err     error
}

// callBack returns once the client has the call, and tells its xid.
func callBack(ctx context.Context, p *peer, link Link, arg uint32) (xid []byte, done <-chan backResult) {
	p.t.Helper()
	result := make(chan backResult, 1)
	go func() {
		r, err := link.Call(ctx, callback, 9, words(arg))
		result <- backResult{r.Rest(), err}
	}()
	call := p.receive()
	want := slices.Concat(words(0, 2, 1<<30, 1, 9, 1), opaque(slices.Concat(words(0), opaque([]byte("box")), words(5, 6, 2, 7, 8))), words(0, 0, arg))
	if !bytes.Equal(call[4:], want) {
		p.t.Fatalf("the call is %x, want %x", call[4:], want)
	}
	return call[:4], result
}

func (p *peer) answer(xid, results []byte) {
	p.send(record(slices.Concat(xid, words(1, 0, 0, 0, 0), results)))
}

func linked(t *testing.T) (*peer, Link) {
	f := start(t)
	p := f.dial(0)
	p.ask(procLink)
	return p, <-f.links
}

func TestRepliesFindTheirCallsInAnyOrder(t *testing.T) {
	p, link := linked(t)
	var xids [maxBackCalls][]byte
	var done [maxBackCalls]<-chan backResult
	for i := range xids {
		xids[i], done[i] = callBack(t.Context(), p, link, uint32(i))
	}
	if _, err := link.Call(t.Context(), callback, 9, nil); !errors.Is(err, ErrLinkBusy) {
		t.Errorf("one call too many: %v", err)
	}
	for i := range slices.Backward(xids[:]) {
		p.ask(procNull)
		p.answer(xids[i], words(uint32(100+i)))
		if got := <-done[i]; got.err != nil || !bytes.Equal(got.results, words(uint32(100+i))) {
			t.Errorf("call %d: %x, %v", i, got.results, got.err)
		}
	}
}

func TestABackCallEndsWithoutItsReply(t *testing.T) {
	p, link := linked(t)
	expect := func(done <-chan backResult, want error) {
		t.Helper()
		if got := <-done; !errors.Is(got.err, want) {
			t.Errorf("got %v, want %v", got.err, want)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	xid, done := callBack(ctx, p, link, 1)
	cancel()
	expect(done, context.Canceled)
	p.answer(xid, nil) // late, and no reason to hang up

	xid, done = callBack(t.Context(), p, link, 2)
	p.answer(xid, make([]byte, 2*inputBytes))
	expect(done, errTooLong)

	_, done = callBack(t.Context(), p, link, 3)
	_ = p.Close()
	expect(done, ErrLinkClosed)
	if !link.Closed() {
		t.Error("the link outlives its connection")
	}
}

func TestClientSendsItsCredentials(t *testing.T) {
	socket, err := net.Dial("tcp4", start(t).address)
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	_ = socket.SetDeadline(time.Now().Add(patience))
	client := Client{Stream: socket, Program: testProgram, Version: 3, As: someone}
	if r, err := client.Call(procWhoAmI, nil); err != nil || !bytes.Equal(r.Rest(), words(1, 5, 6, 7, 8)) {
		t.Errorf("the server saw %x: %v", r.Rest(), err)
	}
}
