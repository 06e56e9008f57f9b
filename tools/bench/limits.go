package main

import (
	"fmt"
	"log"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const (
	startLimit     = time.Second
	smallCacheMiB  = 64
	beyondCacheMiB = 256
)

// limit is a figure that has to stay below a bound.
type limit struct {
	what, unit      string
	measured, bound float64
}

func startTime(what string, took time.Duration) limit {
	return limit{"start to ready, " + what, "ms", took.Seconds() * 1000, startLimit.Seconds() * 1000}
}

// killPoints are where in nfsload's sequence the server is killed. Each leaves
// a different kind of work in the log.
var killPoints = []struct{ what, endOf string }{
	{"after large writes", "seqwrite"},
	{"after random writes", "syncwrite"},
	{"after creates", "create"},
	{"after writes to small files", "smallwrite"},
}

func (b *bench) nodeLimits() ([]limit, error) {
	starts, err := b.startTimes()
	if err != nil {
		return nil, err
	}
	memory, err := b.memory()
	return append(starts, memory), err
}

// startTimes restarts one node over and over, on data that only grows.
func (b *bench) startTimes() (limits []limit, err error) {
	err = b.withCluster(testbed.ClusterSpec{Nodes: []string{""}}, func(c *testbed.Cluster) error {
		node := c.Nodes[0]
		start := func(what string) (time.Duration, error) {
			log.Print("start-up: ", what)
			took, err := node.Start()
			if err != nil {
				return 0, err
			}
			limits = append(limits, startTime(what, took))
			return took, node.Check("vol0")
		}

		if _, err := start("first start"); err != nil {
			return err
		}
		var worst time.Duration
		for _, point := range killPoints {
			if err := b.killUnderLoad(node, point.endOf); err != nil {
				return err
			}
			took, err := start("SIGKILL " + point.what)
			if err != nil {
				return err
			}
			worst = max(worst, took)
		}
		limits = append(limits, startTime("worst after SIGKILL", worst))
		if err := node.Stop(); err != nil {
			return err
		}
		_, err := start("after SIGTERM")
		return err
	})
	return limits, err
}

// killUnderLoad kills the node the moment that a workload ends and the next
// begins, before it can take a breath and write a consistency point.
func (b *bench) killUnderLoad(node *testbed.Node, workload string) error {
	load := b.load
	load.Host, load.Seconds = node.Address, min(load.Seconds, 2)
	running, err := b.bed.StartLoad(load)
	if err != nil {
		return err
	}
	defer running.Abandon()
	if err := running.AwaitEndOf(workload); err != nil {
		return err
	}
	return node.Kill()
}

// memory runs the whole load with a cache that is much smaller than the data.
func (b *bench) memory() (limit, error) {
	log.Print("memory")
	var peak int64
	err := b.withCluster(testbed.ClusterSpec{Nodes: []string{fmt.Sprintf("cache: %dMiB", smallCacheMiB)}}, func(c *testbed.Cluster) error {
		node := c.Nodes[0]
		_, err := node.Start()
		if err != nil {
			return err
		}
		if _, err := b.measure(node.Address, nil); err != nil {
			return err
		}
		if err := node.Check("vol0"); err != nil {
			return err
		}
		peak, err = node.PeakRSS()
		return err
	})
	what := fmt.Sprintf("peak memory with a cache of %d MiB", smallCacheMiB)
	return limit{what, "MiB", float64(peak) / (1 << 20), smallCacheMiB + beyondCacheMiB}, err
}
