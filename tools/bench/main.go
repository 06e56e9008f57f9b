// Bench measures Sheaf and NFS-Ganesha in turn with the same load, on one node
// and with three copies, and prints the medians, their ratios and the goals as Markdown.
// Then it measures what snapshots and metrics cost, and how a light client fares beside a flood.
//
// A missed goal is a line in the table. The exit status is 1 only if something
// went wrong, such as a wrong byte or a volume that fails its check.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"slices"

	"github.com/sheafnas/sheaf/tools/testbed"
)

type options struct {
	runs       int
	load       testbed.Load
	onlySheaf  bool
	onlySpeed  bool
	onlyNFS4   bool
	onlyLimits bool
	nodes      int

	snapshots                  snapshotOptions
	onlySnapshots, noSnapshots bool

	rounds                 int
	onlyMetrics, noMetrics bool

	directory  fileOptions
	onlyTokens bool

	onlyFairness bool
	against      string
}

// apart reports whether one of the parts that need no other flag runs alone.
func (o options) apart() bool { return o.onlyFairness || o.against != "" }

func (o options) setups() []setup {
	return slices.DeleteFunc(slices.Clone(setups), func(s setup) bool {
		return o.onlySnapshots || o.onlyMetrics || o.onlyTokens || o.directory.alone() || o.apart() || o.nodes != 0 && s.nodes != o.nodes
	})
}

func (o options) measuresSnapshots() bool {
	return o.nodes != 1 && !o.onlySpeed && !o.onlyLimits && !o.onlyMetrics && !o.noSnapshots
}

func (o options) measuresMetrics() bool {
	return o.nodes != 3 && !o.onlySpeed && !o.onlyLimits && !o.onlySnapshots && !o.noMetrics
}

func (o options) valid() bool {
	s, another := o.snapshots, o.onlySpeed || o.onlyLimits || o.onlySnapshots || o.onlyMetrics
	return min(o.runs, o.load.MiB, o.load.Files, s.kept, s.manyFiles, s.samples, o.rounds) > 0 && o.load.Seconds > 0 && s.kept <= maxKept &&
		slices.Contains([]int{0, 1, 3}, o.nodes) && (!o.onlySpeed || !o.onlyLimits) && (!o.onlySnapshots || o.measuresSnapshots()) &&
		(!o.onlyMetrics || o.measuresMetrics()) && o.directory.valid(another || o.onlyTokens) && (!o.onlyTokens || !another && o.nodes != 1) &&
		(!o.apart() || !another && !o.onlyTokens && !o.directory.alone())
}

