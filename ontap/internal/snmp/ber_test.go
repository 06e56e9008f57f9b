package snmp

import (
	"bytes"
	"encoding/asn1"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestEncodingsAreThoseOfTheStandardLibrary(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	same := func(got value, of any) *decoder {
		if want, err := asn1.Marshal(of); err != nil || !bytes.Equal(got.encode(), want) {
			t.Fatalf("%v: got %x, want %x, %v", of, got.encode(), want, err)
		}
		return newDecoder(got.encode())
	}
	for range 2000 {
		n, wide := int32(random.Uint32())>>random.IntN(32), random.Uint64()>>random.IntN(64)
		name := oid{2, random.Uint32() >> (1 + random.IntN(31)), random.Uint32() >> random.IntN(32)}
		s := make([]byte, random.IntN(300))
		same(unsigned(tagInteger, wide), new(big.Int).SetUint64(wide))
		if same(integer(n), n).integer(math.MinInt32) != n || !bytes.Equal(same(octets(s), s).octets(), s) ||
			!slices.Equal(same(identifier(name), asn1.ObjectIdentifier{2, int(name[1]), int(name[2])}).identifier(), name) {
			t.Fatalf("%d, %v or %d bytes came back changed", n, name, len(s))
		}
	}
}

func TestWhatTheDecoderTakes(t *testing.T) {
	for encoded, sound := range map[string]bool{
		"\x06\x84\x00\x00\x00\x01\x2b": true, "\x06\x06\x2b\x8f\xff\xff\xff\x7f": true,
		"\x06\x06\x2b\x90\x80\x80\x80\x00": false, "\x06\x02\x2b\x81": false, "\x06\x00": false, "\x06\x02\x2b": false,
		"\x06\x80\x2b\x00\x00": false, "\x06\x89\x01\x00\x00\x00\x00\x00\x00\x00\x01\x2b": false, "\x04\x01\x2b": false,
	} {
		d := newDecoder([]byte(encoded))
		if name := d.identifier(); d.end() != sound {
			t.Errorf("%x: got %v", encoded, name)
		}
	}
}
