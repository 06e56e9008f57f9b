package main

import (
	"fmt"
	"log"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	holdGoal = 20 * time.Millisecond
	// costGoal is the share of its speed that a volume with many snapshots has to keep.
	costGoal = 0.9
	// rounds is how often the two clusters take turns for each figure.
	rounds  = 10
	maxKept = vldb.MaxSnapshots - 1
)

// steady is one writer through each node.
var steady = writing{writers: 3, size: blockSize}

type snapshotOptions struct{ kept, manyFiles, samples int }

func (b *bench) snapshotCosts() error {
	if err := b.withSubjects(b.holds); err != nil {
		return err
	}
	return b.withSubjects(b.manySnapshots)
}

// inTurns changes the order each round, so that a drift of the machine hits both alike.
func inTurns(measure func(which int) error) error {
	for round := range rounds {
		for i := range 2 {
			if err := measure((round + i) % 2); err != nil {
				return err
			}
		}
	}
	return nil
}

func (o snapshotOptions) perRound() int { return (o.samples + rounds - 1) / rounds }

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

// percentile returns the lowest value that a share of them do not exceed.
func percentile(values []float64, share float64) float64 {
	return slices.Sorted(slices.Values(values))[int(math.Ceil(share*float64(len(values))))-1]
}

// worstIn returns the longest of the writes that overlap a window, from its start to its end.
func worstIn(window interval, writes []interval) (worst time.Duration) {
	for _, w := range writes {
		if w.from.Before(window.to) && w.to.After(window.from) {
			worst = max(worst, w.length())
		}
	}
	return worst
}

// holdSamples has an entry for each snapshot, in milliseconds.
type holdSamples struct{ with, without, took []float64 }

// sample follows each snapshot with a rest, and then with an equal window that has none.
func (h *holdSamples) sample(s *subject, count int) error {
	const rest = 30 * time.Millisecond
	var windows []interval
	writes, err := s.during(steady, func() error {
		for time.Sleep(rest); len(windows) < count; {
			_, took, err := s.snapshot()
			if err != nil {
				return err
			}
			windows = append(windows, took)
			time.Sleep(rest + took.length() + rest/3)
		}
		return nil
	})
	for _, w := range windows {
		quiet := interval{w.to.Add(rest), w.to.Add(rest + w.length())}
		h.with, h.without = append(h.with, milliseconds(worstIn(w, writes))), append(h.without, milliseconds(worstIn(quiet, writes)))
		h.took = append(h.took, milliseconds(w.length()))
	}
	return err
}

func (b *bench) holds(subjects [2]*subject) error {
	files := [2]int{b.snapshots.manyFiles / 100, b.snapshots.manyFiles}
	for i, s := range subjects {
		log.Printf("snapshots: creating %d files", files[i])
		if err := s.populate(files[i]); err != nil {
			return err
		}
	}
	log.Print("snapshots: how long clients are held")
	var samples [2]holdSamples
	if err := inTurns(func(i int) error { return samples[i].sample(subjects[i], b.snapshots.perRound()) }); err != nil {
		return err
	}

	var table strings.Builder
	fmt.Fprintf(&table, "| ms | p50, %d files | p99, %[1]d files | p50, %[2]d files | p99, %[2]d files | goal | met |\n|---|--:|--:|--:|--:|--:|---|\n", files[0], files[1])
	row := func(what string, judged bool, quantile func(which int, share float64) float64) {
		goal := " | "
		if judged {
			goal = fmt.Sprintf("%g | %s", milliseconds(holdGoal), verdict(max(quantile(0, 0.99), quantile(1, 0.99)) < milliseconds(holdGoal)))
		}
		fmt.Fprintf(&table, "| %s | %.1f | %.1f | %.1f | %.1f | %s |\n", what, quantile(0, 0.5), quantile(0, 0.99), quantile(1, 0.5), quantile(1, 0.99), goal)
	}
	row("slowest write during a snapshot", true, func(i int, share float64) float64 { return percentile(samples[i].with, share) })
	row("slowest write in an equal time without one", false, func(i int, share float64) float64 { return percentile(samples[i].without, share) })
	for _, metric := range [][2]string{{"a change waits at the markers, at most", "held"}, {"a member's markers stand, at most", "marker"}} {
		var histograms [2]testbed.Histogram
		for i, s := range subjects {
			var err error
			if histograms[i], err = s.Histogram("sheaf_snapshot_" + metric[1] + "_seconds"); err != nil {
				return err
			}
		}
		row(metric[0], true, func(i int, share float64) float64 { return 1000 * histograms[i].Quantile(share) })
	}
	row("`snapshot create`", false, func(i int, share float64) float64 { return percentile(samples[i].took, share) })
	fmt.Printf("Clients during %d snapshots of each volume:\n\n%s\n", len(samples[0].took), &table)
	return nil
}

func (b *bench) manySnapshots(subjects [2]*subject) error {
	many := subjects[1]
	before, err := many.settledBlocks()
	if err != nil {
		return err
	}
	log.Printf("snapshots: taking %d", b.snapshots.kept)
	var kept []string
	// The writer gives each snapshot blocks of its own.
	_, err = many.during(writing{writers: 1, size: blockSize, pause: 5 * time.Millisecond}, func() error {
		for len(kept) < b.snapshots.kept {
			name, _, err := many.snapshot()
			if kept = append(kept, name); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		err = b.compareSpeeds(subjects)
	}
	if err != nil {
		return err
	}
	return many.returnBlocks(kept, before)
}

func (b *bench) compareSpeeds(subjects [2]*subject) error {
	turn := time.Duration(b.load.Seconds * float64(time.Second) / 4)
	var table strings.Builder
	fmt.Fprintf(&table, "| speed | no snapshots | %d snapshots | ratio | goal | met |\n|---|--:|--:|--:|--:|---|\n", b.snapshots.kept)
	for _, figure := range []struct {
		what    string
		measure func(*subject) (float64, error)
	}{
		{"snapshots/s", func(s *subject) (float64, error) { return s.snapshotRate(b.snapshots.perRound()) }},
		{"writes of 4 KiB, ops/s", func(s *subject) (float64, error) { return s.rate(writing{writers: 24, size: blockSize}, turn) }},
		{"writes of 1 MiB, MiB/s", func(s *subject) (float64, error) { return s.rate(writing{writers: 6, size: mib}, turn) }},
	} {
		log.Print("snapshots: ", figure.what)
		var rates [2][]float64
		err := inTurns(func(i int) error {
			rate, err := figure.measure(subjects[i])
			rates[i] = append(rates[i], rate)
			return err
		})
		if err != nil {
			return err
		}
		none, many := median(rates[0]), median(rates[1])
		ratio := math.Floor(100*many/none) / 100
		fmt.Fprintf(&table, "| %s | %.1f | %.1f | %.2f | %g | %s |\n", figure.what, none, many, ratio, costGoal, verdict(ratio >= costGoal))
	}
	fmt.Printf("With many snapshots of one volume:\n\n%s\n", &table)
	return nil
}

// snapshotRate is the inverse of the median time to take one. Each is deleted before the next.
func (s *subject) snapshotRate(count int) (float64, error) {
	var seconds []float64
	_, err := s.during(steady, func() error {
		for range count {
			name, took, err := s.snapshot()
			if err == nil {
				err = s.Nodes[0].DeleteSnapshots("vol0", name)
			}
			if seconds = append(seconds, took.length().Seconds()); err != nil {
				return err
			}
		}
		return nil
	})
	return 1 / median(seconds), err
}
