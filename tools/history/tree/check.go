package tree

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/sheafnas/sheaf/tools/history"
)

// An event is what the search puts in order. If each fact were one, it would try every subset
// of those that overlap. So an operation's facts are watched from an event at its call to one
// at its return, and are ticked off as the tree passes through states that show them.
type event struct {
	op   *Op
	id   int // of the operation
	role role
}

type role uint8

const (
	happens role = iota
	opens
	closes
)

type watch struct {
	op     *Op
	id     int
	unseen uint64 // a bit for each fact
}

type state struct {
	image   *Image
	watches []watch // in order of id
}

func (s state) equal(other state) bool {
	return slices.Equal(s.watches, other.watches) && s.image.Equal(other.image)
}

func (s state) step(e event) (next state, fits bool) {
	i, watched := slices.BinarySearchFunc(s.watches, e.id, func(w watch, id int) int { return cmp.Compare(w.id, id) })
	next = state{s.image, slices.Clone(s.watches)}
	switch e.role {
	case opens:
		next.watches = slices.Insert(next.watches, i, watch{e.op, e.id, 1<<len(e.op.Facts) - 1})
	case closes:
		if !watched || s.watches[i].unseen != 0 {
			return s, false
		}
		next.watches = slices.Delete(next.watches, i, i+1)
	case happens:
		if next.image = s.image.step(e.op); next.image == nil {
			return s, false
		}
	}
	for i, w := range next.watches {
		for left := w.unseen; left != 0; left &= left - 1 {
			if fact := bits.TrailingZeros64(left); next.image.shows(w.op.Facts[fact]) {
				next.watches[i].unseen &^= 1 << fact
			}
		}
	}
	return next, true
}

// Check returns nil if a history that starts with an empty root is linearizable. It spends at
// most limit, or with zero as long as it takes. Its errors wrap those of package history.
func Check(ops []Op, limit time.Duration) error {
	var timed []porcupine.Operation
	for id := range ops {
		op := &ops[id]
		if op.Return < op.Call || len(op.Facts) > MaxFacts {
			return fmt.Errorf("an operation returns before its call, or has more than %d facts: %v", MaxFacts, op)
		}
		if op.Kind.Changes() || op.Kind == Snapshot {
			timed = append(timed, porcupine.Operation{Input: event{op, id, happens}, Call: op.Call, Return: op.Return})
		}
		if len(op.Facts) > 0 {
			timed = append(timed,
				porcupine.Operation{Input: event{op, id, opens}, Call: op.Call, Return: op.Call},
				porcupine.Operation{Input: event{op, id, closes}, Call: op.Return, Return: op.Return})
		}
	}
	slices.SortStableFunc(timed, func(a, b porcupine.Operation) int { return cmp.Compare(a.Return, b.Return) })
	model := porcupine.Model{
		Init:  func() any { return state{image: emptyImage()} },
		Equal: func(a, b any) bool { return a.(state).equal(b.(state)) },
		Step: func(before, e, _ any) (bool, any) {
			after, fits := before.(state).step(e.(event))
			return fits, after
		},
	}
	switch porcupine.CheckOperationsTimeout(model, timed, limit) {
	case porcupine.Ok:
		return nil
	case porcupine.Unknown:
		return fmt.Errorf("the tree, with %d operations: %w", len(ops), history.ErrUndecided)
	}
	_, search := porcupine.CheckOperationsVerbose(model, timed, limit)
	return fmt.Errorf("the tree is %w\n%s", history.ErrNotLinearizable, explain(timed, search.PartialLinearizations()[0]))
}

// shown is how many changes an error lists before the dead end.
const shown = 12

// explain shows where the longest of some legal orders ends.
func explain(timed []porcupine.Operation, orders [][]int) string {
	var longest []int
	for _, order := range orders {
		// Orders come from a map: break ties, so that the text repeats.
		if cmp.Or(cmp.Compare(len(order), len(longest)), slices.Compare(longest, order)) > 0 {
			longest = order
		}
	}
	s, placed := state{image: emptyImage()}, make([]bool, len(timed))
	var changes []*Op
	for _, i := range longest {
		e := timed[i].Input.(event)
		s, _ = s.step(e)
		if placed[i] = true; e.role == happens && e.op.Outcome == Done {
			changes = append(changes, e.op)
		}
	}
	var text strings.Builder
	text.WriteString("the longest legal order ends with these changes:\n")
	for _, op := range changes[max(0, len(changes)-shown):] {
		fmt.Fprintf(&text, "    %v\n", op)
	}
	stuck := timed[slices.Index(placed, false)].Input.(event)
	fmt.Fprintf(&text, "and the tree %v\nthis cannot follow:\n    %v\n", s.image, stuck.op)
	for _, w := range s.watches {
		for i, fact := range w.op.Facts {
			if w.id == stuck.id && stuck.role == closes && w.unseen&(1<<i) != 0 {
				fmt.Fprintf(&text, "at no time: %v\n", fact)
			}
		}
	}
	for i, t := range timed {
		if e := t.Input.(event); !placed[i] && e.role == happens && e.id != stuck.id && t.Call <= stuck.op.Return {
			fmt.Fprintf(&text, "also under way: %v\n", e.op)
		}
	}
	return text.String()
}
