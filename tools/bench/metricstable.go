package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// metricsGoal bounds the cost, in percent.
const metricsGoal = 3

// metricsTable takes each workload's rounds by start, and the share of a processor that scrapes use.
//
// The cost is the larger of the losses in rate and in CPU for each call: where the
// client sets the pace, the rate alone would show nothing.
func metricsTable(byWorkload map[string][][]round, scraping float64) string {
	var table strings.Builder
	table.WriteString("| workload | ops/s, off | rate, on ÷ off | middle half of rounds | range of starts | CPU/op, on ÷ off | cost | goal | met | cost with `top` |\n")
	table.WriteString("|---|--:|--:|--:|--:|--:|--:|--:|---|--:|\n")
	for _, workload := range metricsWorkloads {
		starts := byWorkload[workload]
		if starts == nil {
			continue
		}
		all := slices.Concat(starts...)
		var ofStarts []float64
		for _, rounds := range starts {
			ofStarts = append(ofStarts, median(sorted(rounds, metered.rateRatio)))
		}
		off, rates := sorted(all, func(r round) float64 { return r[unmetered].Rate }), sorted(all, metered.rateRatio)
		cost := metered.cost(all, scraping)
		fmt.Fprintf(&table, "| %s | %.0f | %.3f | %.3f–%.3f | %.3f–%.3f | %.3f | %.1f%% | < %d%% | %s | %.1f%% |\n",
			workload, median(off), median(rates), rates[len(rates)/4], rates[len(rates)-1-len(rates)/4], slices.Min(ofStarts), slices.Max(ofStarts),
			median(sorted(all, metered.cpuRatio)), cost, metricsGoal, verdict(cost < metricsGoal), watched.cost(all, scraping))
	}
	return table.String()
}

func (s side) rateRatio(r round) float64 { return r[s].Rate / r[unmetered].Rate }
func (s side) cpuRatio(r round) float64  { return r[s].CPU / r[unmetered].CPU }

// cost is in percent, and rounded as it is printed, so that the verdict agrees with the figure.
func (s side) cost(rounds []round, scraping float64) float64 {
	loss := max(1-median(sorted(rounds, s.rateRatio)), median(sorted(rounds, s.cpuRatio))-1)
	return math.Round(1000*(loss+scraping)) / 10
}

func sorted[Round any](rounds []Round, figure func(Round) float64) []float64 {
	figures := make([]float64, len(rounds))
	for i, r := range rounds {
		figures[i] = figure(r)
	}
	slices.Sort(figures)
	return figures
}
