package vldb

import "math"

// Level numbers the releases that add to what nodes send each other or store
// together. A release can work at its own level and at those below.
type Level uint32

// The levels. A feature that older nodes would not understand adds one, and
// stays off until Map.Has reports it.
const (
	LevelCluster Level = 1 // striped and replicated volumes, floating addresses

	ThisLevel = LevelCluster // of this release
)

// Has reports whether the features of a level are on. Once they are, they stay on.
func (m *Map) Has(level Level) bool { return m.Cluster.Level >= level }

// CheckLevel refuses a node whose release is too old for the cluster.
func (m *Map) CheckLevel(node string, level Level) error {
	if level < m.Cluster.Level {
		return Refuse(ErrConflict, "node %s runs a release of level %d, and cluster %s uses the features of level %d: upgrade the node",
			node, level, m.Cluster.Name, m.Cluster.Level)
	}
	return nil
}

// raiseLevel lifts the cluster to the lowest level among the nodes that may run.
func (m *Map) raiseLevel() {
	lowest := Level(math.MaxUint32)
	for _, n := range m.Nodes {
		if n.Runs() {
			lowest = min(lowest, n.Level)
		}
	}
	if lowest != math.MaxUint32 {
		m.Cluster.Level = max(m.Cluster.Level, lowest)
	}
}
