package appliancetest

import "testing"

func TestNodesReportTheProgramsVersion(t *testing.T) {
	t.Parallel()
	type versioned struct{ Version string }
	n := startCluster(t, 1, "").Nodes[0]
	program, nodes := ask[versioned](t, n, "version"), ask[[]versioned](t, n, "node", "list")
	if program.Version == "" || len(nodes) != 1 || nodes[0] != program {
		t.Errorf("the program is %+v, and the nodes are %+v", program, nodes)
	}
}
