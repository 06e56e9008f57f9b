package main

import (
	"errors"
	"fmt"
	"log"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const (
	// fairnessGoal bounds the light client's 99th percentile beside a flood, as a multiple of the idle one.
	fairnessGoal = 3
	floodSeconds = 1.4
	// onset is the start of a flood, in which the N-blades find out about it. The light client's calls in it are left out.
	onset      = 400 * time.Millisecond
	floodLoads = 8
)

// flood is a workload of nfsload, from so many processes with one address.
type flood struct {
	title, workload string
	connections     int
	elsewhere       bool // through another N-blade than the light client's
}

var floods = []flood{
	{"getattr", "getattr", 1, false}, {"getattr, 8 connections", "getattr", floodLoads, false},
	{"writes of 4 KiB", "syncwrite", 1, false}, {"writes of 1 MiB", "seqwrite", 1, false},
	{"writes of 1 MiB, other N-blade", "seqwrite", 1, true},
}

// run returns the sum of the loads' rates. After floodLoads of them comes that of another N-blade.
func (f flood) run(loads []*testbed.ReadyLoad) (sum testbed.Measurement, err error) {
	if f.elsewhere {
		loads = loads[floodLoads:]
	}
	var all errgroup.Group
	results := make([]testbed.Measurement, f.connections)
	for i := range results {
		all.Go(func() (err error) {
			results[i], err = loads[i].Run(f.workload)
			return err
		})
	}
	err = all.Wait()
	for _, r := range results {
		sum.Unit, sum.Rate = r.Unit, sum.Rate+r.Rate
	}
	return sum, err
}

// encounter is one of the light client's calls and one flood.
type encounter struct {
	call, flood, unit string
	idle, flooded     []float64 // the light client's latencies
	alone, beside     float64   // the flood's rates
}

func (b *bench) fairness() error {
	other, err := b.otherBinary()
	if err != nil {
		return err
	}
	for _, s := range setups {
		if b.nodes != 0 && b.nodes != s.nodes {
			continue
		}
		log.Printf("%s: a light client beside floods", s.title)
		err := b.withCluster(testbed.ClusterSpec{Nodes: make([]string, s.nodes), Binary: other}, func(c *testbed.Cluster) error {
			if err := c.Start(); err != nil {
				return err
			}
			met, err := b.encounters(c.Addresses())
			if err == nil {
				fmt.Printf("%s, a light client beside a flood from another address:\n\n%s\n", s.title, fairnessTable(met))
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	if b.nodes == 1 || other != "" {
		return nil
	}
	return b.limitedRates()
}

// withLoads lends out a load for each host.
func (b *bench) withLoads(load testbed.Load, hosts []string, use func([]*testbed.ReadyLoad) error) (err error) {
	var loads []*testbed.ReadyLoad
	for _, load.Host = range hosts {
		ready, failure := b.bed.PrepareLoad(load)
		if failure != nil {
			return failure
		}
		defer func() { err = errors.Join(err, ready.Close()) }()
		loads = append(loads, ready)
	}
	return use(loads)
}

func (b *bench) encounters(hosts []string) (all []encounter, err error) {
	light, err := newLightClient(hosts[0])
	if err != nil {
		return nil, err
	}
	through := append(slices.Repeat(hosts[:1], floodLoads), hosts[1:min(2, len(hosts))]...)
	floods := slices.DeleteFunc(slices.Clone(floods), func(f flood) bool {
		return len(hosts) == 1 && f.elsewhere || len(hosts) > 1 && f.connections > 1 // for the time
	})
	err = b.withLoads(testbed.Load{MiB: 16, Files: 200, Seconds: floodSeconds, Yielding: true}, through, func(loads []*testbed.ReadyLoad) (err error) {
		all, err = meet(light, floods, loads)
		return err
	})
	return all, errors.Join(err, light.close())
}

// meet measures the light client by itself first, so that no flood's aftermath raises what it is compared with.
func meet(light *lightClient, floods []flood, loads []*testbed.ReadyLoad) (all []encounter, err error) {
	time.Sleep(time.Second) // for the loads' files to reach the disk
	idle := make([][]float64, len(lightCalls))
	for call := range idle {
		if idle[call], err = light.during(call, 0, func() error { time.Sleep(time.Second); return nil }); err != nil {
			return nil, err
		}
	}
	for _, f := range floods {
		time.Sleep(onset) // for the light client to count as gone
		alone, err := f.run(loads)
		if err != nil {
			return nil, err
		}
		for call, title := range lightCalls {
			var beside testbed.Measurement
			flooded, err := light.during(call, onset, func() (err error) { beside, err = f.run(loads); return err })
			if err != nil {
				return nil, err
			}
			all = append(all, encounter{title, f.title, alone.Unit, idle[call], flooded, alone.Rate, beside.Rate})
		}
	}
	return all, nil
}

func fairnessTable(all []encounter) string {
	var table strings.Builder
	table.WriteString("| light client | flood | idle p50 µs | idle p99 µs | flooded p50 µs | flooded p99 µs | p99 ratio | goal | met | flood alone | flood beside it |\n")
	table.WriteString("|---|---|--:|--:|--:|--:|--:|--:|---|--:|--:|\n")
	for _, e := range all {
		idle, flooded := percentile(e.idle, 0.99), percentile(e.flooded, 0.99)
		fmt.Fprintf(&table, "| %s | %s | %.0f | %.0f | %.0f | %.0f | %.2f | %d | %s | %.0f %s | %.0f%% |\n", e.call, e.flood,
			percentile(e.idle, 0.5), idle, percentile(e.flooded, 0.5), flooded, flooded/idle, fairnessGoal, verdict(flooded <= fairnessGoal*idle),
			e.alone, e.unit, 100*e.beside/e.alone)
	}
	return table.String()
}
