package vod

import (
	"cmp"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Spread fills in the defaults for a cluster with so many D-blades.
func (s *Spec) Spread(dblades int) (stripes, copies int) {
	copies = 1
	if dblades >= 3 {
		copies = 3
	}
	return cmp.Or(s.Stripes, max(dblades, 1)), cmp.Or(s.Copies, copies)
}

// load is what a D-blade carries once all moves have ended.
type load struct {
	node                 cf.NodeID
	down                 int // 1 if it is, so that it sorts last
	copies, leads, roots int
}

func loadsOf(m *vldb.Map, up func(cf.NodeID) bool) []*load {
	var loads []*load
	byNode := map[cf.NodeID]*load{}
	for _, node := range m.DBlades() {
		byNode[node] = &load{node: node}
		if loads = append(loads, byNode[node]); !up(node) {
			byNode[node].down = 1
		}
	}
	for _, v := range m.Volumes {
		for i := range v.Members {
			for rank, node := range v.Members[i].Wanted() {
				if l := byNode[node]; l != nil {
					l.add(rank == 0, rank == 0 && i == 0)
				}
			}
		}
	}
	return loads
}

func (l *load) add(leads, root bool) {
	if l.copies++; leads {
		l.leads++
	}
	if root {
		l.roots++
	}
}

// lightest returns the first D-blade of the least weight that is not taken, or nil.
func lightest(loads []*load, taken []cf.NodeID, weight func(*load) []int) (best *load) {
	for _, l := range loads {
		if !slices.Contains(taken, l.node) && (best == nil || slices.Compare(weight(l), weight(best)) < 0) {
			best = l
		}
	}
	return best
}

func asLeader(l *load) []int { return []int{l.down, l.leads, l.roots, l.copies} }
func asRoot(l *load) []int   { return []int{l.down, l.roots} }
func asCopy(l *load) []int   { return []int{l.down, l.copies} }

// place picks the nodes for the copies of each member of a new volume. It evens
// out leaders, then root directories, then copies, and avoids nodes that are down.
func place(m *vldb.Map, spec *Spec, up func(cf.NodeID) bool) ([][]cf.NodeID, error) {
	loads := loadsOf(m, up)
	stripes, copies := spec.Spread(len(loads))
	if err := vldb.CheckStripes(stripes, len(loads)); err != nil {
		return nil, err
	}
	if err := vldb.CheckCopies(copies, len(loads)); err != nil {
		return nil, err
	}
	var leaders []cf.NodeID
	var leading []*load
	for len(leaders) < stripes {
		l := lightest(loads, leaders, asLeader)
		l.add(true, false)
		leaders, leading = append(leaders, l.node), append(leading, l)
	}
	root := slices.Index(leading, lightest(leading, nil, asRoot))
	leaders = slices.Concat(leaders[root:], leaders[:root])
	placement := make([][]cf.NodeID, stripes)
	for i, leader := range leaders {
		placement[i] = []cf.NodeID{leader}
	}
	for range copies - 1 {
		for i, leader := range leaders {
			// Among equals the next after the leader wins, so that no two members pick the same.
			at := slices.IndexFunc(loads, func(l *load) bool { return l.node == leader })
			l := lightest(slices.Concat(loads[at:], loads[:at]), placement[i], asCopy)
			l.add(false, false)
			placement[i] = append(placement[i], l.node)
		}
	}
	return placement, nil
}
