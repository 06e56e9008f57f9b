package xdr

import (
	"bytes"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/runtime"
	"pgregory.net/rapid"
)

func TestAgreesWithAnIndependentCodec(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		small, large := rapid.Uint32().Draw(t, "small"), rapid.Uint64().Draw(t, "large")
		data, flag := rapid.SliceOf(rapid.Byte()).Draw(t, "data"), rapid.Bool().Draw(t, "flag")
		var want bytes.Buffer
		_, _ = runtime.WriteUnsignedInt(&want, small)
		_, _ = runtime.WriteVariableLengthOpaque(&want, 1<<20, data)
		_, _ = runtime.WriteUnsignedHyper(&want, large)
		_, _ = runtime.WriteBool(&want, flag)

		// The buffer is dirty, so padding that is not cleared shows.
		room := rapid.IntRange(0, want.Len()+1).Draw(t, "room")
		w := NewWriter(bytes.Repeat([]byte{0xff}, room))
		w.Uint32(small)
		w.Opaque(data)
		w.Uint64(large)
		w.Bool(flag)
		fits := room >= want.Len()
		if w.Overflowed() == fits || fits && !bytes.Equal(w.Bytes(), want.Bytes()) {
			t.Fatalf("wrote %x (overflowed %v) in %d bytes, want %x", w.Bytes(), w.Overflowed(), room, want.Bytes())
		}

		r := NewReader(want.Bytes()[:min(room, want.Len())])
		same := r.Uint32() == small
		same = bytes.Equal(r.Opaque(), data) && same
		same = r.Uint64() == large && same
		same = r.Bool() == flag && same
		if r.Failed() == fits || fits && !same {
			t.Fatalf("reading %d of %d bytes: failed %v, same values %v", room, want.Len(), r.Failed(), same)
		}
	})
}

func TestIllegalValuesFail(t *testing.T) {
	for name, tc := range map[string]struct {
		message string
		read    func(*Reader)
	}{
		"a boolean of two":      {"\x00\x00\x00\x02", func(r *Reader) { r.Bool() }},
		"a length of 4 GiB":     {"\xff\xff\xff\xffabcd", func(r *Reader) { r.Opaque() }},
		"missing padding":       {"\x00\x00\x00\x01a", func(r *Reader) { r.Opaque() }},
		"longer than its limit": {"\x00\x00\x00\x04abcd", func(r *Reader) { r.OpaqueUpTo(3) }},
	} {
		r := NewReader([]byte(tc.message))
		if tc.read(&r); !r.Failed() || len(r.Rest()) != 0 {
			t.Errorf("%s: failed %v with %d bytes left", name, r.Failed(), len(r.Rest()))
		}
	}
}
