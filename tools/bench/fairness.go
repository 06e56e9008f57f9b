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
	// Idle and flooded turns alternate, so that a drift of the machine hits both alike.
	fairnessRounds = 2
	floodSeconds   = 0.7
	floodLoads     = 8
)

// flood is a workload of nfsload, from so many processes with one address.
type flood struct {
	title, workload string
	connections     int
}

var floods = []flood{
	{"getattr", "getattr", 1}, {"getattr, 8 connections", "getattr", floodLoads}, {"writes of 4 KiB", "syncwrite", 1}, {"writes of 1 MiB", "seqwrite", 1},
}

// run returns the sum of the loads' rates.
func (f flood) run(loads []*testbed.ReadyLoad) (sum testbed.Measurement, err error) {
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
		spec, rounds := testbed.ClusterSpec{Nodes: make([]string, s.nodes), Binary: other}, fairnessRounds
		if s.nodes > 1 {
			rounds = 1
		}
		err := b.withCluster(spec, func(c *testbed.Cluster) error {
			if err := c.Start(); err != nil {
				return err
			}
			met, err := b.encounters(c.Nodes[0].Address, rounds)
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

func (b *bench) encounters(host string, rounds int) ([]encounter, error) {
	light, err := newLightClient(host)
	if err != nil {
		return nil, err
	}
	all := make([]encounter, len(lightCalls)*len(floods))
	load := testbed.Load{MiB: 16, Files: 200, Seconds: floodSeconds, Yielding: true}
	err = b.withLoads(load, slices.Repeat([]string{host}, floodLoads), func(loads []*testbed.ReadyLoad) error {
		for range rounds {
			if err := meet(light, loads, all, rounds); err != nil {
				return err
			}
		}
		return nil
	})
	return all, errors.Join(err, light.close())
}

// meet adds one of so many rounds to each encounter.
func meet(light *lightClient, loads []*testbed.ReadyLoad, all []encounter, rounds int) error {
	alone := make([]float64, len(floods))
	for i, f := range floods {
		m, err := f.run(loads)
		if alone[i] = m.Rate; err != nil {
			return err
		}
	}
	for call, title := range lightCalls {
		time.Sleep(500 * time.Millisecond) // for the last flood's consistency point
		idle, err := light.during(call, func() error { time.Sleep(time.Duration(floodSeconds * float64(time.Second))); return nil })
		if err != nil {
			return err
		}
		for i, f := range floods {
			var m testbed.Measurement
			flooded, err := light.during(call, func() (err error) { m, err = f.run(loads); return err })
			if err != nil {
				return err
			}
			e := &all[call*len(floods)+i]
			*e = encounter{
				title, f.title, m.Unit, append(e.idle, idle...), append(e.flooded, flooded...),
				e.alone + alone[i]/float64(rounds), e.beside + m.Rate/float64(rounds),
			}
		}
	}
	return nil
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
