package kerneltest

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const nfs3, nfs40, nfs41, nfs42 = testbed.V3, testbed.V40, testbed.V41, testbed.V42

// cell is one way to run a test: a version of NFS, against one node or three.
type cell struct {
	version testbed.Version
	nodes   int
}

func onOne(versions ...testbed.Version) []cell   { return cellsOf(1, versions) }
func onThree(versions ...testbed.Version) []cell { return cellsOf(3, versions) }

func cellsOf(nodes int, versions []testbed.Version) (all []cell) {
	for _, version := range versions {
		all = append(all, cell{version, nodes})
	}
	return all
}

// everywhere runs a test in the cells of a quick run, or with -versions in all eight.
func everywhere(t *testing.T, quick []cell, test func(*testing.T, cell)) {
	inCells(t, quick, slices.Concat(onOne(testbed.Versions...), onThree(testbed.Versions...)), test)
}

// everyVersion is everywhere for a test that needs a certain number of nodes.
func everyVersion(t *testing.T, quick []cell, test func(*testing.T, cell)) {
	inCells(t, quick, cellsOf(quick[0].nodes, testbed.Versions), test)
}

// everyNFS4 is everyVersion without NFSv3.
func everyNFS4(t *testing.T, quick []cell, test func(*testing.T, cell)) {
	inCells(t, quick, cellsOf(quick[0].nodes, testbed.Versions[1:]), test)
}

func inCells(t *testing.T, quick, all []cell, test func(*testing.T, cell)) {
	if !*againstPeer { // which takes the standard ports of every address
		t.Parallel()
	}
	if !*allVersions {
		all = quick
	}
	for _, on := range all {
		t.Run(fmt.Sprintf("v%s-on-%d", on.version, on.nodes), func(t *testing.T) { test(t, on) })
	}
}

// serving has the cell's nodes. On three, the default vol0 has narrow stripes.
func (on cell) serving(t *testing.T, c config) *scene {
	t.Helper()
	if on.nodes == 3 {
		return on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: cmp.Or(c.volumes, narrow)})
	}
	return serving(t, c).speaking(on.version)
}

// servingAny is for tests that any NFS server should pass.
func (on cell) servingAny(t *testing.T) *scene {
	t.Helper()
	if on.nodes == 3 {
		return on.serving(t, config{})
	}
	return servingAny(t).speaking(on.version)
}

// mounted has vol0 at /mnt, where its scripts start.
func (on cell) mounted(t *testing.T) *scene {
	t.Helper()
	s := on.servingAny(t)
	s.mount("")
	return s
}

func (on cell) clustered(t *testing.T, spec testbed.ClusterSpec) *scene {
	t.Helper()
	return clustered(t, spec).speaking(on.version)
}

func (s *scene) speaking(version testbed.Version) *scene {
	s.version = version
	return s
}

// mixes returns the sets of versions for a test that can use several at once: all
// of them together, and in a full run each alone too.
func mixes(full bool) [][]testbed.Version {
	all := [][]testbed.Version{testbed.Versions}
	if full {
		all = slices.AppendSeq(all, slices.Chunk(testbed.Versions, 1))
	}
	return all
}

func nameOf(mix []testbed.Version) string {
	if len(mix) > 1 {
		return "mixed"
	}
	return "v" + string(mix[0])
}