func (o options) needs() (needs []testbed.Needs) {
	for _, s := range o.setups() {
		if !o.onlySheaf && !o.onlyLimits {
			needs = append(needs, s.peer.Needs()...)
		}
		if !o.onlySpeed && s.nodes > 1 {
			needs = append(needs, testbed.GuestNeeds)
		}
	}
	return needs
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("bench: ")
	var o options
	flag.IntVar(&o.nodes, "nodes", 0, "run only the setup with this many nodes: 1 or 3")
	flag.IntVar(&o.runs, "runs", 3, "runs of each server")
	flag.IntVar(&o.load.MiB, "size", 1024, "size of the large file in `MiB`")
	flag.IntVar(&o.load.Files, "files", 20000, "number of small files")
	flag.Float64Var(&o.load.Seconds, "seconds", 4, "length of each timed workload")
	flag.BoolVar(&o.onlySheaf, "only-sheaf", false, "leave out the peer")
	flag.BoolVar(&o.onlySpeed, "only-speed", false, "measure only the rates beside the peer")
	flag.BoolVar(&o.onlyNFS4, "only-nfs4", false, "like -only-speed, with only the workloads of NFSv4.1")
	flag.BoolVar(&o.onlyLimits, "only-limits", false, "measure only start-up time, memory, failover and idle CPU")
	flag.BoolVar(&o.onlySnapshots, "only-snapshots", false, "measure only what snapshots cost")
	flag.BoolVar(&o.noSnapshots, "no-snapshots", false, "leave that out")
	flag.IntVar(&o.snapshots.kept, "snapshots", 10_000, "snapshots of the volume that has many")
	flag.IntVar(&o.snapshots.manyFiles, "many-files", 1_000_000, "files of the volume that has many; the other has a hundredth")
	flag.IntVar(&o.snapshots.samples, "samples", 300, "snapshots that are timed for each figure")
	flag.BoolVar(&o.onlyMetrics, "only-metrics", false, "measure only what metrics cost")
	flag.BoolVar(&o.noMetrics, "no-metrics", false, "leave that out")
	flag.IntVar(&o.rounds, "rounds", 100, "rounds of each workload with metrics off and on")
	flag.BoolVar(&o.directory.only, "only-files", false, "measure only creates and lookups in a large directory, beside one a tenth of its size")
	flag.IntVar(&o.directory.large, "large-directory", 1_000_000, "files of that large directory")
	flag.IntVar(&o.directory.crowd, "only-crowd", 0, "measure only the peak memory of one node that is given so many `files`")
	flag.BoolVar(&o.onlyTokens, "only-tokens", false, "measure only repeated calls through a remote N-blade, beside a local one")
	flag.BoolVar(&o.onlyFairness, "only-fairness", false, "measure only a light client beside a flood, and the rate under a limit")
	flag.StringVar(&o.against, "against", "", "compare only this build with another sheaf `binary`, in paired rounds; with -only-fairness, measure that binary")
	flag.Parse()
	o.onlySpeed = o.onlySpeed || o.onlyNFS4
	if flag.NArg() > 0 || !o.valid() {
		log.Printf("the flags take positive numbers, -nodes is 1 or 3, -snapshots is at most %d, -only-speed (or -only-nfs4), -only-limits, -only-snapshots, "+
			"-only-metrics, -only-tokens, -only-fairness (or -against), -only-files and -only-crowd exclude each other, snapshots and tokens need three nodes and metrics one, -large-directory is from %d to %d, "+
			"and there are no other arguments", maxKept, minLarge, maxLarge)
		flag.Usage()
		os.Exit(2)
	}

	if err := testbed.Available(o.needs()...); err != nil {
		log.Fatal(err)
	}
	os.Exit(testbed.Run(func(bed *testbed.Bed) int {
		if err := (&bench{bed, o}).run(); err != nil {
			log.Print(err)
			return 1
		}
		return 0
	}))
}

type bench struct {
	bed *testbed.Bed
	options
}

func (b *bench) run() error {
	if b.directory.alone() {
		fmt.Printf("%s.\n\n", hardware())
		return b.manyFiles()
	}
	if b.onlyFairness {
		fmt.Printf("%s.\n\n", hardware())
		return b.fairness()
	}
	if b.against != "" {
		fmt.Printf("%s.\n\n", hardware())
		return b.compareBuilds()
	}
	if b.onlyTokens {
		fmt.Printf("%s.\n\n", hardware())
		return b.cachedRates()
	}
	if b.onlyMetrics {
		fmt.Printf("%s.\n\n", hardware())
		return b.metricsCost()
	}
	fmt.Printf("%s. Runs of each server: %d, with a file of %d MiB, %d small files and %g s per timed workload. Rates are medians.\n\n",
		hardware(), b.runs, b.load.MiB, b.load.Files, b.load.Seconds)
	for _, setup := range b.setups() {
		if !b.onlyLimits {
			if err := b.compare(setup); err != nil {
				return err
			}
		}
		if !b.onlySpeed {
			limits, err := setup.limits(b)
			if err != nil {
				return err
			}
			fmt.Println(limitTable(limits))
		}
	}
	if b.measuresSnapshots() {
		if err := b.snapshotCosts(); err != nil {
			return err
		}
	}
	if !b.onlySpeed && !b.onlyLimits && !b.onlySnapshots {
		if err := b.fairness(); err != nil {
			return err
		}
	}
	if b.measuresMetrics() {
		return b.metricsCost()
	}
	return nil
}
