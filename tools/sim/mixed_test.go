package sim

import (
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/mixed"
)

// With six nodes, a member is on another node 5 times in 6, and with twelve 11 times in 12. That alone makes a tenth more messages.
func TestWorkIsEvenAndLevelsOff(t *testing.T) {
	t.Parallel()
	var runs []mixed.Run
	for _, nodes := range []int{6, 12} {
		if err := PlayMixed(NewWorld(*firstSeed), nodes, func(load *mixed.Load[cf.FileID]) error {
			run, err := load.Measure(mixed.Deck(), 2)
			runs = append(runs, run)
			return err
		}); err != nil {
			t.Fatal(err)
		}
	}
	t.Log("\n" + mixed.Table(runs))
	for _, run := range runs {
		if !run.IsEven() {
			t.Errorf("the busiest of %d nodes does more than %g times the mean", len(run.Nodes), mixed.BusiestGoal)
		}
	}
	for _, bound := range []struct {
		what   string
		figure mixed.Figure
		growth float64
	}{{"messages", mixed.Messages, 1.15}, {"calls", mixed.Calls, 1.2}, {"log entries", mixed.Entries, 1.1}, {"log bytes", mixed.LogBytes, 1.01}} {
		few, many := runs[0].PerRequest(bound.figure), runs[1].PerRequest(bound.figure)
		if few == 0 || many > few*bound.growth {
			t.Errorf("twice the nodes take %.2f %s for a request in place of %.2f, and may take %g times as many", many, bound.what, few, bound.growth)
		}
	}
}
