package main

import (
	"cmp"
	"errors"
	"fmt"
	"log"
	"strings"
	"syscall"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// setup is a shape of Sheaf, the peer that does the same job, and the ratios to reach.
type setup struct {
	title     string
	limits    func(*bench) ([]limit, error) // measures its other figures
	nodes     int
	peer      testbed.PeerKind
	peerName  string
	goals     map[string]float64 // by workload
	otherGoal float64            // zero for none
}

var setups = []setup{{
	title: "One node", nodes: 1, peer: testbed.Ganesha, peerName: "Ganesha", limits: (*bench).nodeLimits,
	goals: map[string]float64{
		"seqwrite": 1.5, "randread": 1.5, "syncwrite": 1.5, "create": 1.5,
		"smallwrite": 1.5, "getattr": 1.5, "lookup": 1.5, "remove": 1.5,
	},
	otherGoal: 0.9,
}, {
	title: "Three copies on three nodes", nodes: 3, peer: testbed.Gluster, peerName: "Gluster", limits: (*bench).clusterLimits,
	goals: map[string]float64{
		"seqwrite": 1.5, "seqread": 1.5, "syncwrite": 5, "create": 5, "smallwrite": 5, "remove": 5,
	},
}}

func (s setup) goal(workload string) float64 {
	if strings.HasPrefix(workload, nfs4Prefix) {
		return nfs4Goal
	}
	if goal, ok := s.goals[workload]; ok {
		return goal
	}
	return s.otherGoal
}

// compare alternates the servers, so that a drift of the machine hits both alike.
func (b *bench) compare(s setup) error {
	var ours, theirs [][]testbed.Measurement
	for run := 1; run <= b.runs; run++ {
		log.Printf("%s, run %d of %d: Sheaf", s.title, run, b.runs)
		result, err := b.measureSheaf(s.nodes)
		if err != nil {
			return err
		}
		ours = append(ours, result)
		if b.onlySheaf {
			continue
		}
		log.Printf("%s, run %d of %d: %s", s.title, run, b.runs, s.peerName)
		if result, err = b.measurePeer(s.peer); err != nil {
			return err
		}
		theirs = append(theirs, result)
	}
	fmt.Printf("%s:\n\n%s\n", s.title, speedTable(s, medians(ours), medians(theirs)))
	return nil
}

func (b *bench) measureSheaf(nodes int) (result []testbed.Measurement, err error) {
	err = b.withCluster(testbed.ClusterSpec{Nodes: make([]string, nodes)}, func(c *testbed.Cluster) error {
		if err := c.Start(); err != nil {
			return err
		}
		var pids []int
		for _, node := range c.Nodes {
			pids = append(pids, node.PID())
		}
		log.Printf("the first node is process %d, in %s", pids[0], c.Nodes[0].Dir)
		if result, err = b.measure(c.Nodes[0].Address, pids); err != nil {
			return err
		}
		return keptUp(c)
	})
	return result, err
}

// keptUp fails if a rate was reached by leaving a copy behind. One that merely
// lags is current a moment later; one that was dropped needs a catch-up.
func keptUp(c *testbed.Cluster) error {
	if err := c.AwaitHealthy(); err != nil {
		return err
	}
	if len(c.Nodes) > 1 {
		for _, node := range c.Nodes {
			received, err := node.Metric("sheaf_catch_up_received_bytes_total")
			if err != nil {
				return err
			}
			if received > 0 {
				return fmt.Errorf("%s fell behind the log, and needed %.0f bytes to catch up", node.Name, received)
			}
		}
	}
	return c.Nodes[0].Check("vol0")
}

func (b *bench) measurePeer(kind testbed.PeerKind) ([]testbed.Measurement, error) {
	peer, err := b.bed.StartPeer(kind)
	if err != nil {
		return nil, err
	}
	result, err := b.measure(testbed.Address(1), peer.PIDs)
	return result, errors.Join(err, peer.Stop())
}

func (b *bench) measure(host string, pids []int) (v3 []testbed.Measurement, err error) {
	if !b.onlyNFS4 {
		syscall.Sync() // no server pays for what the one before it left unwritten
		load := b.load
		load.Host, load.PIDs = host, pids
		if v3, err = b.bed.RunLoad(load); err != nil {
			return nil, err
		}
	}
	syscall.Sync()
	v4, err := b.measureNFS4(host, pids)
	return append(v3, v4...), err
}

// withCluster lends out a cluster that is not started yet. Unless the spec says
// otherwise, its nodes share the bridge, as the peer's processes do. Before
// the spec's volumes comes vol0, with a stripe and a copy for each node.
func (b *bench) withCluster(spec testbed.ClusterSpec, use func(*testbed.Cluster) error) error {
	spec.Layout = cmp.Or(spec.Layout, testbed.Shared)
	spec.Volumes = fmt.Sprintf("\n  - {name: vol0, size: 1TiB, stripes: %[1]d, copies: %[1]d, exports: [{clients: %s, root_squash: false}]}%s",
		len(spec.Nodes), testbed.Network, spec.Volumes)
	c, err := b.bed.NewCluster(spec)
	if err != nil {
		return err
	}
	if err = use(c); err != nil {
		log.Print(c.Logs())
	}
	return errors.Join(err, c.Remove())
}
