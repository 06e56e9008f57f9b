package vldb

import (
	"math"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// RestoreVolume asks for a volume to be taken back to a snapshot. All its snapshots stay.
type RestoreVolume struct {
	Submission
	Volume   cf.VolumeID   `json:"volume"`
	Snapshot cf.SnapshotID `json:"snapshot"`
}

func (c *RestoreVolume) apply(m *Map) error {
	v, s, err := m.FindSnapshot(c.Volume, c.Snapshot)
	if err != nil {
		return err
	}
	if err := m.checkNotRestoring(v, c.Now); err != nil {
		return err
	}
	return m.submit(c.Submission, &Job{Kind: VolumeRestore, Subject: v.Name + "@" + s.Name, Volumes: []cf.VolumeID{v.ID}, Source: s.ID})
}

// fileRestorePatience is far longer than the restore of a file takes while its members serve.
const fileRestorePatience = cf.Time(10 * time.Second)

// checkNotRestoring refuses what could otherwise wait for as long as a member is down,
// and meanwhile hold up the rest of its group and keep other schedules from their turn.
func (m *Map) checkNotRestoring(v *Volume, now cf.Time) error {
	if j := newest(m.Jobs, func(j *Job) bool { return j.Kind == VolumeRestore && j.worksOn(v.ID) }); j != nil {
		return Refuse(ErrConflict, "job %d is restoring volume %q: try again when it has ended", j.ID, v.Name)
	}
	if j := newest(m.Jobs, func(j *Job) bool {
		return j.Kind == FileRestore && j.Committed && j.worksOn(v.ID) && now-j.Started > fileRestorePatience
	}); j != nil {
		return Refuse(ErrConflict, "job %d is still restoring a file of volume %q: `sheaf job show %[1]d` says what it waits for", j.ID, v.Name)
	}
	return nil
}

// CommitRestore begins a new era of a job's volume, into which its members follow.
type CommitRestore struct{ Claim }

func (c *CommitRestore) apply(m *Map) error {
	j, err := m.editClaimedAs(VolumeRestore, c.Claim)
	if err != nil || j.Committed {
		return err
	}
	v, err := m.editOnline(j.Volumes[0])
	if err != nil {
		return err
	}
	if v.Restored.Era == math.MaxUint32 {
		return Refuse(ErrConflict, "volume %q has been restored as often as it can be: clone the snapshot instead", v.Name)
	}
	v.Restored = Restore{Era: v.Restored.Era + 1, Snapshot: j.Source, Underway: true}
	j.Committed, j.Step = true, "restoring the members"
	v.Quotas = v.Quotas.rewound(j.Source, m.Cluster.LastSnapshot)
	m.tendTrees(v, c.Now)
	return nil
}

// endRestore lets the members of a job's volume serve in the era that all have reached.
func (m *Map) endRestore(j *Job) {
	if v, err := m.editVolume(j.Volumes[0]); err == nil {
		v.Restored.Underway = false
	}
}
