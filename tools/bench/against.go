package main

import (
	"fmt"
	"log"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// Two builds are compared as metrics off and on are: in short turns, over several starts.
const (
	againstStarts = 6
	// againstGoal bounds the loss, in percent.
	againstGoal = 3
)

var againstWorkloads = []string{"seqwrite", "seqread", "randread", "syncwrite", "syncwrite-1", "smallwrite", "getattr", "getattr-1", "lookup"}

// pair is one turn of each build.
type pair struct{ ours, theirs testbed.Measurement }

func (p pair) rateRatio() float64 { return p.ours.Rate / p.theirs.Rate }
func (p pair) cpuRatio() float64  { return p.ours.CPU / p.theirs.CPU }

// otherBinary is empty without -against. Nodes run in folders of their own, so the path is absolute.
func (b *bench) otherBinary() (string, error) {
	if b.against == "" {
		return "", nil
	}
	return filepath.Abs(b.against)
}

func (b *bench) compareBuilds() error {
	other, err := b.otherBinary()
	if err != nil {
		return err
	}
	for _, s := range setups {
		if b.nodes != 0 && b.nodes != s.nodes {
			continue
		}
		rounds := b.rounds
		if s.nodes > 1 {
			rounds = (rounds + 1) / 2
		}
		starts := min(againstStarts, rounds)
		pairs := map[string][][]pair{}
		for start := range starts {
			log.Printf("%s, start %d of %d", s.title, start+1, starts)
			if err := b.playBuilds(s.nodes, other, start%2 == 1, rounds/starts, pairs); err != nil {
				return err
			}
		}
		fmt.Printf("%s, this build against %s: %d rounds of %g s a side, over %d starts.\n\n%s\n",
			s.title, b.against, rounds/starts*starts, turnSeconds, starts, againstTable(pairs))
	}
	return nil
}

// playBuilds adds one start's rounds. The builds take turns at being started and played first.
func (b *bench) playBuilds(nodes int, other string, oursLast bool, rounds int, pairs map[string][][]pair) error {
	specs := [2]testbed.ClusterSpec{{Nodes: slices.Repeat([]string{"cache: 256MiB"}, nodes)}}
	specs[1] = specs[0]
	ours := 0
	if oursLast {
		ours = 1
	}
	specs[1-ours].Binary = other
	return b.withContestant(specs[0], turnSeconds, func(first contestant) error {
		return b.withContestant(specs[1], turnSeconds, func(second contestant) (err error) {
			both := [2]contestant{first, second}
			for _, workload := range againstWorkloads {
				played := make([]pair, 1+rounds)
				for i := range played {
					var turns [2]testbed.Measurement
					for side, c := range both {
						if turns[side], err = c.load.Run(workload); err != nil {
							return err
						}
					}
					played[i] = pair{turns[ours], turns[1-ours]}
				}
				pairs[workload] = append(pairs[workload], played[1:]) // the first warms the caches
			}
			return nil
		})
	})
}

// againstTable takes each workload's rounds by start.
func againstTable(byWorkload map[string][][]pair) string {
	var table strings.Builder
	table.WriteString("| workload | rate, other | rate, this ÷ other | middle half of rounds | range of starts | CPU/op, this ÷ other | loss | goal | met |\n")
	table.WriteString("|---|--:|--:|--:|--:|--:|--:|--:|---|\n")
	var logs []float64
	for _, workload := range againstWorkloads {
		starts := byWorkload[workload]
		if starts == nil {
			continue
		}
		all := slices.Concat(starts...)
		rates := sorted(all, pair.rateRatio)
		ofStarts := sorted(starts, func(pairs []pair) float64 { return median(sorted(pairs, pair.rateRatio)) })
		logs = append(logs, math.Log(median(rates)))
		fmt.Fprintf(&table, "| %s, %s | %.0f | %.3f | %.3f–%.3f | %.3f–%.3f | %.3f | %s |\n",
			workload, all[0].ours.Unit, median(sorted(all, func(p pair) float64 { return p.theirs.Rate })), median(rates),
			rates[len(rates)/4], rates[len(rates)-1-len(rates)/4], slices.Min(ofStarts), slices.Max(ofStarts),
			median(sorted(all, pair.cpuRatio)), lossCells(median(rates)))
	}
	var sum float64
	for _, l := range logs {
		sum += l
	}
	mean := math.Exp(sum / float64(len(logs)))
	fmt.Fprintf(&table, "| geometric mean | | %.3f | | | | %s |\n", mean, lossCells(mean))
	return table.String()
}

func lossCells(ratio float64) string {
	loss := math.Round(1000*(1-ratio))/10 + 0 // rounded as it is printed; the addition turns -0 into 0
	return fmt.Sprintf("%.1f%% | < %d%% | %s", loss, againstGoal, verdict(loss < againstGoal))
}
