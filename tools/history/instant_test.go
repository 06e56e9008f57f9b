package history

import (
	"errors"
	"testing"
)

// chainOf has one change for each pair of times. After the nth, its file's size is n.
func chainOf(times ...int64) *Chain {
	c := NewChain(0, 0, 0, nil)
	for i := 0; i < len(times); i += 2 {
		c.links = append(c.links, link{call: times[i], answer: times[i+1], state: after(len(c.links))})
	}
	return c
}

func after(changes int) (h holdings) {
	h[0][0].size = uint64(changes)
	return h
}

func TestAnInstantIsClosedOverAllChains(t *testing.T) {
	chains := []*Chain{chainOf(10, 20, 50, 60), chainOf(30, 40, 55, 70)}
	for _, c := range []struct {
		what            string
		first, second   int
		asked, answered int64
		legal           bool
	}{
		{"nothing yet", 0, 0, 0, 100, true},
		{"between changes", 1, 1, 0, 100, true},
		{"one of two that overlap", 2, 1, 0, 100, true},
		{"the other of them", 1, 2, 0, 100, true},
		{"a change without one that another chain had finished", 0, 1, 0, 100, false},
		{"the same the other way round", 2, 0, 0, 100, false},
		{"without a change that was under way at the request", 1, 0, 39, 100, true},
		{"without one that was acknowledged before it", 1, 0, 41, 100, false},
		{"with a change that was under way at the answer", 2, 1, 0, 51, true},
		{"with one that began after it", 2, 1, 0, 49, false},
		{"a state that never was", 3, 2, 0, 100, false},
	} {
		err := CheckInstant(chains, Image{after(c.first), after(c.second)}, c.asked, c.answered)
		if (err == nil) != c.legal || err != nil && !errors.Is(err, ErrNoInstant) {
			t.Errorf("%s: %v", c.what, err)
		}
	}
}

func TestSnapshotsAndRestoresAreAtomic(t *testing.T) {
	whole := func(kind Kind, a, b uint64) Op {
		parts := []Op{read(first, a), read(second, b).eof(), size(second + CellSize)}
		return Op{Kind: kind, Object: "f", Outcome: Done, Parts: parts}
	}
	old := func(more ...Op) []Op { return inTurn(append([]Op{write(first, 1), write(second, 2)}, more...)...) }
	for _, c := range []struct {
		what  string
		ops   []Op
		legal bool
	}{
		{"a snapshot between two writes", old(whole(Snapshot, 3, 2).slow(), write(first, 3), write(second, 4)), true},
		{"a snapshot with only the later", old(whole(Snapshot, 1, 4).slow(), write(first, 3), write(second, 4)), false},
		{"before a restore, then after", old(whole(Restore, 7, 8).slow(), read(first, 1), read(second, 8).eof()), true},
		{"after a restore, then before", old(whole(Restore, 7, 8).slow(), read(first, 7), read(second, 2).eof()), false},
	} {
		if err := Check(c.ops, 0); (err == nil) != c.legal || err != nil && !errors.Is(err, ErrNotLinearizable) {
			t.Errorf("%s: %v", c.what, err)
		}
	}
}
