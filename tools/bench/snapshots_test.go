package main

import (
	"math"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
)

func TestAWriteThatOverlapsAWindowCountsInFull(t *testing.T) {
	between := func(from, to int64) interval { return interval{time.UnixMilli(from), time.UnixMilli(to)} }
	writes := []interval{between(0, 90), between(70, 105), between(110, 115), between(125, 200)}
	if worst := worstIn(between(100, 120), writes); worst != 35*time.Millisecond {
		t.Errorf("got %v", worst)
	}
}

func TestQuantilesNeverFlatter(t *testing.T) {
	if got := percentile([]float64{9, 1, 2, 3}, 0.99); got != 9 {
		t.Errorf("p99 of the values is %v", got)
	}
	h := testbed.Histogram{1: 50, 2: 98, 4: 99, math.Inf(1): 100}
	if h.Quantile(0.5) != 1 || h.Quantile(0.99) != 4 || !math.IsInf(h.Quantile(1), 1) {
		t.Errorf("the histogram gives %v, %v and %v", h.Quantile(0.5), h.Quantile(0.99), h.Quantile(1))
	}
}
