package rpc

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

func TestTheWindowAgreesWithASetOfAllNumbers(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var w window
	seen, highest := map[uint32]bool{}, 0
	for range 100_000 {
		reach := []int{3, 70, windowSize + 2}[random.IntN(3)]
		n := max(highest-reach+random.IntN(reach+3), 0)
		if random.IntN(1000) == 0 {
			n = highest + random.IntN(2*windowSize)
		}
		highest = max(highest, n)
		if got, want := w.admit(uint32(n)), !seen[uint32(n)] && highest-n < windowSize; got != want {
			t.Fatalf("%d after %d: admitted %t", n, highest, got)
		}
		seen[uint32(n)] = true
	}
}

func TestAFloodOfContextsEndsOnlyItsOwn(t *testing.T) {
	address := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}) }
	for name, flooder := range map[string]func(int) gssHolder{
		"one principal at many addresses": func(n int) gssHolder { return gssHolder{"flood", address(n)} },
		"many principals at one address":  func(n int) gssHolder { return gssHolder{fmt.Sprint("flood", n), address(0)} },
	} {
		g, made := newGSS(newFixture(t).metrics), 0
		add := func(holder gssHolder) *gssContext {
			made++
			context := &gssContext{holder: holder}
			copy(context.handle[:], words(uint32(made)))
			copy(context.token[:], context.handle[:])
			context.used.Store(int64(made))
			return g.add(context)
		}
		idle := add(gssHolder{"alice", address(1 << 20)})
		first := add(flooder(0))
		for n := range maxContexts {
			add(flooder(n + 1))
		}
		if g.byHandle[idle.handle] == nil || g.byHandle[first.handle] != nil || len(g.byHandle) != maxContexts {
			t.Errorf("%s: of %d contexts, another's is there: %t, and its own oldest: %t", name, len(g.byHandle), g.byHandle[idle.handle] != nil, g.byHandle[first.handle] != nil)
		}
	}
}

// FuzzGSSHeader checks that what is signed is all that comes before the verifier, and is all that is believed.
func FuzzGSSHeader(f *testing.F) {
	head := words(1, typeCall, 2, testProgram, 3, 0, uint32(AuthGSS))
	f.Add(slices.Concat(head, opaque(words(1, gssInit, 0, 0, 0)), words(0, 0)))
	f.Add(slices.Concat(head, opaque(words(1, gssData, 7, 3, 4, 99)), words(uint32(AuthGSS)), opaque(make([]byte, 28))))
	f.Fuzz(func(t *testing.T, message []byte) {
		h, args, refused := readGSSHeader(message)
		if refused != notRefused {
			return
		}
		if length := len(h.signed) + 4 + len(opaque(h.verifier)) + len(args.Rest()); length != len(message) {
			t.Errorf("the parts have %d of %d bytes", length, len(message))
		}
		if !bytes.HasPrefix(h.signed[len(head)+4:], words(1, h.procedure, h.sequence)) || !bytes.Contains(h.signed, h.handle) {
			t.Errorf("%+v is not what was signed", h)
		}
		if h.procedure == gssData && (h.protection < Authentication || h.protection > Privacy) {
			t.Errorf("service %d was accepted", h.protection)
		}
	})
}
