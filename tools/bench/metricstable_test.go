package main

import (
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestMetricsCostIsTheWorseOfRateAndCPU(t *testing.T) {
	// The machine's speed differs from round to round, and cancels out within each.
	at := func(speed, rate, cpu float64) round {
		return round{
			unmetered: {Rate: speed, CPU: 1 / speed},
			metered:   {Rate: speed * rate, CPU: cpu / speed},
			watched:   {Rate: speed * 0.9, CPU: 1 / speed},
		}
	}
	got := metricsTable(map[string][][]round{
		"getattr":  {{at(1000, 0.99, 1), at(3000, 0.5, 1), at(500, 0.98, 1)}, {at(2000, 1, 1), at(100, 1.02, 1)}},
		"lookup":   {{at(1000, 1, 1.04)}},
		"randread": {{at(1000, 0.971, 1)}},
	}, 0.001)
	want := []string{
		"| getattr | 1000 | 0.990 | 0.980–1.000 | 0.980–1.010 | 1.000 | 1.1% | < 3% | yes | 10.1% |",
		"| lookup | 1000 | 1.000 | 1.000–1.000 | 1.000–1.000 | 1.040 | 4.1% | < 3% | **no** | 10.1% |",
		"| randread | 1000 | 0.971 | 0.971–0.971 | 0.971–0.971 | 1.000 | 3.0% | < 3% | **no** | 10.1% |",
	}
	if diff := cmp.Diff(want, rows(got)); diff != "" {
		t.Error(diff)
	}
}
