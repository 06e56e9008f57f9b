package main

import (
	"fmt"
	"log"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const limitedSeconds = 3

// limitedRates floods a volume with a limit, through all three N-blades and through one.
func (b *bench) limitedRates() error {
	log.Print("rates under a limit")
	var table strings.Builder
	table.WriteString("| flood | limit | through each N-blade | together | ÷ limit |\n|---|--:|--:|--:|--:|\n")
	err := b.withCluster(testbed.ClusterSpec{Nodes: make([]string, 3)}, func(c *testbed.Cluster) error {
		if err := c.Start(); err != nil {
			return err
		}
		return b.withLoads(testbed.Load{MiB: 16, Files: 200, Seconds: limitedSeconds}, c.Addresses(), func(loads []*testbed.ReadyLoad) error {
			for _, test := range []struct {
				workload, flags string
				limit           float64
				nblades         int
			}{
				{"getattr", "--ops 6000 --bytes 0", 6000, 3}, {"getattr", "--ops 6000 --bytes 0", 6000, 1}, {"seqwrite", "--ops 0 --bytes 60M", 60, 3},
			} {
				if _, err := c.Nodes[0].Sheaf(strings.Fields("limit set vol0 " + test.flags)...); err != nil {
					return err
				}
				var all errgroup.Group
				results := make([]testbed.Measurement, test.nblades)
				for i := range results {
					all.Go(func() (err error) {
						results[i], err = loads[i].Run(test.workload)
						return err
					})
				}
				if err := all.Wait(); err != nil {
					return err
				}
				var each []string
				var sum float64
				for _, r := range results {
					each, sum = append(each, fmt.Sprintf("%.0f", r.Rate)), sum+r.Rate
				}
				fmt.Fprintf(&table, "| %s, %s | %.0f | %s | %.0f | %.2f |\n", test.workload, results[0].Unit, test.limit, strings.Join(each, ", "), sum, sum/test.limit)
			}
			return nil
		})
	})
	if err == nil {
		fmt.Printf("Under a limit on the volume, for %d s, with the burst at the start:\n\n%s\n", limitedSeconds, table.String())
	}
	return err
}
