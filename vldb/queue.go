package vldb

import (
	"cmp"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf"
)

// Request is a command that makes a job. It can be sent again, and makes only one.
type Request interface {
	Command
	Stamp() *Submission
}

// Submission is the part that all requests share.
type Submission struct {
	Token Token   `json:"token"` // random; zero if the request is never repeated
	Now   cf.Time `json:"now"`
}

// Stamp implements Request.
func (s *Submission) Stamp() *Submission { return s }

// submit queues a job. One that need not wait goes at once to the runner that last
// started any, which saves a commit. If that runner is gone, the next takes it over.
func (m *Map) submit(s Submission, j *Job) error {
	sameLine := func(other *Job) bool {
		return !other.Kind.followsState() && other.Kind.TakesTurns() == j.Kind.TakesTurns()
	}
	if m.countJobs(sameLine) >= MaxQueue {
		return Refuse(ErrConflict, "%d jobs like this one are unfinished, which is the limit: `sheaf job list` shows what they wait for", MaxQueue)
	}
	j.Token = s.Token
	m.addJob(j, s.Now)
	running := m.countJobs(func(other *Job) bool { return sameLine(other) && other.State == Running })
	if m.Cluster.Runner == (Runner{}) || m.Ahead(j) != nil || running >= MaxRunning {
		return nil
	}
	return m.start(j, m.Cluster.Runner, s.Now)
}

func (m *Map) addJob(j *Job, now cf.Time) {
	m.Cluster.LastJob++
	j.ID, j.State, j.Submitted, j.Total = m.Cluster.LastJob, Queued, now, m.workOf(j)
	m.Jobs = append(slices.Clip(m.Jobs), j)
}

// track adds a job that the node which sent the command is already at.
func (m *Map) track(j *Job, by cf.NodeID, now cf.Time) {
	m.addJob(j, now)
	j.State, j.Runner, j.Started = Running, Runner{Node: by}, now
}

func (m *Map) start(j *Job, runner Runner, now cf.Time) error {
	j.State, j.Runner, j.Started = Running, runner, cmp.Or(j.Started, now)
	if j.Kind != SnapshotCreate {
		return nil
	}
	if m.Cluster.LastSnapshot >= cf.MaxSnapshotID {
		return Refuse(ErrConflict, "the cluster has used up its snapshot ids")
	}
	m.Cluster.LastSnapshot++
	j.Attempt = m.Cluster.LastSnapshot
	return nil
}

// StartJob gives a job to a runner, and so fences off the one that had it.
// For a snapshot it begins a new attempt, and gives up the last.
type StartJob struct {
	Claim
	Step string `json:"step"`
}

func (c *StartJob) apply(m *Map) error {
	j, err := m.editJob(c.Job)
	if err != nil {
		return err
	}
	if other := m.Ahead(j); other != nil {
		return Refuse(ErrConflict, "job %d waits for job %d", j.ID, other.ID)
	}
	m.Cluster.Runner, j.Step = c.Runner, JobText(c.Step)
	return m.start(j, c.Runner, c.Now)
}

// Claim is the part that a runner's commands share. They are refused once another has the job.
type Claim struct {
	Job    JobID   `json:"job"`
	Runner Runner  `json:"runner"`
	Now    cf.Time `json:"now"`
}

// ReportJob says what a job does or waits for.
type ReportJob struct {
	Claim
	Step string `json:"step"`
	// Committed passes the point after which the job cannot be cancelled.
	Committed bool `json:"committed"`
}

func (c *ReportJob) apply(m *Map) error {
	j, err := m.editClaimed(c.Claim)
	if err == nil {
		j.Step, j.Committed = JobText(c.Step), j.Committed || c.Committed
	}
	return err
}

// EndJob ends a job as done or, with an error, as failed.
type EndJob struct {
	Claim
	Error string   `json:"error"`
	Cause JobCause `json:"cause"`
}

func (c *EndJob) apply(m *Map) error {
	j, err := m.editJob(c.Job)
	switch {
	case err != nil:
		return err
	case j.State == Running && j.Runner != c.Runner:
		return m.taken(j)
	case c.Error != "" && j.Kind == VolumeRestore && j.Committed:
		return Refuse(ErrConflict, "job %d cannot fail: its members need the snapshot until all have restored it", j.ID)
	case c.Error != "":
		j.Runner, j.Cause = c.Runner, c.Cause
		m.abandon(j, Failed, c.Error, c.Now)
	case j.State == Queued || j.Kind == SnapshotCreate || j.Kind == VolumeClone || j.Kind == QuotaTrees || j.Kind.followsState() || j.Kind == VolumeRestore && !j.Committed:
		return Refuse(ErrConflict, "job %d has not done its work", j.ID)
	default:
		if j.Kind == VolumeRestore {
			m.endRestore(j)
		}
		m.endJob(j, Done, "", c.Now)
	}
	return nil
}

