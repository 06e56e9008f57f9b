package vldb

import (
	"cmp"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// JobID numbers jobs in the order of their submission, from 1.
type JobID uint64

// JobKind says what a job does.
type JobKind string

// The kinds. They are stored.
const (
	SnapshotCreate JobKind = "snapshot-create"
	SnapshotDelete JobKind = "snapshot-delete"
	VolumeClone    JobKind = "volume-clone"
	VolumeRestore  JobKind = "volume-restore"
	FileRestore    JobKind = "file-restore"
	VolumeCreate   JobKind = "volume-create"
	VolumeDelete   JobKind = "volume-delete"
	NodeDrain      JobKind = "node-drain"
	QuotaTrees     JobKind = "quota-trees"
)

// TakesTurns reports whether jobs of the kind run one at a time on a volume, in
// order. The others only see through what the map already says, and hold up nothing.
func (k JobKind) TakesTurns() bool {
	return k != SnapshotDelete && k != QuotaTrees && !k.followsState()
}

// followsState reports whether the state of a volume or node begins and ends the job.
func (k JobKind) followsState() bool { return k == VolumeCreate || k == VolumeDelete || k == NodeDrain }

// JobState is where a job stands.
type JobState string

// The states. The last three are final.
const (
	Queued    JobState = "queued"
	Running   JobState = "running"
	Done      JobState = "done"
	Failed    JobState = "failed"
	Cancelled JobState = "cancelled"
)

// JobCause is a reason for a failure that an administrator can remove.
type JobCause string

// The causes. They are stored.
const (
	AggregateFull JobCause = "aggregate-full"
	VolumeFull    JobCause = "volume-full"
	NodeDown      JobCause = "node-down"
)

// Runner is one run of the daemon on one node.
type Runner struct {
	Node cf.NodeID `json:"node"`
	Run  uint64    `json:"run"` // random
}

// Job is work that takes more than one step. Its record is all that a daemon needs to go on with it.
type Job struct {
	ID      JobID    `json:"id"`
	Kind    JobKind  `json:"kind"`
	Subject string   `json:"subject"` // what it is about, in the names of the time: "db,logs@noon"
	Token   Token    `json:"token"`   // of the submission
	State   JobState `json:"state"`
	Step    string   `json:"step"`   // what it does or waits for; empty once it has ended
	Error   string   `json:"error"`  // why it failed
	Cause   JobCause `json:"cause"`  // empty if the error is of no known kind
	Runner  Runner   `json:"runner"` // that has it, or had it last
	// Committed says that it has taken effect, so it can no longer be cancelled, and is tried until it is done.
	Committed bool   `json:"committed"`
	Rank      uint64 `json:"rank"`  // counts jobs in the order of their ending
	Total     int    `json:"total"` // of its work, in its kind's Unit

	Submitted cf.Time `json:"submitted"`
	Started   cf.Time `json:"started"`
	Ended     cf.Time `json:"ended"`

	Volumes []cf.VolumeID `json:"volumes,omitzero"` // that it works on
	Name    string        `json:"name,omitzero"`    // of the snapshot or clone that it makes, reserved meanwhile
	Source  cf.SnapshotID `json:"source,omitzero"`  // a snapshot of its first volume, which cannot be deleted meanwhile
	Target  cf.VolumeID   `json:"target,omitzero"`  // the volume that it makes, once that is in the map

	Attempt     cf.SnapshotID   `json:"attempt,omitzero"` // SnapshotCreate: the current one, and at last the snapshot's id
	Schedule    string          `json:"schedule,omitzero"`
	LockedUntil cf.Time         `json:"locked_until,omitzero"`
	Deleted     []cf.SnapshotID `json:"deleted,omitzero"` // SnapshotDelete
	Size        uint64          `json:"size,omitzero"`    // VolumeClone
	Exports     []ExportRule    `json:"exports,omitzero"`
	Departing   cf.NodeID       `json:"departing,omitzero"` // NodeDrain
	File        cf.FileID       `json:"file,omitzero"`      // FileRestore: in the source
	Path        []byte          `json:"path,omitzero"`      // and where it goes
	Walk        *TreeWalk       `json:"walk,omitzero"`      // QuotaTrees: nil between two
}

// Finished reports whether the job has ended, in whichever way.
func (j *Job) Finished() bool { return j.State != Queued && j.State != Running }

// worksOn reports whether a volume is one of the job's.
func (j *Job) worksOn(id cf.VolumeID) bool { return slices.Contains(j.Volumes, id) }

// Job returns a job that is unfinished or in the history, or nil.
func (m *Map) Job(id JobID) *Job {
	if i, found := m.jobIndex(id); found {
		return m.Jobs[i]
	}
	return newest(m.History, func(j *Job) bool { return j.ID == id })
}

// JobWith returns the job that a submission made, or nil.
func (m *Map) JobWith(token Token) *Job {
	has := func(j *Job) bool { return j.Token == token }
	if j := newest(m.Jobs, has); j != nil {
		return j
	}
	return newest(m.History, has)
}

// FindJob is Job with the reason why there is none.
func (m *Map) FindJob(id JobID) (*Job, error) {
	switch j := m.Job(id); {
	case j != nil:
		return j, nil
	case id == 0 || id > m.Cluster.LastJob:
		return nil, Refuse(ErrNotFound, "there is no job %d: `sheaf job list --all` shows them", id)
	default:
		return nil, Refuse(ErrNotFound, "job %d has ended, and only the last %d that did are remembered: `sheaf event list` still has it if it failed", id, MaxHistory)
	}
}

// Ahead returns an earlier job that must end before this one can start, or nil.
func (m *Map) Ahead(j *Job) *Job {
	if !j.Kind.TakesTurns() {
		return nil
	}
	i, _ := m.jobIndex(j.ID)
	return newest(m.Jobs[:i], func(other *Job) bool {
		return other.Kind.TakesTurns() && slices.ContainsFunc(j.Volumes, other.worksOn)
	})
}

func (m *Map) jobIndex(id JobID) (int, bool) {
	return slices.BinarySearchFunc(m.Jobs, id, func(j *Job, id JobID) int { return cmp.Compare(j.ID, id) })
}

func newest(jobs []*Job, wanted func(*Job) bool) *Job {
	for _, j := range slices.Backward(jobs) {
		if wanted(j) {
			return j
		}
	}
	return nil
}

func (m *Map) countJobs(counts func(*Job) bool) (n int) {
	for _, j := range m.Jobs {
		if counts(j) {
			n++
		}
	}
	return n
}
