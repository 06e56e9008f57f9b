package cache

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/offheap"
)

// The rings lap many times, with records of every length and keys that differ in one part only.
func TestAStoreForgetsButNeverMixesUp(t *testing.T) {
	const budget, keys = 256 << 10, 2000
	var memory offheap.Memory
	var s store
	s.reserve(&memory, budget, 96)
	defer memory.Release()
	keyOf := func(n int) *key {
		return &key{head{serial: uint64(1 + n%5), file: cf.FileID{Inode: 7, Uniquifier: uint64(n / 5 % 4)}}, bytes.Repeat([]byte{'a'}, n/20)}
	}
	valueOf := func(n int) []byte { return bytes.Repeat([]byte{byte(n), byte(n >> 8), 0xff}, n*7%500) }
	rng, found := rand.New(rand.NewPCG(1, 2)), 0
	s.put(keyOf(keys), valueOf(keys))
	for step := range 50_000 {
		n := rng.IntN(keys)
		if step%20 == 0 {
			n = keys // which is in use throughout
		}
		want := valueOf(n)
		offset := rng.IntN(len(want) + 1)
		got := make([]byte, len(want)-offset)
		switch length := s.get(keyOf(n), offset, got); {
		case length < 0 && n == keys:
			t.Fatalf("step %d: a record in use was overwritten", step)
		case length < 0:
			s.put(keyOf(n), want)
		case length != len(want) || !bytes.Equal(got, want[offset:]):
			t.Fatalf("step %d: key %d has another's value", step, n)
		default:
			found++
		}
	}
	if used := s.used(); found < 5000 || used < budget*3/4 || used > budget {
		t.Errorf("it found %d records, and uses %d bytes", found, used)
	}
	if s.close(); s.get(keyOf(keys), 0, nil) >= 0 {
		t.Error("a closed store answers")
	}
}

func TestAScanDisplacesNoTokenThatIsInUse(t *testing.T) {
	var memory offheap.Memory
	var table tokenTable
	table.reserve(&memory, MinBytes/16)
	defer memory.Release()
	const epoch, inUse = 1, 20
	for key := range cf.TokenKey(20_000) {
		table.add(epoch, key, uint64(key)+1)
		for hot := range min(key+1, inUse) {
			if table.find(epoch, hot).attrs != uint64(hot)+1 {
				t.Fatalf("token %d has displaced token %d", key, hot)
			}
		}
	}
	table.remove(epoch, cf.Token{Key: 3, Class: cf.OfAttrs})
	if g := table.add(epoch, 3, 99_999); g != (grip{attrs: 99_999, contents: 4}) {
		t.Errorf("a class that was recalled and granted again has %+v", g)
	}
	if held := len(table.list(epoch)); held < 1000 || held > MinBytes/16/32 || table.find(epoch+1, 3) != (grip{}) {
		t.Errorf("it holds %d tokens, or one of another session", held)
	}
}
