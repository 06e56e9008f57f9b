package main

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// medians reduces runs, which all have the same workloads in the same order, to one.
func medians(runs [][]testbed.Measurement) []testbed.Measurement {
	if len(runs) == 0 {
		return nil
	}
	result := slices.Clone(runs[0])
	for i := range result {
		var rates, p99s, cpus []float64
		for _, run := range runs {
			rates, p99s, cpus = append(rates, run[i].Rate), append(p99s, run[i].P99), append(cpus, run[i].CPU)
		}
		result[i].Rate, result[i].P99, result[i].CPU = median(rates), median(p99s), median(cpus)
	}
	return result
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// speedTable leaves the peer's columns out if theirs is nil.
func speedTable(s setup, ours, theirs []testbed.Measurement) string {
	var table strings.Builder
	if theirs == nil {
		table.WriteString("| workload | Sheaf | p99 µs | CPU µs/op |\n|---|--:|--:|--:|\n")
		for _, our := range ours {
			fmt.Fprintf(&table, "| %s, %s | %.0f | %.0f | %.1f |\n", our.Workload, our.Unit, our.Rate, our.P99, our.CPU)
		}
		return table.String()
	}

	fmt.Fprintf(&table, "| workload | Sheaf | %[1]s | ratio | goal | met | p99 µs, Sheaf | p99 µs, %[1]s | CPU µs/op, Sheaf | CPU µs/op, %[1]s |\n", s.peerName)
	table.WriteString("|---|--:|--:|--:|--:|---|--:|--:|--:|--:|\n")
	for i, our := range ours {
		their, goal := theirs[i], s.goal(our.Workload)
		// Rounded down, so that a ratio that misses its goal never prints as equal to it.
		ratio := math.Floor(100*our.Rate/their.Rate) / 100
		judged := " | "
		if goal > 0 {
			judged = fmt.Sprintf("%g | %s", goal, verdict(ratio >= goal))
		}
		fmt.Fprintf(&table, "| %s, %s | %.0f | %.0f | %.2f | %s | %.0f | %.0f | %.1f | %.1f |\n",
			our.Workload, our.Unit, our.Rate, their.Rate, ratio, judged, our.P99, their.P99, our.CPU, their.CPU)
	}
	return table.String()
}

func limitTable(limits []limit) string {
	var table strings.Builder
	table.WriteString("| figure | Sheaf | limit | met |\n|---|--:|--:|---|\n")
	for _, l := range limits {
		fmt.Fprintf(&table, "| %s | %.0f %s | %.0f %s | %s |\n", l.what, l.measured, l.unit, l.bound, l.unit, verdict(l.measured < l.bound))
	}
	return table.String()
}

func verdict(met bool) string {
	if met {
		return "yes"
	}
	return "**no**"
}
