package nfs4

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/sheafnas/sheaf/cf"
)

func TestSpansAreASetOfBytes(t *testing.T) {
	const size = 24
	rapid.Check(t, func(t *rapid.T) {
		base := rapid.SampledFrom([]uint64{0, cf.ToTheEnd - size + 1}).Draw(t, "base")
		var set spans
		var model [size]bool
		for range 20 {
			first := rapid.Uint64Range(0, size-1).Draw(t, "first")
			last := rapid.Uint64Range(first, size-1).Draw(t, "last")
			s, add := span{base + first, base + last}, rapid.Bool().Draw(t, "add")
			if before, splits := len(set), set.splitBy(s); add {
				set = set.with(s)
			} else if set = set.without(s); splits != (len(set) > before) {
				t.Fatalf("splitBy(%v) was %v, and %d spans became %v", s, splits, before, set)
			}
			runs := 0
			for i := range uint64(size) {
				if first <= i && i <= last {
					model[i] = add
				}
				if set.overlaps(span{base + i, base + i}) != model[i] {
					t.Fatalf("%v is wrong about byte %d", set, base+i)
				}
				if model[i] && (i == 0 || !model[i-1]) {
					runs++
				}
			}
			if len(set) != runs {
				t.Fatalf("%v should be %d spans", set, runs)
			}
		}
	})
}
