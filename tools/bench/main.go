// Bench measures Sheaf and NFS-Ganesha in turn with the same load, on one node
// and with three copies, and prints the medians, their ratios and the goals as Markdown.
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
	onlyLimits bool
	nodes      int
}

func (o options) setups() []setup {
	return slices.DeleteFunc(slices.Clone(setups), func(s setup) bool { return o.nodes != 0 && s.nodes != o.nodes })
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
	flag.BoolVar(&o.onlySpeed, "only-speed", false, "leave out start-up time, memory, failover and idle CPU")
	flag.BoolVar(&o.onlyLimits, "only-limits", false, "measure only those")
	flag.Parse()
	if flag.NArg() > 0 || o.runs < 1 || o.load.MiB < 1 || o.load.Files < 1 || o.load.Seconds <= 0 || len(o.setups()) == 0 || o.onlySpeed && o.onlyLimits {
		log.Print("the flags take positive numbers, -nodes is 1 or 3, -only-speed excludes -only-limits, and there are no other arguments")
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
	return nil
}
