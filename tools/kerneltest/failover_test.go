package kerneltest

import (
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// blow is a fault, and the index of the node that suffers it.
type blow struct {
	fault testbed.Fault
	node  int
}

// blows returns the few faults of a quick run, each on the next node, or with
// -matrix every fault on every node.
func blows(layout testbed.Layout, few ...testbed.Fault) (all []blow) {
	if !*matrix {
		for i, fault := range few {
			all = append(all, blow{fault, i % len(threeNodes)})
		}
		return all
	}
	for _, fault := range layout.Faults() {
		for node := range threeNodes {
			all = append(all, blow{fault, node})
		}
	}
	return append(all, blow{fault: testbed.Blackout})
}

// This test measures time, so only its own parts run beside each other.
func TestClusterFailover(t *testing.T) {
	if !*matrix && !*allVersions {
		failOver(t, nfs42, nfs3)
		return
	}
	for _, version := range testbed.Versions {
		t.Run("v"+string(version), func(t *testing.T) { failOver(t, version, version) })
	}
}

func failOver(t *testing.T, apart, shared testbed.Version) {
	inLayout := func(layout testbed.Layout, version testbed.Version, few ...testbed.Fault) {
		t.Run(string(layout), func(t *testing.T) {
			s := clustered(t, testbed.ClusterSpec{Layout: layout, Floating: 3, Volumes: striped})
			drill, err := testbed.StartDrill(s.booted(), s.cluster, version)
			s.must(err)
			for _, blow := range blows(layout, few...) {
				s.suffer(drill, blow)
			}
			s.must(drill.Finish())
		})
	}
	inLayout(testbed.Apart, apart, testbed.Kill, testbed.Isolation, testbed.Partition)
	inLayout(testbed.Shared, shared, testbed.Freeze, testbed.PlannedStop, testbed.Blackout)
}

func (s *scene) suffer(drill *testbed.Drill, b blow) {
	s.t.Helper()
	n := s.cluster.Nodes[b.node]
	pauses, err := drill.Suffer(b.fault, n)
	if err != nil {
		s.t.Fatalf("%s, %s: %v", n.Name, b.fault, err)
	}
	s.t.Logf("%s, %s: a pause of %v (%s), and of %v at the return (%s)", n.Name, b.fault, pauses.Loss, pauses.Slowest, pauses.Return, pauses.SlowestAtReturn)

	// A quick run shares the machine with other tests, which can stall it for a second.
	limit := testbed.FailoverLimit
	if *matrix {
		limit = b.fault.Limit()
	}
	if !testbed.RaceDetector() && (len(pauses.Late(b.fault, limit)) > 0 || pauses.Return > testbed.FailoverLimit) {
		s.t.Errorf("%s, %s: want at most %v, and %v at the return", n.Name, b.fault, limit, testbed.FailoverLimit)
	}
}
