package vod

import (
	"maps"
	"slices"
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// tally holds the members that this node has seen through each unfinished job. It is
// only in memory: whoever takes a job over asks every member again, and so counts anew.
type tally struct {
	mu      sync.Mutex
	members map[vldb.JobID][]cf.MemberID
}

// Progress returns how many members are through a job that this node runs.
func (d *Daemon) Progress(job vldb.JobID) int {
	d.tally.mu.Lock()
	defer d.tally.mu.Unlock()
	return len(d.tally.members[job])
}

// count notes that a member is through a job, and forgets the jobs that have ended.
func (d *Daemon) count(member cf.MemberID, isJob func(*vldb.Job) bool) {
	t, jobs := &d.tally, d.config.DB.Map().Jobs
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.members, func(id vldb.JobID, _ []cf.MemberID) bool {
		return !slices.ContainsFunc(jobs, func(j *vldb.Job) bool { return j.ID == id })
	})
	if i := slices.IndexFunc(jobs, isJob); i >= 0 && !slices.Contains(t.members[jobs[i].ID], member) {
		t.members[jobs[i].ID] = append(t.members[jobs[i].ID], member)
	}
}
