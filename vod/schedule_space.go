package vod

import (
	"context"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// judgeEvery also gives the followers time to drop an image that their leader has dropped.
	judgeEvery = 2 * time.Second
	// stuckAfter is when a deletion that waits for a lost member stops holding up other volumes.
	stuckAfter = time.Minute
)

// Space is what a node says of its aggregate.
type Space struct {
	Size, Free uint64
	Freeing    bool // it has deleted blocks that Free does not show yet
	Copies     map[cf.MemberID]cf.CopyStatus
}

// shortage is a snapshot whose deletion may help an aggregate.
type shortage struct {
	volume   *vldb.Volume
	snapshot *vldb.Snapshot
	node     cf.NodeID
	free     uint64
}

// relieve deletes at most one snapshot for space, and none before the effect of the last can be seen.
func (s *Scheduler) relieve(ctx context.Context) error {
	m, now := s.config.DB.Map(), s.now()
	deleting, recently := deletions(m, now)
	if recently || s.judgeAt == 0 {
		s.judgeAt = s.config.Sched.Now() + judgeEvery
	}
	if s.config.Sched.Now() < s.judgeAt {
		return nil
	}
	volumes := slices.DeleteFunc(slices.Clone(m.Volumes), func(v *vldb.Volume) bool {
		return v.Autodelete == nil || v.State != vldb.Online || len(v.Snapshots) <= v.Autodelete.Keep || deleting[v.ID]
	})
	var worst *shortage
	spaces := s.spaces(ctx, m, volumes)
	for _, v := range volumes {
		if node, low := lowNode(v, spaces); low {
			if snapshot := m.Expendable(v, now); snapshot != nil && (worst == nil || goesBefore(snapshot, worst.snapshot)) {
				worst = &shortage{v, snapshot, node, spaces[node].Free}
			}
		}
	}
	defer func() { s.judgeAt = s.config.Sched.Now() + judgeEvery }()
	if worst == nil {
		return nil
	}
	if _, err := s.config.DB.Commit(&vldb.ExpendSnapshot{Volume: worst.volume.ID, Snapshot: worst.snapshot.ID, Now: now}); err != nil {
		return err
	}
	s.deleted.WithLabelValues("space").Inc()
	s.config.Log.Warn("deleted a snapshot, because space runs low", "volume", worst.volume.Name, "snapshot", worst.snapshot.Name,
		"node", m.NodeName(worst.node), "free", vldb.FormatSize(worst.free))
	if s.Expended != nil {
		s.Expended(worst.volume.Name, worst.snapshot.Name, m.NodeName(worst.node))
	}
	return nil
}

// spaces asks the nodes that are up, if any volume cares. One that does not answer has a zero Space.
func (s *Scheduler) spaces(ctx context.Context, m *vldb.Map, volumes []*vldb.Volume) map[cf.NodeID]Space {
	if len(volumes) == 0 {
		return nil
	}
	answers := make([]Space, len(m.Nodes))
	sched.Each(s.config.Sched, len(m.Nodes), func(i int) {
		if n := m.Nodes[i]; n.Aggregate != nil && s.config.Up(n.ID) {
			if space, err := s.space(ctx, n.ID); err == nil {
				answers[i] = space
			}
		}
	})
	spaces := map[cf.NodeID]Space{}
	for i, n := range m.Nodes {
		spaces[n.ID] = answers[i]
	}
	return spaces
}

// lowNode finds an aggregate that is short of space, and would gain by a deletion.
// A copy that has stopped or is catching up would not follow one.
func lowNode(v *vldb.Volume, spaces map[cf.NodeID]Space) (cf.NodeID, bool) {
	for _, member := range v.Members {
		for _, node := range member.Copies {
			space := spaces[node]
			status, held := space.Copies[member.ID]
			if held && status.Fault == "" && !status.CatchingUp && !space.Freeing && space.Free < v.Autodelete.Below.Of(space.Size) {
				return node, true
			}
		}
	}
	return 0, false
}

func goesBefore(a, b *vldb.Snapshot) bool {
	if scheduled := a.Schedule != ""; scheduled != (b.Schedule != "") {
		return scheduled
	}
	return a.ID < b.ID
}

// deletions returns the volumes whose members are still dropping images, and whether that should end soon.
func deletions(m *vldb.Map, now cf.Time) (volumes map[cf.VolumeID]bool, recently bool) {
	volumes = map[cf.VolumeID]bool{}
	for _, j := range m.Jobs {
		if j.Kind == vldb.SnapshotDelete {
			volumes[j.Volumes[0]] = true
			recently = recently || time.Duration(now-j.Submitted).Abs() < stuckAfter
		}
	}
	return volumes, recently
}
