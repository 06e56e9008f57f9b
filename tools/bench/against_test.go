package main

import (
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

func TestBuildsAreComparedRoundByRound(t *testing.T) {
	at := func(ours, theirs float64) pair {
		return pair{testbed.Measurement{Unit: "ops/s", Rate: ours, CPU: 1}, testbed.Measurement{Rate: theirs, CPU: 1}}
	}
	// The machine drifts tenfold, and one round is disturbed.
	table := againstTable(map[string][][]pair{
		"getattr": {{at(96, 100), at(960, 1000), at(10, 500)}, {at(192, 200), at(480, 500)}},
		"lookup":  {{at(100, 100)}},
	})
	for _, want := range []string{
		"| getattr, ops/s | 500 | 0.960 | 0.960–0.960 | 0.960–0.960 | 1.000 | 4.0% | < 3% | **no** |",
		"| 0.0% | < 3% | yes |",
		"| geometric mean | | 0.980 | | | | 2.0% | < 3% | yes |",
	} {
		if !strings.Contains(table, want) {
			t.Errorf("no %q in\n%s", want, table)
		}
	}
}
