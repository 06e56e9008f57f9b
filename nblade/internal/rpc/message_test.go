package rpc

import (
	"bytes"
	"slices"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
)

type exchange struct {
	name        string
	call, reply []byte
}

// exchanges spells out the numbers of RFC 5531, and shares none with the server.
func exchanges() []exchange {
	header := words(1, 0, 2, testProgram, 3, procWhoAmI)
	authSys := func(name []byte, groups ...uint32) []byte {
		body := slices.Concat(words(99), opaque(name), words(1000, 100, uint32(len(groups))), words(groups...))
		return slices.Concat(header, words(1), opaque(body), words(0, 0))
	}
	accepted := func(rest ...uint32) []byte { return append(words(1, 1, 0, 0, 0), words(rest...)...) }
	authError := func(why uint32) []byte { return words(1, 1, 1, 1, why) }
	return []exchange{
		{"AUTH_NONE", callOf(1, procWhoAmI), accepted(0, 0, 0, 0)},
		{"AUTH_SYS", authSys([]byte("host"), 4, 27), accepted(0, 1, 1000, 100, 4, 27)},
		{"16 groups", authSys(nil, make([]uint32, 16)...), append(accepted(0, 1, 1000, 100), make([]byte, 64)...)},
		{"17 groups", authSys(nil, make([]uint32, 17)...), authError(1)},
		{"long machine name", authSys(make([]byte, 256)), authError(1)},
		{"short AUTH_SYS", slices.Concat(header, words(1, 4, 0, 0, 0)), authError(1)},
		{"long credentials", slices.Concat(header, words(0), opaque(make([]byte, 404)), words(0, 0)), authError(1)},
		{"RPCSEC_GSS", slices.Concat(header, words(6, 0, 0, 0)), authError(2)},
		{"odd verifier", slices.Concat(header, words(0, 0, 3, 0)), authError(3)},
		{"no verifier", slices.Concat(header, words(0, 0)), authError(3)},
		{"too weak", callOf(1, procTooWeak), authError(5)},
		{"RPC version 3", words(1, 0, 3), words(1, 1, 1, 0, 2, 2)},
		{"other program", words(1, 0, 2, 100227, 3, 0, 0, 0, 0, 0), accepted(1)},
		{"other version", words(1, 0, 2, testProgram, 4, 0, 0, 0, 0, 0), accepted(2, 2, 3)},
		{"other procedure", callOf(1, 1<<31), accepted(3)},
		{"garbage", callOf(1, procEcho, words(100)), accepted(4)},
		{"panic", callOf(1, procPanic), accepted(5)},
		{"results too large", callOf(1, procOverflow), accepted(5)},
	}
}

func TestRepliesAndErrorsOnOneConnection(t *testing.T) {
	p := start(t).dial(0)
	for _, x := range exchanges() {
		p.send(record(callOf(2, procSilent)), record(x.call))
		if got := p.receive(); !bytes.Equal(got, x.reply) {
			t.Errorf("%s: got %x, want %x", x.name, got, x.reply)
		}
	}
}

func TestWhatCannotBeAnsweredEndsTheConnection(t *testing.T) {
	f := start(t)
	for _, bad := range [][]byte{
		record(nil),
		record(success(1)),
		record(words(1, 0, 2, testProgram)),
		record(callOf(1, procDrop)),
		[]byte("GET / HTTP/1.1\r\n\r\n"),
	} {
		p := f.dial(0)
		p.send(record(callOf(5, procNull)), bad)
		if got := p.receive(); !bytes.Equal(got, success(5)) {
			t.Errorf("the call before %q got %x", bad, got)
		}
		p.expectHangUp()
	}
}

func FuzzCall(f *testing.F) {
	for _, x := range exchanges() {
		f.Add(x.call)
	}
	service, buf := newFixture(f).Service(Program{Number: testProgram, Version: 3, Procedures: []Procedure{Null}}), make([]byte, kib)
	f.Fuzz(func(t *testing.T, message []byte) {
		reply := service.Answer(new(Call), message, buf)
		if reply == nil {
			if len(message) >= 24 && bytes.Equal(message[4:8], words(0)) {
				t.Fatal("a call got no reply")
			}
			return
		}
		var decoded rpcv2.RpcMsg
		n, err := decoded.ReadFrom(bytes.NewReader(reply))
		if err != nil || int(n) != len(reply) || !bytes.Equal(reply[:4], message[:4]) || decoded.Body.GetMtype() != rpcv2.REPLY {
			t.Fatalf("malformed reply %x: %v", reply, err)
		}
	})
}
