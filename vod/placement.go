package vod

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// place picks the nodes for the copies of each member of a new volume. Each
// volume starts one D-blade further on, so that root directories are spread.
func place(m *vldb.Map, stripes, copies int) ([][]cf.NodeID, error) {
	dblades := m.DBlades()
	if stripes == 0 {
		stripes = max(len(dblades), 1)
	}
	if copies == 0 {
		copies = 1
		if len(dblades) >= 3 {
			copies = 3
		}
	}
	if err := vldb.CheckStripes(stripes, len(dblades)); err != nil {
		return nil, err
	}
	if err := vldb.CheckCopies(copies, len(dblades)); err != nil {
		return nil, err
	}
	placement := make([][]cf.NodeID, stripes)
	for member := range placement {
		for n := range copies {
			placement[member] = append(placement[member], dblades[(int(m.Cluster.LastVolume)+member+n)%len(dblades)])
		}
	}
	return placement, nil
}
