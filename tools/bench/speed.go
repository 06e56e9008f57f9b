package main

import (
	"errors"
	"fmt"
	"log"
	"syscall"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// setup is a shape of Sheaf, the peer that does the same job, and the ratios to reach.
type setup struct {
	nodes     int
	peer      testbed.PeerKind
	peerName  string
	goals     map[string]float64 // by workload
	otherGoal float64
}

var setups = []setup{{
	nodes: 1, peer: testbed.Ganesha, peerName: "Ganesha",
	goals: map[string]float64{
		"seqwrite": 1.5, "randread": 1.5, "syncwrite": 1.5, "create": 1.5,
		"smallwrite": 1.5, "getattr": 1.5, "lookup": 1.5, "remove": 1.5,
	},
	otherGoal: 0.9,
}}

func (s setup) goal(workload string) float64 {
	if goal, ok := s.goals[workload]; ok {
		return goal
	}
	return s.otherGoal
}

// compare alternates the servers, so that a drift of the machine hits both alike.
func (b *bench) compare(s setup) error {
	var ours, theirs [][]testbed.Measurement
	for run := 1; run <= b.runs; run++ {
		log.Printf("run %d of %d: Sheaf", run, b.runs)
		result, err := b.measureSheaf(s.nodes)
		if err != nil {
			return err
		}
		ours = append(ours, result)
		if b.onlySheaf {
			continue
		}
		log.Printf("run %d of %d: %s", run, b.runs, s.peerName)
		if result, err = b.measurePeer(s.peer); err != nil {
			return err
		}
		theirs = append(theirs, result)
	}
	fmt.Println(speedTable(s, medians(ours), medians(theirs)))
	return nil
}

func (b *bench) measureSheaf(size int) (result []testbed.Measurement, err error) {
	err = b.withNodes(size, "", func(nodes []*testbed.Node) error {
		var pids []int
		for _, node := range nodes {
			if _, err := node.Start(); err != nil {
				return err
			}
			pids = append(pids, node.PID())
		}
		if result, err = b.measure(pids); err != nil {
			return err
		}
		return nodes[0].Check("vol0")
	})
	return result, err
}

func (b *bench) measurePeer(kind testbed.PeerKind) ([]testbed.Measurement, error) {
	peer, err := b.bed.StartPeer(kind)
	if err != nil {
		return nil, err
	}
	result, err := b.measure(peer.PIDs)
	return result, errors.Join(err, peer.Stop())
}

func (b *bench) measure(pids []int) ([]testbed.Measurement, error) {
	syscall.Sync() // no server pays for what the one before it left unwritten
	load := b.load
	load.PIDs = pids
	return b.bed.RunLoad(load)
}

// withNodes lends out nodes that are not started yet. Their configuration is
// the default but for addresses, vol0 and nodeKeys, each key after a comma.
func (b *bench) withNodes(size int, nodeKeys string, use func([]*testbed.Node) error) (err error) {
	config := "nodes:\n"
	for n := 1; n <= size; n++ {
		config += fmt.Sprintf("  - {name: n%d, address: %s%s}\n", n, testbed.Address(n), nodeKeys)
	}
	config += fmt.Sprintf(`volumes:
  - name: vol0
    size: 1TiB
    exports: [{clients: %s, access: rw, root_squash: false}]
`, testbed.Network)

	var nodes []*testbed.Node
	defer func() {
		failed := err != nil
		for _, node := range nodes {
			if failed {
				log.Printf("%s logged:\n%s", node.Name, node.Log())
			}
			err = errors.Join(err, node.Remove())
		}
	}()
	for n := 1; n <= size; n++ {
		node, err := b.bed.NewNode(fmt.Sprint("n", n), config)
		if err != nil {
			return err
		}
		nodes = append(nodes, node)
	}
	return use(nodes)
}
