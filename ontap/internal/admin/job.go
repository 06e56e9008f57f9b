package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

// recentJobs is how many ended jobs a list shows unless all are asked for.
const recentJobs = 20

// runnersTimeout bounds the wait of a list for the progress of all its jobs.
const runnersTimeout = 2 * time.Second

type jobView struct {
	ID        vldb.JobID    `json:"id"`
	Kind      vldb.JobKind  `json:"kind"`
	Subject   string        `json:"subject"`
	State     vldb.JobState `json:"state"`
	Step      string        `json:"step,omitempty"`
	Done      int           `json:"done"`
	Total     int           `json:"total"`
	Unit      string        `json:"unit"`
	Problem   string        `json:"problem,omitempty"`
	Cause     vldb.JobCause `json:"cause,omitempty"`
	Node      string        `json:"node,omitempty"`
	Schedule  string        `json:"schedule,omitempty"`
	Submitted time.Time     `json:"submitted"`
	Started   time.Time     `json:"started,omitzero"`
	Ended     time.Time     `json:"ended,omitzero"`
}

func viewOfJob(m *vldb.Map, j *vldb.Job) jobView {
	view := jobView{
		ID: j.ID, Kind: j.Kind, Subject: j.Subject, State: j.State, Step: j.Step, Problem: j.Error, Cause: j.Cause, Schedule: j.Schedule,
		Submitted: timeOf(j.Submitted), Started: timeOf(j.Started), Ended: timeOf(j.Ended), Total: j.Total, Unit: j.Kind.Unit(),
	}
	view.Done, _ = m.Progress(j)
	if j.Runner.Node != 0 {
		view.Node = m.NodeName(j.Runner.Node)
	}
	if j.State == vldb.Queued && j.Step == "" {
		if other := m.Ahead(j); other != nil {
			view.Step = fmt.Sprintf("waiting for job %d", other.ID)
		}
	}
	return view
}

// liveViewOfJob adds what only the job's runner knows.
func (s *Service) liveViewOfJob(ctx context.Context, m *vldb.Map, j *vldb.Job) jobView {
	view := viewOfJob(m, j)
	if _, runnerKnows := m.Progress(j); runnerKnows && s.Cluster.Up(j.Runner.Node) {
		view.Done, _ = s.Cluster.JobProgress(ctx, j.Runner.Node, j.ID) // without an answer, nothing is known to be done
	}
	return view
}

func (j *jobView) progress() (p Progress, unfinished bool) {
	p = Progress{Job: j.ID, Step: cmp.Or(j.Step, fmt.Sprintf("%s %s", j.Kind, j.Subject)), Done: j.Done, Total: j.Total, Unit: j.Unit}
	return p, j.State == vldb.Queued || j.State == vldb.Running
}

// fraction is empty for a job that has ended.
func (j *jobView) fraction() string {
	if _, unfinished := j.progress(); !unfinished {
		return ""
	}
	return fmt.Sprintf("%d/%d %s", j.Done, j.Total, j.Unit)
}

func (j *jobView) Print(w io.Writer) {
	rows := [][]any{
		{"Job:", j.ID}, {"Kind:", j.Kind}, {"Subject:", j.Subject}, {"Schedule:", j.Schedule}, {"State:", j.State}, {"Step:", j.Step},
		{"Done:", j.fraction()}, {"Problem:", j.Problem}, {"Remedy:", remedies[j.Cause]}, {"Node:", j.Node},
		{"Submitted:", formatTime(j.Submitted)}, {"Started:", formatTime(j.Started)}, {"Ended:", formatTime(j.Ended)},
	}
	printTable(w, slices.DeleteFunc(rows, func(row []any) bool { return row[1] == "" || row[1] == "-" }))
}

type listJobsRequest struct {
	All bool `json:"all,omitempty" help:"list all ended jobs that are remembered, and not only the last 20"`
}

type jobList []jobView

func (s *Service) listJobs(ctx context.Context, r *listJobsRequest) (*jobList, error) {
	m, list := s.DB.Map(), jobList{}
	ended := m.History
	if !r.All {
		ended = ended[max(0, len(ended)-recentJobs):]
	}
	ctx, cancel := context.WithTimeout(ctx, runnersTimeout)
	defer cancel()
	for _, j := range slices.Concat(ended, m.Jobs) {
		list = append(list, s.liveViewOfJob(ctx, m, j))
	}
	return &list, nil
}

func (l *jobList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "There are no jobs.")
		return
	}
	rows := [][]any{{"JOB", "KIND", "SUBJECT", "STATE", "SUBMITTED", "DONE", "NOTE"}}
	for _, j := range *l {
		rows = append(rows, []any{j.ID, j.Kind, j.Subject, j.State, formatTime(j.Submitted), cmp.Or(j.fraction(), "-"), cmp.Or(j.Problem, j.Step, "-")})
	}
	printTable(w, rows)
}

type jobRequest struct {
	Job uint64 `json:"job" arg:"JOB"`
}

// mapWith returns a map that knows of a job which another node may have recorded a moment ago.
func (s *Service) mapWith(ctx context.Context, id vldb.JobID) *vldb.Map {
	if id > s.DB.Map().Cluster.LastJob && s.Cluster.Current() {
		_ = s.Cluster.Sync(ctx) // if it fails, the job is not found
	}
	return s.DB.Map()
}

func (s *Service) showJob(ctx context.Context, r *jobRequest) (*jobView, error) {
	m := s.mapWith(ctx, vldb.JobID(r.Job))
	j, err := m.FindJob(vldb.JobID(r.Job))
	if err != nil {
		return nil, err
	}
	return new(s.liveViewOfJob(ctx, m, j)), nil
}

// jobNews is a job in one line.
type jobNews struct{ jobView }

func (j *jobNews) Print(w io.Writer) {
	line := fmt.Sprintf("Job %d (%s %s): %s", j.ID, j.Kind, j.Subject, j.State)
	if note := cmp.Or(j.Problem, j.Step); note != "" {
		line += ": " + note
	}
	fmt.Fprintln(w, plain.Line(line))
}

type watched struct{ jobNews }

func (j *watched) Failure() error {
	return outcome(&vldb.Job{ID: j.ID, Kind: j.Kind, Subject: j.Subject, State: j.State, Error: j.Problem, Cause: j.Cause})
}

// Progress implements Progressing.
func (j *watched) Progress() (Progress, bool) { return j.progress() }

func (s *Service) watchJob(ctx context.Context, r *jobRequest, send func(*watched) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	id := vldb.JobID(r.Job)
	s.mapWith(ctx, id)
	var last jobView
	tell := func(j *vldb.Job) {
		if view := s.liveViewOfJob(ctx, s.DB.Map(), j); view != last {
			if last = view; send(&watched{jobNews{view}}) != nil {
				cancel()
			}
		}
	}
	for { // progress does not change the record, so it is looked at anew from time to time
		moment, stop := context.WithTimeout(ctx, progressEvery)
		_, err := s.VOD.Await(moment, id, tell)
		if stop(); !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
			return err
		}
	}
}

func (s *Service) cancelJob(ctx context.Context, r *jobRequest) (*jobNews, error) {
	j, err := s.VOD.Cancel(ctx, vldb.JobID(r.Job))
	if err != nil {
		return nil, err
	}
	return &jobNews{viewOfJob(s.DB.Map(), j)}, nil
}
