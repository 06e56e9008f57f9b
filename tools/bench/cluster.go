package main

import (
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const (
	idleVolumes = 100
	idleTime    = 10 * time.Second
	// idleLimit is the processor time that one node may take in a second.
	idleLimit = 30 * time.Millisecond
)

func (b *bench) clusterLimits() ([]limit, error) {
	limits, err := b.failover()
	if err != nil {
		return nil, err
	}
	for _, volumes := range []int{1, idleVolumes} {
		idle, err := b.idleCPU(volumes)
		if err != nil {
			return nil, err
		}
		limits = append(limits, idle)
	}
	return limits, nil
}

func pause(what string, took, bound time.Duration) limit {
	return limit{"longest pause, " + what, "ms", took.Seconds() * 1000, bound.Seconds() * 1000}
}

// failover gives each node each fault under a kernel client, and keeps the worst pauses.
func (b *bench) failover() (limits []limit, err error) {
	guest, err := b.bed.Boot(1)
	if err != nil {
		return nil, err
	}
	defer guest.PowerOff()
	err = b.withCluster(testbed.ClusterSpec{Layout: testbed.Apart, Nodes: make([]string, 3), Floating: 3}, func(c *testbed.Cluster) error {
		if err := c.Start(); err != nil {
			return err
		}
		drill, err := testbed.StartDrill(guest, c, testbed.V3)
		if err != nil {
			return err
		}
		var worstReturn time.Duration
		for _, fault := range append(testbed.Apart.Faults(), testbed.Blackout) {
			var worst time.Duration
			for _, node := range c.Nodes {
				pauses, err := drill.Suffer(fault, node)
				if err != nil {
					return fmt.Errorf("%s, %s: %w", node.Name, fault, err)
				}
				log.Printf("%s, %s: %v, and %v at the return", node.Name, fault, pauses.Loss, pauses.Return)
				worst, worstReturn = max(worst, pauses.Loss), max(worstReturn, pauses.Return)
			}
			limits = append(limits, pause(string(fault), worst, fault.Limit()))
		}
		limits = append(limits, pause("return of a node", worstReturn, testbed.FailoverLimit))
		if err := drill.Finish(); err != nil {
			return err
		}
		return c.Nodes[0].Check("vol0")
	})
	return limits, err
}

// idleCPU measures the busiest of three nodes whose volumes have three stripes and three copies.
func (b *bench) idleCPU(volumes int) (limit, error) {
	what := fmt.Sprintf("CPU of an idle node, volumes: %d", volumes)
	log.Print(what)
	var more strings.Builder
	for n := 1; n < volumes; n++ {
		fmt.Fprintf(&more, "\n  - {name: vol%d, stripes: 3, copies: 3}", n)
	}
	used := make(chan time.Duration, 3)
	err := b.withCluster(testbed.ClusterSpec{Nodes: make([]string, cap(used)), Volumes: more.String()}, func(c *testbed.Cluster) error {
		if err := c.Start(); err != nil {
			return err
		}
		time.Sleep(idleTime) // for leaders to settle, and the last consistency point
		err := testbed.Each(c.Nodes, func(node *testbed.Node) error {
			before, err := node.CPUTime()
			if err != nil {
				return err
			}
			time.Sleep(idleTime)
			after, err := node.CPUTime()
			used <- after - before
			return err
		})
		if err != nil {
			return err
		}
		return c.AwaitHealthy()
	})
	close(used)
	var most time.Duration
	for spent := range used {
		most = max(most, spent)
	}
	return limit{what, "ms/s", 1000 * most.Seconds() / idleTime.Seconds(), 1000 * idleLimit.Seconds()}, err
}
