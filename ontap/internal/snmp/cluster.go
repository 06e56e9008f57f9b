package snmp

import (
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

// This file holds the objects of monitoring/SHEAF-MIB.txt.

// enterprise is Net-SNMP's number. Sheaf has none, and uses the arc that Net-SNMP keeps for that case.
const enterprise = 8072

var (
	sheafMIB           = oid{1, 3, 6, 1, 4, 1, enterprise, 9999, 9999, 9420}
	sheafNotifications = sheafMIB.with(0)
	sheafCluster       = sheafMIB.with(1, 1)
	sheafClusterName   = sheafCluster.with(1)
	sheafNodeEntry     = sheafMIB.with(1, 2, 1)
	sheafVolumeEntry   = sheafMIB.with(1, 3, 1)
	sheafCopyEntry     = sheafMIB.with(1, 4, 1)
	sheafProblemEntry  = sheafMIB.with(1, 5, 1)
	sheafEvent         = sheafMIB.with(1, 6)
	sheafAppliance     = sheafMIB.with(3)
)

// The MIB's enumerations, which count from 1. Add to their ends only.
var (
	nodeStates = []string{vldb.Active.String(), vldb.Joining.String(), vldb.Leaving.String(), vldb.Replaced.String()}
	roles      = []vldb.Role{vldb.BothBlades, vldb.NBladeOnly, vldb.DBladeOnly}
	healths    = []admin.Health{admin.Whole, admin.Degraded, admin.Unavailable}
	copyStates = []admin.CopyState{admin.CopyCurrent, admin.CopyBehind, admin.CopyCatchingUp, admin.CopyStopped, admin.CopyMissing, admin.CopyDown}
	severities = []logbook.Severity{logbook.Info, logbook.Warning, logbook.Critical}
)

func enumerated[T comparable](all []T, one T) value {
	if i := slices.Index(all, one); i >= 0 {
		return integer(int32(i + 1))
	}
	return unknown
}

// maxText is the size of a SheafText.
const maxText = 400

func text[T ~string](s T) value { return clipped(plain.Line(string(s)), maxText) }

// gauge64 borrows the only type of 64 bits.
func gauge64(n uint64) value { return unsigned(tagCounter64, n) }

func valueIf(known bool, v value) value {
	if known {
		return v
	}
	return unknown
}

func countOf[T any](all []T, matches func(T) bool) (n int) {
	for _, one := range all {
		if matches(one) {
			n++
		}
	}
	return n
}

// clusterObjects has no instances if the survey is nil.
func clusterObjects(s *admin.Survey, age func() time.Duration) []object {
	var surveys []*admin.Status
	status := new(admin.Status)
	if s != nil {
		status, surveys = s.Status, []*admin.Status{s.Status}
	}
	type cluster = *admin.Status
	scalars := table(sheafCluster, surveys, func(cluster) oid { return oid{0} }, columns[cluster]{
		1:  func(c cluster) value { return text(c.Cluster) },
		2:  func(c cluster) value { return truth(c.Healthy) },
		3:  func(c cluster) value { return truth(c.Quorum) },
		4:  func(c cluster) value { return text(c.Leader) },
		5:  func(c cluster) value { return gauge(len(c.Nodes)) },
		6:  func(c cluster) value { return gauge(countOf(c.Nodes, func(n node) bool { return n.Up })) },
		7:  func(c cluster) value { return gauge(c.Volumes) },
		8:  func(c cluster) value { return gauge(len(c.Problems)) },
		9:  func(c cluster) value { return gauge(len(c.Warnings)) },
		10: func(cluster) value { return gauge(int(age().Seconds())) },
	})
	volumes := volumesOf(s)
	return slices.Concat(scalars, nodeTable(status.Nodes), volumeTable(volumes), copyTable(volumes), problemTable(status))
}

type node = admin.NodeStatus

func nodeTable(nodes []node) []object {
	return table(sheafNodeEntry, nodes, func(n node) oid { return oid{uint32(n.ID)} }, columns[node]{
		2: func(n node) value { return text(n.Name) },
		3: func(n node) value { return truth(n.Up) },
		4: func(n node) value { return enumerated(nodeStates, n.State) },
		5: func(n node) value { return enumerated(roles, vldb.Role(n.Role)) },
		6: func(n node) value {
			if len(n.Addresses) == 0 {
				return unknown
			}
			return text(n.Addresses[0].String())
		},
		7:  func(n node) value { return valueIf(n.Up, text(n.Version)) },
		8:  func(n node) value { return truth(n.Voter) },
		9:  func(n node) value { return gauge(n.Members) },
		10: func(n node) value { return gauge(n.Leads) },
		11: func(n node) value { return gauge(len(n.Floating)) },
		12: func(n node) value { return valueIf(n.Disk != "", gauge64(n.Size)) },
		13: func(n node) value { return valueIf(n.Disk != "", gauge64(n.Used)) },
		14: func(n node) value { return valueIf(n.Disk != "", gauge64(n.Free)) },
	})
}

type volume = *admin.VolumeSurvey

func volumesOf(s *admin.Survey) (volumes []volume) {
	for i := 0; s != nil && i < len(s.Volumes); i++ {
		volumes = append(volumes, &s.Volumes[i])
	}
	return volumes
}

// volumeIndex is the volume's id: the same on every node, kept by a rename, and never given again.
func volumeIndex(v volume) oid { return oid{uint32(v.ID)} }

// measured leaves a column out where the volume could not be measured, since zero would be believed.
func measured(column func(volume) value) func(volume) value {
	return func(v volume) value {
		if v.Usage == nil {
			return unknown
		}
		return column(v)
	}
}

func volumeTable(volumes []volume) []object {
	return table(sheafVolumeEntry, volumes, volumeIndex, columns[volume]{
		2: func(v volume) value { return text(v.Name) },
		3: func(v volume) value { return enumerated(healths, v.Health) },
		4: func(v volume) value { return gauge64(v.Size) },
		5: measured(func(v volume) value { return gauge64(v.Usage.Used) }),
		6: measured(func(v volume) value { return gauge64(v.Usage.Free) }),
		7: measured(func(v volume) value { return gauge(int(100 * float64(min(v.Usage.Used, v.Size)) / float64(v.Size))) }),
		8: measured(func(v volume) value { return gauge64(v.Usage.Files) }),
		9: func(v volume) value { return gauge(len(v.Members)) },
		10: func(v volume) value {
			stale := 0
			for _, member := range v.Members {
				stale += countOf(member.Copies, func(c admin.CopyView) bool { return c.State != admin.CopyCurrent })
			}
			return gauge(stale)
		},
		11: func(v volume) value { return gauge(len(v.Snapshots)) },
	})
}

type copyRow struct {
	*admin.CopyView
	index  oid
	volume string
	member *admin.MemberView
}

func copyTable(volumes []volume) []object {
	var rows []copyRow
	for _, v := range volumes {
		for i := range v.Members {
			member, holders := &v.Members[i], v.Volume.Members[i].Holders() // in the order of the survey's copies
			for j := range member.Copies {
				rows = append(rows, copyRow{&member.Copies[j], copyIndex(v, i, holders[j]), v.Name, member})
			}
		}
	}
	return table(sheafCopyEntry, rows, func(c copyRow) oid { return c.index }, columns[copyRow]{
		2: func(c copyRow) value { return text(c.volume) },
		3: func(c copyRow) value { return text(c.Node) },
		4: func(c copyRow) value { return enumerated(copyStates, c.State) },
		5: func(c copyRow) value { return truth(c.Node == c.member.Leader && c.State != admin.CopyDown) },
		6: func(c copyRow) value {
			return valueIf(c.member.Leader != "" && c.State != admin.CopyDown, gauge(c.Lag))
		},
	})
}

func copyIndex(v volume, member int, holder cf.NodeID) oid {
	return volumeIndex(v).with(uint32(member+1), uint32(holder))
}

func problemTable(status *admin.Status) []object {
	type row struct {
		admin.Problem
		place uint32
	}
	var rows []row
	for i, p := range slices.Concat(status.Problems, status.Warnings) {
		rows = append(rows, row{p, uint32(i + 1)})
	}
	return table(sheafProblemEntry, rows, func(p row) oid { return oid{p.place} }, columns[row]{
		2: func(p row) value { return text(p.Kind) },
		3: func(p row) value { return enumerated(severities, p.Severity) },
		4: func(p row) value { return text(p.Subject) },
		5: func(p row) value { return text(p.Text) },
		6: func(p row) value { return text(p.Remedy) },
	})
}
