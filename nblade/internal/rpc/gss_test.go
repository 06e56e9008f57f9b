package rpc

import (
	"bytes"
	"math/rand/v2"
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
