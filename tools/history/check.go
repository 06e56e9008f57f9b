package history

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"
)

// What Check's errors wrap, unless the history itself is malformed.
var (
	ErrNotLinearizable = errors.New("not linearizable")
	ErrUndecided       = errors.New("the search for an order ran out of time")
)

// shown is how many operations an error lists on each side of the dead end.
const shown = 12

// Check returns nil if a history is linearizable. It spends at most limit on
// each object, or with zero as long as it takes. That time grows exponentially
// with the changes that overlap, and an Unknown one overlaps all that follow it.
func Check(ops []Op, limit time.Duration) error {
	objects := map[string][]Op{}
	for _, op := range ops {
		if op.Outcome != Unknown || op.Kind != Lookup && op.Kind != Read && op.Kind != GetAttr {
			objects[op.Object] = append(objects[op.Object], op)
		}
	}
	for _, object := range slices.Sorted(maps.Keys(objects)) {
		if err := checkObject(objects[object], limit); err != nil {
			return err
		}
	}
	return nil
}

func checkObject(ops []Op, limit time.Duration) error {
	m, err := newModel(ops)
	if err != nil {
		return err
	}
	slices.SortStableFunc(ops, func(a, b Op) int { return cmp.Compare(a.Call, b.Call) })
	timed := make([]porcupine.Operation, len(ops))
	for i, op := range ops {
		timed[i] = porcupine.Operation{Input: &ops[i], Call: op.Call, Return: op.Return}
		if op.Outcome == Unknown {
			timed[i].Return = math.MaxInt64 // to happen after everything is not to happen
		}
	}
	sequential := porcupine.Model{
		Init: func() any { return state{} },
		Step: func(before, op, _ any) (bool, any) {
			after, fits := m.step(before.(state), op.(*Op))
			return fits, after
		},
	}
	switch porcupine.CheckOperationsTimeout(sequential, timed, limit) {
	case porcupine.Ok:
		return nil
	case porcupine.Unknown:
		return fmt.Errorf("%s, with %d operations: %w", ops[0].Object, len(ops), ErrUndecided)
	}
	_, search := porcupine.CheckOperationsVerbose(sequential, timed, limit)
	return fmt.Errorf("%s is %w\n%s", ops[0].Object, ErrNotLinearizable, m.explain(ops, search.PartialLinearizations()[0]))
}

// explain shows where the longest of some legal orders ends.
func (m *model) explain(ops []Op, orders [][]int) string {
	var longest []int
	for _, order := range orders {
		// Orders come from a map: break ties, so that the text repeats.
		if cmp.Or(cmp.Compare(len(order), len(longest)), slices.Compare(longest, order)) > 0 {
			longest = order
		}
	}
	var text strings.Builder
	fmt.Fprintf(&text, "the longest legal order has %d of %d operations, and ends:\n", len(longest), len(ops))
	var s state
	placed := make([]bool, len(ops))
	for at, i := range longest {
		s, _ = m.step(s, &ops[i])
		placed[i] = true
		if at >= len(longest)-shown {
			fmt.Fprintf(&text, "    %v\n", ops[i])
		}
	}
	fmt.Fprintf(&text, "with %s\nthe earliest that are left:\n", m.describe(s))
	for i, left := 0, shown; i < len(ops) && left > 0; i++ {
		if !placed[i] {
			fmt.Fprintf(&text, "    %v\n", ops[i])
			left--
		}
	}
	return text.String()
}
