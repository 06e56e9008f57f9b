// Scaling gives each node one client with the same mixed load, on real clusters and
// simulated ones of several sizes, and prints the work that it takes as Markdown.
//
// A missed goal is a line in the table. The exit status is 1 only if something
// went wrong, such as a wrong answer or a volume that fails its check.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/mixed"
	"github.com/sheafnas/sheaf/tools/sim"
	"github.com/sheafnas/sheaf/tools/testbed"
)

// sizes is a flag that lists numbers of nodes.
type sizes []int

func (s *sizes) String() string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(*s), "[]"), " ", ",")
}

func (s *sizes) Set(text string) error {
	*s = nil
	for field := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' }) {
		n, err := strconv.Atoi(field)
		if err != nil || n < 1 || n > cf.MaxNodes {
			return fmt.Errorf("a cluster has 1 to %d nodes", cf.MaxNodes)
		}
		*s = append(*s, n)
	}
	return nil
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("scaling: ")
	processes, simulated, detailed := sizes{1, 3, 6, 12}, sizes{1, 3, 6, 12, 24, 64}, sizes{3, 12, 64}
	flag.Var(&processes, "real", "`sizes` of the real clusters, or none")
	flag.Var(&simulated, "simulated", "`sizes` of the simulated clusters, or none")
	flag.Var(&detailed, "by-kind", "the `sizes` among those for which each kind of operation is also measured alone")
	decks := flag.Int("decks", 3, "how often each client plays the mix of 400 operations")
	seed := flag.Uint64("seed", 1, "of the simulator")
	if flag.Parse(); flag.NArg() > 0 || *decks < 1 {
		log.Print("-decks is positive, and there are no other arguments")
		flag.Usage()
		os.Exit(2)
	}
	if len(processes) == 0 {
		os.Exit(statusOf(simulate(simulated, detailed, *decks, *seed)))
	}
	if err := testbed.Available(); err != nil {
		log.Fatal(err)
	}
	os.Exit(testbed.Run(func(bed *testbed.Bed) int {
		if err := measureReal(bed, processes, *decks); err != nil {
			return statusOf(err)
		}
		return statusOf(simulate(simulated, detailed, *decks, *seed))
	}))
}

func statusOf(err error) int {
	if err != nil {
		log.Print(err)
		return 1
	}
	return 0
}

func measureReal(bed *testbed.Bed, all sizes, decks int) error {
	var runs []mixed.Run
	for _, nodes := range all {
		log.Printf("%d real nodes", nodes)
		c, err := bed.NewCluster(testbed.ClusterSpec{
			Layout: testbed.Shared, Nodes: slices.Repeat([]string{"cache: 128MiB"}, nodes),
			Volumes: fmt.Sprintf("[{name: vol0, size: 1TiB, stripe_width: %dKiB, exports: [{clients: %s, root_squash: false}]}]", mixed.StripeWidth>>10, testbed.Network),
		})
		if err != nil {
			return err
		}
		run, err := measureCluster(c, decks)
		if err != nil {
			log.Print(c.Logs())
		}
		if err = errors.Join(err, c.Remove()); err != nil {
			return err
		}
		runs = append(runs, run)
	}
	fmt.Printf("Real nodes:\n\n%s\n", mixed.Table(runs))
	return nil
}

func measureCluster(c *testbed.Cluster, decks int) (run mixed.Run, err error) {
	if err := c.Start(); err != nil {
		return run, err
	}
	mounted, unmount, err := c.Mixed("vol0")
	defer unmount()
	if err != nil {
		return run, err
	}
	load, err := mixed.Prepare(mounted)
	if err != nil {
		return run, err
	}
	if run, err = load.Measure(mixed.Deck(), decks); err != nil {
		return run, err
	}
	return run, c.Nodes[0].Check("vol0")
}

func simulate(all, detailed sizes, decks int, seed uint64) error {
	runs, costs := make([]mixed.Run, len(all)), make([]kindCosts, len(all))
	var worlds errgroup.Group
	for i, nodes := range all {
		worlds.Go(func() error {
			defer log.Printf("%d simulated nodes have ended", nodes)
			return sim.PlayMixed(sim.NewWorld(seed), nodes, func(load *mixed.Load[cf.FileID]) (err error) {
				if runs[i], err = load.Measure(mixed.Deck(), decks); err == nil && slices.Contains(detailed, nodes) {
					costs[i], err = measureKinds(load, nodes)
				}
				return err
			})
		})
	}
	if err := worlds.Wait(); err != nil || len(all) == 0 {
		return err
	}
	fmt.Printf("Simulated nodes:\n\n%s\n", mixed.Table(runs))
	if costs = slices.DeleteFunc(costs, func(c kindCosts) bool { return c.nodes == 0 }); len(costs) > 0 {
		fmt.Printf("Calls and replies for each kind of operation:\n\n%s\n", kindTable(costs))
	}
	return nil
}
