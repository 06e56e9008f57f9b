package main

import (
	"errors"
	"fmt"
	"log"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// A cost of one or two percent is less than the machine drifts in a second, and less than
// two starts of one binary differ. So the servers take turns of a tenth of a second, each
// turn is compared with its neighbor, and all are started afresh several times.
const (
	metricsStarts = 5
	turnSeconds   = 0.1
	// scrapeInterval is that of monitoring/prometheus.yml.
	scrapeInterval = 15 * time.Second
	requestsMetric = "sheaf_nfs_request_duration_seconds_count"
)

// metricsWorkloads are the cheapest calls, of which measuring is the largest share, and a write.
var metricsWorkloads = []string{"getattr", "lookup", "randread", "syncwrite"}

// side is one way to run the binary.
type side int

const (
	unmetered side = iota
	metered
	watched // by `sheaf top` too
	sides
)

// round is one turn of each side.
type round [sides]testbed.Measurement

// contestant is a side's node under load.
type contestant struct {
	*testbed.Node
	load *testbed.ReadyLoad
}

func (b *bench) metricsCost() error {
	starts := min(metricsStarts, b.rounds)
	rounds, scrapes := map[string][][]round{}, make([]float64, starts)
	for start := range starts {
		log.Printf("metrics off and on, start %d of %d", start+1, starts)
		err := b.withContestants(nil, func(all []contestant) error {
			for _, workload := range metricsWorkloads {
				played, err := play(all, workload, b.rounds/starts, start%2 == 1)
				if err != nil {
					return err
				}
				rounds[workload] = append(rounds[workload], played)
			}
			scrape, err := scrapeTime(all[metered].Node)
			scrapes[start] = scrape.Seconds()
			return errors.Join(err, checkSides(all))
		})
		if err != nil {
			return err
		}
	}
	scrape := median(scrapes)
	fmt.Printf("What metrics cost, on one node: %d rounds of %g s a side, over %d starts. A scrape takes %.1f ms of CPU, which the cost includes once in %v.\n\n%s\n",
		b.rounds/starts*starts, turnSeconds, starts, scrape*1e3, scrapeInterval, metricsTable(rounds, scrape/scrapeInterval.Seconds()))
	return nil
}

// withContestants starts the sides that are still missing, and lends out all.
func (b *bench) withContestants(started []contestant, use func([]contestant) error) error {
	next, spec := side(len(started)), testbed.ClusterSpec{Nodes: []string{"cache: 256MiB"}}
	switch next {
	case sides:
		return use(started)
	case unmetered:
		spec.Settings = "metrics: {requests: false}"
	case metered, watched:
	}
	return b.withContestant(spec, turnSeconds, func(c contestant) (err error) {
		if next == watched {
			var top *testbed.Top
			if top, err = c.StartTop(); err != nil {
				return err
			}
			defer func() { err = errors.Join(err, top.Stop()) }()
		}
		return b.withContestants(append(started, c), use)
	})
}

// withContestant lends out the first node of a cluster, with a load whose turns last so many seconds.
func (b *bench) withContestant(spec testbed.ClusterSpec, seconds float64, use func(contestant) error) error {
	return b.withCluster(spec, func(c *testbed.Cluster) error {
		if err := c.Start(); err != nil {
			return err
		}
		load := testbed.Load{Host: c.Nodes[0].Address, MiB: min(b.load.MiB, 32), Files: min(b.load.Files, 2000), Seconds: seconds}
		for _, n := range c.Nodes {
			load.PIDs = append(load.PIDs, n.PID())
		}
		ready, err := b.bed.PrepareLoad(load)
		if err != nil {
			return err
		}
		return errors.Join(use(contestant{c.Nodes[0], ready}), ready.Close())
	})
}

// play leaves out a first round, which warms the caches. No side has two turns in a row.
func play(all []contestant, workload string, count int, backward bool) (rounds []round, err error) {
	order := []side{metered, unmetered, watched}
	if backward {
		slices.Reverse(order)
	}
	rounds = make([]round, 1+count)
	for i := range rounds {
		for _, s := range order {
			if s != unmetered && i%3 == 0 { // about once a second
				if _, err := all[s].Metric(requestsMetric); err != nil {
					return nil, err
				}
			}
			if rounds[i][s], err = all[s].load.Run(workload); err != nil {
				return nil, err
			}
		}
	}
	return rounds[1:], nil
}

// scrapeTime is measured by itself, because the median of the rounds would hide what falls on a few.
func scrapeTime(n *testbed.Node) (time.Duration, error) {
	const scrapes = 20
	before, err := n.CPUTime()
	for i := 0; i < scrapes && err == nil; i++ {
		_, err = n.Metric(requestsMetric)
	}
	if err != nil {
		return 0, err
	}
	after, err := n.CPUTime()
	return (after - before) / scrapes, err
}

// checkSides fails if the side that should measure nothing has done so. The scrapes have shown that the others do.
func checkSides(all []contestant) error {
	if _, err := all[unmetered].Metric("sheaf_rpc_calls_total"); err != nil {
		return err
	}
	if calls, err := all[unmetered].Metric(requestsMetric); err == nil {
		return fmt.Errorf("with metrics off, %.0f requests were measured", calls)
	}
	return nil
}