// CancelJob ends a job that has not taken effect. Nothing of it is left.
type CancelJob struct {
	Job JobID   `json:"job"`
	Now cf.Time `json:"now"`
}

func (c *CancelJob) apply(m *Map) error {
	if j := m.Job(c.Job); j != nil && j.State == Cancelled {
		return nil
	}
	j, err := m.editJob(c.Job)
	if err != nil {
		return err
	}
	if j.Committed {
		return Refuse(ErrConflict, "job %d (%s %s) has taken effect, and cannot be cancelled: `sheaf job watch %[1]d` follows it to its end", j.ID, j.Kind, j.Subject)
	}
	m.abandon(j, Cancelled, "", c.Now)
	return nil
}

// abandon ends a job, and has the volume that it was making deleted.
func (m *Map) abandon(j *Job, state JobState, reason string, now cf.Time) {
	m.endJob(j, state, reason, now)
	if v, err := m.editVolume(j.Target); err == nil && v.State == Creating {
		v.State = Deleting
		m.addJob(deletionOf(v), now)
	}
}

// endJob moves an unfinished job to the history.
func (m *Map) endJob(j *Job, state JobState, reason string, now cf.Time) {
	ended := *j
	ended.State, ended.Step, ended.Error, ended.Ended, ended.Rank = state, "", JobText(reason), now, m.LastRank()+1
	if ended.Exports, ended.Walk = nil, nil; state != Done {
		ended.Attempt = 0
	}
	i, _ := m.jobIndex(j.ID)
	m.Jobs = slices.Concat(m.Jobs[:i], m.Jobs[i+1:])
	m.History = slices.Concat(m.History[max(0, len(m.History)+1-MaxHistory):], []*Job{&ended})
}

// endTracked ends the job, if any, that a change of state has completed.
func (m *Map) endTracked(completed func(*Job) bool, by cf.NodeID, now cf.Time) {
	if j := newest(m.Jobs, completed); j != nil {
		j = new(*j)
		j.Runner.Node = cmp.Or(by, j.Runner.Node)
		m.endJob(j, Done, "", now)
	}
}

// LastRank returns how many jobs have ever ended.
func (m *Map) LastRank() uint64 {
	if len(m.History) == 0 {
		return 0
	}
	return m.History[len(m.History)-1].Rank
}

// editJob replaces an unfinished job with a shallow copy that the caller may change.
func (m *Map) editJob(id JobID) (*Job, error) {
	j, err := m.FindJob(id)
	if err != nil {
		return nil, err
	}
	if j.Finished() {
		return nil, Refuse(ErrConflict, "job %d has already ended as %s: `sheaf job show %[1]d` shows it", id, j.State)
	}
	i, _ := m.jobIndex(id)
	m.Jobs = slices.Clone(m.Jobs)
	m.Jobs[i] = new(*j)
	return m.Jobs[i], nil
}

func (m *Map) editClaimed(c Claim) (*Job, error) {
	j, err := m.editJob(c.Job)
	if err == nil && (j.State != Running || j.Runner != c.Runner) {
		return nil, m.taken(j)
	}
	return j, err
}

func (m *Map) editClaimedAs(kind JobKind, c Claim) (*Job, error) {
	j, err := m.editClaimed(c)
	if err == nil && j.Kind != kind {
		return nil, Refuse(ErrInvalid, "job %d is a %s, not a %s", j.ID, j.Kind, kind)
	}
	return j, err
}

func (m *Map) taken(j *Job) error {
	if j.State == Queued {
		return Refuse(ErrConflict, "job %d has not started", j.ID)
	}
	return Refuse(ErrConflict, "%s has taken over job %d", m.NodeName(j.Runner.Node), j.ID)
}

// JobText cuts a text to what a job may hold.
func JobText(text string) string {
	if len(text) > MaxJobText {
		text = text[:MaxJobText-len("...")] + "..."
	}
	return strings.ToValidUTF8(text, "")
}
