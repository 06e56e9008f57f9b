package main

import (
	"errors"
	"fmt"
	"log"
	"math"
	"strings"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const (
	tokensGoal = 0.8
	// tokensTurn is the seconds of one turn. Each is compared with its neighbor, so that a drift of the machine hits both.
	tokensTurn  = 0.5
	warmingUp   = 2 // rounds
	tokensNodes = "cache: 512MiB"
)

// way is an N-blade under load.
type way struct {
	name    string
	cluster *testbed.Cluster
	load    *testbed.ReadyLoad
}

// cachedRates compares repeated calls through the node that leads a volume's only member with those
// through another node, and through a node of a volume with three members.
func (b *bench) cachedRates() error {
	return b.withStripes(1, func(plain *testbed.Cluster) error {
		return b.withStripes(3, func(striped *testbed.Cluster) (err error) {
			leader, err := leaderOf(plain)
			if err != nil {
				return err
			}
			ways := []way{{name: "local", cluster: plain}, {name: "remote", cluster: plain}, {name: "striped", cluster: striped}}
			for i, through := range []*testbed.Node{leader, plain.Others(leader)[0], striped.Nodes[0]} {
				load := testbed.Load{Host: through.Address, MiB: min(b.load.MiB, 16), Files: min(b.load.Files, 2000), Seconds: tokensTurn}
				for _, n := range ways[i].cluster.Nodes {
					load.PIDs = append(load.PIDs, n.PID())
				}
				if ways[i].load, err = b.bed.PrepareLoad(load); err != nil {
					return err
				}
				defer func() { err = errors.Join(err, ways[i].load.Close()) }()
			}
			return b.compareWays(ways)
		})
	})
}

func (b *bench) withStripes(stripes int, use func(*testbed.Cluster) error) error {
	c, err := b.bed.NewCluster(testbed.ClusterSpec{
		Layout: testbed.Shared, Nodes: []string{tokensNodes, tokensNodes, tokensNodes},
		Volumes: fmt.Sprintf("\n  - {name: vol0, stripes: %d, copies: 3, exports: [{clients: %s, root_squash: false}]}", stripes, testbed.Network),
	})
	if err != nil {
		return err
	}
	if err = c.Start(); err == nil {
		err = use(c)
	}
	if err != nil {
		log.Print(c.Logs())
	}
	return errors.Join(err, c.Remove())
}

func leaderOf(c *testbed.Cluster) (*testbed.Node, error) {
	for _, n := range c.Nodes {
		if led, err := n.Metric("sheaf_members_led"); err != nil || led > 0 {
			return n, err
		}
	}
	return nil, errors.New("no node leads the volume")
}

// spell is a turn, with the messages that were sent meanwhile for files and for leases.
type spell struct {
	testbed.Measurement
	asked, renewed float64
}

func (w way) take(workload string) (s spell, err error) {
	count := func(sign float64) error {
		sent, err := w.cluster.Sent()
		s.asked, s.renewed = s.asked+sign*(sent["files"]+sent["stripes"]), s.renewed+sign*sent["tokens"]
		return err
	}
	if _, err := w.load.Run(workload); err != nil { // its leases have run out while the others had their turns
		return s, err
	}
	if err := count(-1); err != nil {
		return s, err
	}
	s.Measurement, err = w.load.Run(workload)
	return s, errors.Join(err, count(1))
}

func (b *bench) compareWays(ways []way) error {
	rounds := 3 * b.runs
	var table strings.Builder
	table.WriteString("| workload | N-blade | ops/s | ÷ local | goal | met | CPU µs/op | CF messages/op | lease messages/turn |\n|---|---|--:|--:|--:|---|--:|--:|--:|\n")
	for _, workload := range []string{"getattr", "lookup", "randread"} {
		log.Print("tokens: ", workload)
		spells := make([][]spell, len(ways))
		for round := -warmingUp; round < rounds; round++ {
			for i, w := range ways {
				s, err := w.take(workload)
				if err != nil {
					return err
				}
				if round >= 0 {
					spells[i] = append(spells[i], s)
				}
			}
		}
		for i, w := range ways {
			table.WriteString(tokensRow(workload, w.name, spells[i], spells[0], i > 0))
		}
	}
	fmt.Printf("Repeated calls on three nodes: medians of %d turns of %g s, and the messages of all turns.\n\n%s\n", rounds, tokensTurn, table.String())
	return nil
}

func tokensRow(workload, name string, spells, local []spell, judged bool) string {
	var rates, ratios, cpus []float64
	var operations, asked, renewed float64
	for i, s := range spells {
		rates, ratios, cpus = append(rates, s.Rate), append(ratios, s.Rate/local[i].Rate), append(cpus, s.CPU)
		operations, asked, renewed = operations+s.Rate*tokensTurn, asked+s.asked, renewed+s.renewed
	}
	ratio, goal := math.Floor(100*median(ratios))/100, " | "
	if judged {
		goal = fmt.Sprintf("%g | %s", tokensGoal, verdict(ratio >= tokensGoal))
	}
	return fmt.Sprintf("| %s | %s | %.0f | %.2f | %s | %.1f | %.2g | %.1f |\n",
		workload, name, median(rates), ratio, goal, median(cpus), asked/operations, renewed/float64(len(spells)))
}
