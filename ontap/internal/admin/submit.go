package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

// Waiting is part of a request that makes a job.
type Waiting struct {
	NoWait bool `json:"no_wait,omitempty" help:"return once the job is recorded"`
}

// submitted is part of the result of such a request.
type submitted struct {
	Job  vldb.JobID `json:"job"`
	Done bool       `json:"done"`

	noWait bool
	ended  *vldb.Job
}

func (s *Service) submit(ctx context.Context, r vldb.Request, w Waiting) (submitted, error) {
	j, err := s.VOD.Submit(ctx, r)
	if err != nil {
		return submitted{}, err
	}
	return submitted{Job: j.ID, noWait: w.NoWait}, nil
}

// await implements lasting.
func (r *submitted) await(ctx context.Context, s *Service) (err error) {
	if r.noWait {
		return nil
	}
	defer s.showJobs(ctx, r.Job)()
	if r.ended, err = s.awaitJob(ctx, r.Job); err == nil {
		r.Done = true
		s.Cluster.Spread()
	}
	return err
}

func (s *Service) awaitJob(ctx context.Context, id vldb.JobID) (*vldb.Job, error) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout-time.Minute)
	defer cancel()
	j, err := s.VOD.Await(ctx, id, nil)
	switch {
	case j != nil && err != nil && errors.Is(err, ctx.Err()):
		return nil, fmt.Errorf("job %d has not ended yet (%s), and goes on: `sheaf job watch %[1]d` follows it", id, cmp.Or(j.Step, string(j.State)))
	case err != nil:
		return nil, err
	}
	return j, outcome(j)
}

// printed tells of a job that was not waited for, and otherwise reports false.
func (r *submitted) printed(w io.Writer) bool {
	if !r.Done {
		fmt.Fprintf(w, "Recorded job %d. To follow it: sheaf job watch %[1]d\n", r.Job)
	}
	return !r.Done
}
