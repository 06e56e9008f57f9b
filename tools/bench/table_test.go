package main

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/sheafnas/sheaf/tools/testbed"
)

func measured(create, seqread, p99 float64) []testbed.Measurement {
	return []testbed.Measurement{
		{Workload: "create", Unit: "ops/s", Rate: create, P99: p99, CPU: 5},
		{Workload: "seqread", Unit: "MiB/s", Rate: seqread, P99: p99, CPU: 6},
	}
}

func rows(table string) []string { return strings.Split(strings.TrimSpace(table), "\n")[2:] }

func TestSpeedTableJudgesMedians(t *testing.T) {
	ours := medians([][]testbed.Measurement{measured(9000, 900, 10), measured(1499, 10, 30), measured(10, 950, 20)})
	theirs := medians([][]testbed.Measurement{measured(900, 1000, 70), measured(1100, 1000, 90)})
	want := []string{
		"| create, ops/s | 1499 | 1000 | 1.49 | 1.5 | **no** | 20 | 80 | 5.0 | 5.0 |",
		"| seqread, MiB/s | 900 | 1000 | 0.90 | 0.9 | yes | 20 | 80 | 6.0 | 6.0 |",
	}
	if diff := cmp.Diff(want, rows(speedTable(setups[0], ours, theirs))); diff != "" {
		t.Error(diff)
	}
}

func TestWorkloadWithoutAGoalIsNotJudged(t *testing.T) {
	runs := []testbed.Measurement{{Workload: "lookup", Unit: "ops/s", Rate: 10}, {Workload: "remove", Unit: "ops/s", Rate: 10}}
	want := []string{
		"| lookup, ops/s | 10 | 10 | 1.00 |  |  | 0 | 0 | 0.0 | 0.0 |",
		"| remove, ops/s | 10 | 10 | 1.00 | 5 | **no** | 0 | 0 | 0.0 | 0.0 |",
	}
	if diff := cmp.Diff(want, rows(speedTable(setups[1], runs, runs))); diff != "" {
		t.Error(diff)
	}
}

func TestLimitTableJudgesBounds(t *testing.T) {
	want := []string{
		"| start to ready, quick | 250 ms | 1000 ms | yes |",
		"| start to ready, slow | 1200 ms | 1000 ms | **no** |",
	}
	table := limitTable([]limit{startTime("quick", 250*time.Millisecond), startTime("slow", 1200*time.Millisecond)})
	if diff := cmp.Diff(want, rows(table)); diff != "" {
		t.Error(diff)
	}
}
