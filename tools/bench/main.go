// Bench measures Sheaf and NFS-Ganesha in turn with the same load, and prints
// the medians, their ratios and the goals as Markdown.
//
// A missed goal is a line in the table. The exit status is 1 only if something
// went wrong, such as a wrong byte or a volume that fails its check.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"

	"github.com/sheafnas/sheaf/tools/testbed"
)

type options struct {
	runs      int
	load      testbed.Load
	onlySheaf bool
	onlySpeed bool
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("bench: ")
	o := options{load: testbed.Load{Host: testbed.Address(1)}}
	flag.IntVar(&o.runs, "runs", 3, "runs of each server")
	flag.IntVar(&o.load.MiB, "size", 1024, "size of the large file in `MiB`")
	flag.IntVar(&o.load.Files, "files", 20000, "number of small files")
	flag.Float64Var(&o.load.Seconds, "seconds", 4, "length of each timed workload")
	flag.BoolVar(&o.onlySheaf, "only-sheaf", false, "leave out the peer")
	flag.BoolVar(&o.onlySpeed, "only-speed", false, "leave out start-up time and memory")
	flag.Parse()
	if flag.NArg() > 0 || o.runs < 1 || o.load.MiB < 1 || o.load.Files < 1 || o.load.Seconds <= 0 {
		log.Print("the flags take positive numbers, and there are no other arguments")
		flag.Usage()
		os.Exit(2)
	}

	needs := testbed.PeerNeeds
	if o.onlySheaf {
		needs = nil
	}
	if err := testbed.Available(needs); err != nil {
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
	for _, setup := range setups {
		if err := b.compare(setup); err != nil {
			return err
		}
	}
	if b.onlySpeed {
		return nil
	}
	starts, err := b.startTimes()
	if err != nil {
		return err
	}
	memory, err := b.memory()
	if err != nil {
		return err
	}
	fmt.Print(limitTable(append(starts, memory)))
	return nil
}
