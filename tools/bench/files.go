package main

import (
	"errors"
	"fmt"
	"log"
	"math"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const (
	minLarge, maxLarge = 1000, 10_000_000
	// sizeGoal is the share of its rates that a directory keeps at ten times the size.
	sizeGoal = 0.7
	// fileTurns is how many turns each of the two directories takes.
	fileTurns = 4
	// fillStep is the most files of one order to nfsload.
	fillStep = 500_000
	// crowdCacheMiB is a fifth of what 10 million inodes take.
	crowdCacheMiB = 1024
	// crowdCheckTime allows for a check that reads nearly every inode from the disk, in the order of the names.
	crowdCheckTime = 2 * time.Hour
)

type fileOptions struct {
	only         bool
	large, crowd int
}

func (o fileOptions) alone() bool { return o.only || o.crowd > 0 }

func (o fileOptions) valid(anotherAlone bool) bool {
	return o.large >= minLarge && o.large <= maxLarge && o.crowd >= 0 && (!o.only || o.crowd == 0) && (!o.alone() || !anotherAlone)
}

func (b *bench) manyFiles() error {
	if b.directory.crowd > 0 {
		return b.crowd(b.directory.crowd)
	}
	var table strings.Builder
	fmt.Fprintf(&table, "| nodes | ops/s | %[1]d files | %[2]d files | ratio | goal | met | CPU µs/op, %[1]d | CPU µs/op, %[2]d |\n", b.directory.large/10, b.directory.large)
	table.WriteString("|--:|---|--:|--:|--:|--:|---|--:|--:|\n")
	for _, nodes := range []int{1, 3} {
		if b.nodes != 0 && b.nodes != nodes {
			continue
		}
		// Two directories of one cluster would share the cost of its inodes and consistency points.
		spec := testbed.ClusterSpec{Nodes: make([]string, nodes)}
		err := b.withDirectory(spec, func(small *directory) error {
			return b.withDirectory(spec, func(large *directory) error {
				if err := takeTurns(small, large, b.directory.large); err != nil {
					return err
				}
				table.WriteString(sizeRow(nodes, "create", small.creates, large.creates) + sizeRow(nodes, "lookup", small.lookups, large.lookups))
				table.WriteString(sizeRow(nodes, "lookup, each name once", small.visits, large.visits))
				log.Print("checking the volumes")
				return errors.Join(keptUp(small.Cluster), keptUp(large.Cluster))
			})
		})
		if err != nil {
			return err
		}
	}
	fmt.Println(table.String())
	return nil
}

// effort adds up turns. Their median would leave out those with a consistency point.
type effort struct{ operations, seconds, cpu float64 }

func (e effort) rate() float64 { return e.operations / e.seconds }

func sizeRow(nodes int, workload string, small, large effort) string {
	ratio := math.Floor(100*large.rate()/small.rate()) / 100
	return fmt.Sprintf("| %d | %s | %.0f | %.0f | %.2f | %g | %s | %.1f | %.1f |\n",
		nodes, workload, small.rate(), large.rate(), ratio, sizeGoal, verdict(ratio >= sizeGoal), small.cpu/small.operations, large.cpu/large.operations)
}

// directory is the only one in the volume of its cluster.
type directory struct {
	*testbed.Cluster
	load                     *testbed.ReadyLoad
	creates, lookups, visits effort
}

func (b *bench) withDirectory(spec testbed.ClusterSpec, use func(*directory) error) error {
	return b.withCluster(spec, func(c *testbed.Cluster) error {
		if err := c.Start(); err != nil {
			return err
		}
		var pids []int
		for _, n := range c.Nodes {
			pids = append(pids, n.PID())
		}
		load, err := b.bed.PrepareDirectory(c.Nodes[0].Address, pids)
		if err != nil {
			return err
		}
		return errors.Join(use(&directory{Cluster: c, load: load}), load.Close())
	})
}

func (d *directory) do(workload string, count int, sum *effort) error {
	m, err := d.load.Run(fmt.Sprint(workload, " ", count))
	if err == nil {
		n := float64(count)
		*sum = effort{sum.operations + n, sum.seconds + n/m.Rate, sum.cpu + n*m.CPU}
	}
	return err
}

func (d *directory) fill(files int) error {
	for made := 0; made < files; {
		var step effort
		if err := d.do("fill", min(fillStep, files-made), &step); err != nil {
			return err
		}
		made += int(step.operations)
		peak, err := d.Nodes[0].PeakRSS()
		if err != nil {
			return err
		}
		log.Printf("%d files: %.0f creates/s, %.1f µs of CPU each, peak memory %d MiB", made, step.rate(), step.cpu/step.operations, peak/mib)
	}
	return nil
}

// takeTurns alternates between the directories, so that a machine that drifts slows both alike. The
// small one goes from a fifth below its size to a fifth above, and back. The large one only grows.
func takeTurns(small, large *directory, files int) error {
	creates, lookups := files/25, files/10
	if err := errors.Join(small.fill(files/10-creates/2), large.fill(files)); err != nil {
		return err
	}
	orders := [...][2]*directory{{small, large}, {large, small}}
	for turn := range fileTurns { // first, while no N-blade has a name in its cache
		for _, d := range orders[turn%2] {
			if err := d.do("visit", (files/10-creates/2)/fileTurns, &d.visits); err != nil {
				return err
			}
		}
	}
	for turn := range fileTurns {
		log.Printf("turn %d of %d", turn+1, fileTurns)
		order := orders[turn%2]
		for _, d := range order {
			if err := d.do("create", creates, &d.creates); err != nil {
				return err
			}
		}
		if err := small.do("remove", creates/2, new(effort)); err != nil {
			return err
		}
		for _, d := range order {
			if err := d.do("lookup", lookups, &d.lookups); err != nil {
				return err
			}
		}
		if err := small.do("remove", creates/2, new(effort)); err != nil {
			return err
		}
	}
	return nil
}

// crowd fills one directory of a node whose cache it outgrows, looks names up and checks the volume.
func (b *bench) crowd(files int) error {
	return b.withDirectory(testbed.ClusterSpec{Nodes: []string{fmt.Sprintf("cache: %dMiB", crowdCacheMiB)}}, func(d *directory) error {
		var limits []limit
		for _, step := range []struct {
			what string
			do   func() error
		}{
			{fmt.Sprintf("%d creates", files), func() error { return d.fill(files) }},
			{"lookups", func() error { return d.do("lookup", min(files, fillStep), &d.lookups) }},
			{"`volume check`", func() error {
				_, err := d.Nodes[0].SheafWithin(crowdCheckTime, "volume", "check", "vol0")
				return err
			}},
		} {
			if err := step.do(); err != nil {
				return err
			}
			peak, err := d.Nodes[0].PeakRSS()
			if err != nil {
				return err
			}
			log.Printf("after %s: peak memory %d MiB", step.what, peak/mib)
			what := fmt.Sprintf("peak memory with a cache of %d MiB, after %s", crowdCacheMiB, step.what)
			limits = append(limits, limit{what, "MiB", float64(peak) / mib, crowdCacheMiB + beyondCacheMiB})
		}
		log.Printf("%.0f lookups/s", d.lookups.rate())
		fmt.Println(limitTable(limits))
		return nil
	})
}
