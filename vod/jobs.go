package vod

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

const (
	// commitPatience is how long a command is repeated while its fate is unknown.
	commitPatience = 15 * time.Second
	// quorumPatience is how long Await trusts a map that hears of no leader.
	quorumPatience = 15 * time.Second
	glanceEvery    = 100 * time.Millisecond
)

// Submit stamps a request and makes a job of it, on any node. A refusal means that there is no job.
func (d *Daemon) Submit(ctx context.Context, r vldb.Request) (*vldb.Job, error) {
	stamp := r.Stamp()
	stamp.Now = d.config.Now()
	d.config.Random(stamp.Token[:])
	m, err := d.commitSurely(ctx, r)
	if err != nil {
		return nil, err
	}
	if j := m.JobWith(stamp.Token); j != nil {
		return j, nil
	}
	return nil, fmt.Errorf("the job was made, but %d others have ended since, and its outcome is forgotten", vldb.MaxHistory)
}

// commitSurely repeats a command that does no harm twice, until it knows what became of it.
func (d *Daemon) commitSurely(ctx context.Context, c vldb.Command) (*vldb.Map, error) {
	var doubt error
	for deadline := d.config.Sched.Now() + commitPatience; ; d.config.Sched.Sleep(glanceEvery) {
		m, err := d.config.DB.Commit(c)
		if err == nil || vldb.IsRefusal(err) || doubt == nil && errors.Is(err, vldb.ErrNoQuorum) {
			return m, err
		}
		if doubt == nil {
			doubt = err
		}
		if ctx.Err() != nil || d.config.Sched.Now() >= deadline {
			return nil, doubt
		}
	}
}

// Await follows a job on any node, whoever runs it, and returns its last record. Unless it is
// nil, seen is given each state of the record that this node sees. How the job ended is
// for Outcome to say: an error means that it could not be followed, and may still go on.
func (d *Daemon) Await(ctx context.Context, id vldb.JobID, seen func(*vldb.Job)) (*vldb.Job, error) {
	changed := d.config.Sched.NewSignal()
	defer d.config.Replica.Watch(changed)()
	for last := (*vldb.Job)(nil); ; changed.WaitFor(glanceEvery) {
		j, err := d.config.DB.Map().FindJob(id)
		if err != nil {
			return nil, err
		}
		if seen != nil && j != last {
			seen(j)
		}
		switch last = j; {
		case j.Finished():
			return j, nil
		case ctx.Err() != nil:
			return j, ctx.Err()
		case !d.config.Replica.InTouch(quorumPatience):
			return j, unavailable("this node has lost the cluster's quorum, so it cannot tell what becomes of job %d: `sheaf job list` shows that later", id)
		}
	}
}

// Outcome returns why a job failed or that it was cancelled, and otherwise nil.
func Outcome(j *vldb.Job) error {
	switch j.State {
	case vldb.Failed:
		return fmt.Errorf("job %d (%s %s) failed: %s", j.ID, j.Kind, j.Subject, j.Error)
	case vldb.Cancelled:
		return vldb.Refuse(vldb.ErrConflict, "job %d (%s %s) was cancelled", j.ID, j.Kind, j.Subject)
	default:
		return nil
	}
}

// Cancel ends a job that has not taken effect.
func (d *Daemon) Cancel(ctx context.Context, id vldb.JobID) (*vldb.Job, error) {
	m, err := d.commitSurely(ctx, &vldb.CancelJob{Job: id, Now: d.config.Now()})
	if err != nil {
		return nil, err
	}
	return m.FindJob(id)
}
