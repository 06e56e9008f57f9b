package rpc

import (
	"bytes"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"time"
)

func fragments(message []byte, cuts ...int) []byte {
	var stream []byte
	from := 0
	for _, cut := range cuts {
		stream = slices.Concat(stream, words(uint32(cut-from)), message[from:cut])
		from = cut
	}
	return append(stream, record(message[from:])...)
}

func TestCallSplitAtAnyByte(t *testing.T) {
	p := start(t).dial(0)
	args := opaque([]byte("hello"))
	message, want := callOf(3, procEcho, args), append(success(3), args...)
	check := func(how string, at int) {
		t.Helper()
		if got := p.receive(); !bytes.Equal(got, want) {
			t.Fatalf("%s at byte %d: got %x", how, at, got)
		}
	}
	for at := range len(message) + 1 {
		p.send(fragments(message, at))
		check("two fragments", at)
	}
	for _, stream := range [][]byte{record(message), fragments(message, 0, 9, 9, 30)} {
		for at := range stream {
			p.send(stream[:at])
			time.Sleep(200 * time.Microsecond)
			p.send(stream[at:])
			check("two segments", at)
		}
	}
}

func TestPipelinedCallsOfAllSizesKeepTheirBytes(t *testing.T) {
	const calls = 200
	random := rand.New(rand.NewPCG(1, 2))
	sizes := []int{0, 1, 999, 4096, inputBytes - 48, inputBytes - 44, inputBytes - 40, 70000, MaxRecord - 44}
	var stream []byte
	sent := make(map[uint32][]byte)
	for xid := range uint32(calls) {
		sent[xid] = opaque(pattern(sizes[random.IntN(len(sizes))], byte(xid)))
		message := callOf(xid, procEcho+random.Uint32N(2), sent[xid])
		if random.IntN(4) == 0 {
			stream = append(stream, fragments(message, random.IntN(len(message)))...)
		} else {
			stream = append(stream, record(message)...)
		}
	}
	p := start(t).dial(0)
	go func() {
		_, _ = p.Write(stream) // a failure shows as a missing reply
		_ = p.CloseWrite()     // which must not cost the replies that are due
	}()
	for range calls {
		reply := p.receive()
		xid := binary.BigEndian.Uint32(reply)
		if !bytes.Equal(reply, append(success(xid), sent[xid]...)) {
			t.Fatalf("call %d of %d bytes got a wrong or second reply", xid, len(sent[xid]))
		}
		delete(sent, xid)
	}
}

func TestOversizedRecordIsRefusedWithoutAllocating(t *testing.T) {
	f := start(t)
	f.dial(0).ask(procNull)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for _, mark := range []uint32{1<<32 - 1, 1<<31 - 1, 1<<31 | (MaxRecord + 1)} {
		p := f.dial(0)
		p.send(words(mark))
		p.expectHangUp()
	}
	runtime.ReadMemStats(&after)
	if grew := after.TotalAlloc - before.TotalAlloc; grew > 256*kib {
		t.Errorf("three refusals allocated %d bytes", grew)
	}

	p := f.dial(0)
	p.send(words(mib), make([]byte, mib), words(mib))
	p.expectHangUp()
	if got := f.refusals(boundRecordSize); got != 4 {
		t.Errorf("counted %d oversized records, want 4", got)
	}
}

// FuzzStream checks that any bytes get whole replies and then a closed
// connection, and that nothing stays held.
func FuzzStream(f *testing.F) {
	f.Add(record(callOf(1, procNull)))
	f.Add(fragments(callOf(1, procSlowEcho, opaque([]byte("abc"))), 0, 5, 41))
	f.Add(slices.Concat(record(callOf(1, procFill, words(9000))), words(1<<31|mib), words(1, 2, 3)))
	f.Add(words(1<<32 - 1))
	server := start(f)
	server.open()
	f.Fuzz(func(t *testing.T, stream []byte) {
		server.t = t
		p := server.dial(len(stream) % 1000)
		_ = p.SetLinger(0) // or TIME_WAIT would use up the ports
		go func() {
			_, _ = p.Write(stream) // the server may hang up first
			_ = p.CloseWrite()
		}()
		replies, err := io.ReadAll(p.in)
		for err == nil && len(replies) > 0 {
			size := markSize + int(binary.BigEndian.Uint32(replies)&^lastFragment)
			if size < markSize+20 || size > len(replies) {
				t.Fatalf("a reply claims %d of %d bytes", size, len(replies))
			}
			replies = replies[size:]
		}
		server.await("nothing is held", func() bool {
			return server.requests.inUse()+server.replies.inUse()+server.calls.inUse()+server.openConnections() == 0
		})
	})
}
