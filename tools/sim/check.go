package sim

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// CheckCopies fails the run unless every copy is sound and the members of each volume agree, in it
// and in its snapshots. It returns the blocks that had to be repaired. No client may be making files.
func (c *Cluster) CheckCopies() (repaired uint64) {
	for _, v := range c.DB.truth.Volumes {
		for _, m := range v.Members {
			repaired += c.checkCopiesOf(m)
		}
		if v.State == vldb.Online {
			c.CompareMembers(v.ID)
		}
	}
	return repaired
}

func (c *Cluster) checkCopiesOf(m vldb.Member) (repaired uint64) {
	var first cf.CheckReport
	for i, id := range m.Copies {
		var report cf.CheckReport
		err := error(cf.ErrUnavailable)
		c.On(c.Node(id), time.Minute, func(l *Life) {
			report, err = l.Blade.CheckMember(context.Background(), cf.CheckOrder{Member: m.ID, Budget: cf.SnapshotBudget})
		})
		if repaired += report.Repaired; i == 0 {
			first = report
		}
		if err != nil || report.Faults > 0 || report.Files != first.Files || report.Contradicts(&first) {
			c.Fail("checking member %#x on n%d: %v, %+v", m.ID, id, err, report)
		}
	}
	return repaired
}

// CompareMembers fails the run unless the members of a volume agree. Clients may be at work.
func (c *Cluster) CompareMembers(id cf.VolumeID) {
	var report vod.Report
	done := c.On(c.DB.Leader(), 2*time.Minute, func(l *Life) {
		l.VOD.CompareMembers(context.Background(), c.DB.truth.Volume(id), cf.SnapshotBudget, &report)
	})
	if !done || report.Faults > 0 || len(report.Unchecked) > 0 {
		c.Fail("comparing the members of volume %d: finished %t, found %q, missed %q", id, done, report.Problems, report.Unchecked)
	}
}

// CheckVolume is `volume check` at a node, whatever the state of the cluster. It reports false if that gave no answer.
func (c *Cluster) CheckVolume(n *Node, id cf.VolumeID) (vod.Report, bool) {
	var report vod.Report
	var err error
	if !c.On(n, 2*time.Minute, func(l *Life) {
		report, err = l.VOD.Check(context.Background(), id, cf.SnapshotBudget, new(atomic.Int64))
	}) {
		return vod.Report{}, false
	}
	return report, err == nil
}
