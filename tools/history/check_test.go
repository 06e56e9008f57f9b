package history

import (
	"errors"
	"strings"
	"testing"
)

// Cells on three members.
const first, second, third = 0, 1 << 16, 2 << 16

func write(offset, value uint64) Op {
	return Op{Kind: Write, Object: "f", Offset: offset, Value: value, Outcome: Done}
}

func read(offset, value uint64) Op {
	return Op{Kind: Read, Object: "f", Offset: offset, Value: value, Outcome: Done}
}

func truncate(size uint64) Op { return Op{Kind: Truncate, Object: "f", Offset: size, Outcome: Done} }
func size(size uint64) Op     { return Op{Kind: GetAttr, Object: "f", Outcome: Done}.sized(size) }

func named(kind Kind, name string, file uint64) Op {
	return Op{Kind: kind, Object: "d", Name: name, Value: file, Outcome: Done}
}

func rename(name, to string) Op {
	return Op{Kind: Rename, Object: "d", Name: name, To: to, Outcome: Done}
}

func (op Op) ends(outcome Outcome) Op { op.Outcome = outcome; return op }
func (op Op) eof() Op                 { op.EOF = true; return op }
func (op Op) sized(size uint64) Op    { op.HasSize, op.Size = true, size; return op }

// slow makes an operation overlap all that follow it.
func (op Op) slow() Op { op.Return = 1000; return op }

func inTurn(ops ...Op) []Op {
	for i := range ops {
		ops[i].Call = int64(10 * i)
		ops[i].Return = max(ops[i].Return, ops[i].Call+5)
	}
	return ops
}

// Each story is legal with one last operation, and not with the other.
func TestLastOperationDecides(t *testing.T) {
	lookup := func(name string, file uint64) Op { return named(Lookup, name, file) }
	missing := func(name string) Op { return lookup(name, 0).ends(NotFound) }
	create, remove := named(Create, "a", 1), named(Remove, "a", 0)
	for name, c := range map[string]struct {
		story        []Op
		legal, wrong Op
	}{
		"stale read":                  {[]Op{write(second, 1), write(second, 2)}, read(second, 2).eof(), read(second, 1).eof()},
		"read that goes back":         {[]Op{write(first, 1), write(first, 2).slow(), read(first, 2).eof()}, read(first, 2).eof(), read(first, 1).eof()},
		"read beside a write":         {[]Op{write(first, 1), write(first, 2).slow()}, read(first, 1).eof(), read(first, 3).eof()},
		"lost write":                  {[]Op{write(third, 1), write(second, 2)}, read(second, 2), read(second, 0)},
		"size that lags":              {[]Op{write(third, 1)}, size(third + CellSize), size(0)},
		"size ahead of the data":      {[]Op{write(third, 1).slow(), size(third + CellSize)}, read(third, 1).eof(), read(third, 0).eof()},
		"size in a write's answer":    {[]Op{write(third, 1)}, write(first, 2).sized(third + CellSize), write(first, 2).sized(CellSize)},
		"regrown size":                {[]Op{write(third, 1), truncate(second)}, size(second), size(third + CellSize)},
		"bytes that were cut":         {[]Op{write(second, 1), truncate(second), write(third, 2)}, read(second, 0), read(second, 1)},
		"bytes before a cut":          {[]Op{write(second, 1), truncate(second + CellSize)}, read(second, 1).eof(), read(second, 0).eof()},
		"eof in a hole":               {[]Op{truncate(third)}, read(second, 0), read(second, 0).ends(PastEnd).eof()},
		"eof at the last cell":        {[]Op{write(second, 1)}, read(second, 1).eof(), read(second, 1)},
		"eof past the end":            {[]Op{write(first, 1)}, read(third, 0).ends(PastEnd).eof(), read(third, 0).ends(PastEnd)},
		"unknown write, never":        {[]Op{write(first, 1), write(first, 2).ends(Unknown)}, read(first, 1).eof(), read(first, 0).eof()},
		"unknown write, late":         {[]Op{write(first, 1).ends(Unknown), write(first, 2), read(first, 1).eof()}, read(first, 1).eof(), read(first, 2).eof()},
		"unknown write, twice":        {[]Op{write(first, 1).ends(Unknown), read(first, 1).eof(), truncate(0)}, size(0), size(CellSize)},
		"unknown read":                {[]Op{read(first, 7).ends(Unknown)}, size(0), size(CellSize)},
		"remove's second answer":      {[]Op{create}, remove, remove.ends(NotFound)},
		"remove executed twice":       {[]Op{create, remove.slow(), missing("a"), named(Create, "a", 2)}, lookup("a", 2), missing("a")},
		"two winners of a create":     {[]Op{create.slow()}, named(Create, "a", 0).ends(Exists), named(Create, "a", 2)},
		"rename over a name":          {[]Op{create, named(Create, "b", 2), rename("a", "b")}, lookup("b", 1), lookup("b", 2)},
		"half a rename":               {[]Op{create, rename("a", "b").slow(), lookup("b", 1)}, missing("a"), lookup("a", 1)},
		"rename over itself":          {[]Op{create, rename("a", "a")}, lookup("a", 1), missing("a")},
		"unknown create keeps its id": {[]Op{create.ends(Unknown), lookup("a", 5)}, lookup("a", 5), lookup("a", 6)},
		"objects are apart":           {[]Op{create, write(first, 1)}, lookup("a", 1), size(0)},
	} {
		t.Run(name, func(t *testing.T) {
			if err := Check(inTurn(append(c.story, c.legal)...), 0); err != nil {
				t.Errorf("the legal ending: %v", err)
			}
			if err := Check(inTurn(append(c.story, c.wrong)...), 0); !errors.Is(err, ErrNotLinearizable) {
				t.Errorf("the wrong ending: got %v, want %v", err, ErrNotLinearizable)
			}
		})
	}
}

func TestErrorShowsTheDeadEnd(t *testing.T) {
	const want = `f is not linearizable
the longest legal order has 2 of 3 operations, and ends:
    0..5 client 0: write f at 0: done, value 0x1
    10..15 client 0: write f at 0: done, value 0x2
with size 8, cells: 0=0x2
the earliest that are left:
    20..25 client 0: read f at 0: done, value 0x1, eof
`
	err := Check(inTurn(write(first, 1), write(first, 2), read(first, 1).eof()), 0)
	if err == nil || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
}

func TestMalformedHistories(t *testing.T) {
	var many []Op
	for cell := range uint64(MaxSlots + 1) {
		many = append(many, write(cell*CellSize, 1))
	}
	for want, ops := range map[string][]Op{
		"inside a cell":   {write(first, 1), truncate(CellSize - 1)},
		"more than":       many,
		"no such kind":    {{Object: "f"}},
		"and as a file":   {write(first, 1), {Kind: Lookup, Object: "f"}},
		"before its call": {{Kind: GetAttr, Call: 1}},
	} {
		if err := Check(ops, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
