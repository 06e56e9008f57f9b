package vod

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// awaitPatience is how long a worker waits for a member before it makes room for other jobs.
const awaitPatience = time.Second

// works holds what each kind of job does. A work goes on from wherever the record
// stands. Nil ends the job as done. An error fails it, unless the job is
// committed or the error is errPaused: then the work is called again later.
var works = map[vldb.JobKind]func(*worker) error{
	vldb.SnapshotCreate: (*worker).takeSnapshot,
	vldb.SnapshotDelete: (*worker).awaitDeletion,
	vldb.VolumeClone:    (*worker).clone,
	vldb.VolumeRestore:  (*worker).restore,
	vldb.FileRestore:    (*worker).restoreFile,
	vldb.VolumeCreate:   (*worker).resumeCreation,
	vldb.VolumeDelete:   (*worker).destroyVolume,
	vldb.QuotaTrees:     (*worker).tendTrees,
}

// errPaused leaves a job as it is, for this runner or the next.
var errPaused = errors.New("the job is not this runner's to go on with now")

// worker takes one job as far as it can go.
type worker struct {
	*runner
	job   *vldb.Job // as of the last check
	slot  *slot
	fresh bool // the job's attempt is this runner's, and has not been ordered
}

func (w *worker) run() {
	var err error
	// A snapshot is started anew for each attempt.
	if w.job.Runner != w.id && w.job.Kind != vldb.SnapshotCreate {
		err = w.start(w.job.Step)
	}
	if err == nil {
		err = works[w.job.Kind](w)
	}
	// If what follows is lost, the job stays unfinished and is taken up again.
	switch {
	case errors.Is(err, errPaused) || w.check() != nil:
	case err == nil:
		_ = w.commit(&vldb.EndJob{Claim: w.claim()})
	case w.job.Committed:
		_ = w.wait(err)
	default:
		_ = w.commit(&vldb.EndJob{Claim: w.claim(), Error: err.Error(), Cause: w.causeOf(err)})
	}
}

// causeOf blames a node only while one that holds a copy of the job's volumes is down.
func (w *worker) causeOf(failure error) vldb.JobCause {
	if errors.Is(failure, cf.ErrNoSpace) {
		return vldb.AggregateFull
	}
	if !mayPass(failure) {
		return ""
	}
	volumes, _ := w.volumes() // without them the job has ended already
	for _, v := range volumes {
		for _, member := range v.Members {
			if slices.ContainsFunc(member.Copies, func(node cf.NodeID) bool { return !w.config.Up(node) }) {
				return vldb.NodeDown
			}
		}
	}
	return ""
}

// mayPass reports whether another try could succeed.
func mayPass(err error) bool {
	return errors.Is(err, cf.ErrUnavailable) || errors.Is(err, cf.ErrInterrupted)
}

func (w *worker) claim() vldb.Claim {
	return vldb.Claim{Job: w.job.ID, Runner: w.id, Now: w.config.Now()}
}

// check reads the job anew, and returns errPaused if it has ended or this node does not lead.
func (w *worker) check() error {
	j := w.config.DB.Map().Job(w.job.ID)
	if j == nil || j.Finished() || !w.active() {
		return errPaused
	}
	w.job = j
	return nil
}

// commit returns a refusal, or errPaused unless the job is still this runner's afterwards.
func (w *worker) commit(c vldb.Command) error {
	_, err := w.config.DB.Commit(c)
	switch {
	case vldb.IsRefusal(err):
		return err
	case err != nil || w.check() != nil || w.job.Runner != w.id:
		return errPaused
	}
	return nil
}

func (w *worker) start(step string) error {
	if err := w.check(); err != nil {
		return err
	}
	return w.commit(&vldb.StartJob{Claim: w.claim(), Step: step})
}

// report says what the job does or waits for, if that is news.
func (w *worker) report(step string) error {
	switch {
	case w.job.Step == vldb.JobText(step):
		return nil
	case w.job.Runner != w.id:
		return w.start(step)
	}
	return w.commit(&vldb.ReportJob{Claim: w.claim(), Step: step})
}

// volumes returns the job's volumes. If one is not online, the job has ended.
func (w *worker) volumes() ([]*vldb.Volume, error) {
	m, volumes := w.config.DB.Map(), make([]*vldb.Volume, len(w.job.Volumes))
	for i, id := range w.job.Volumes {
		if volumes[i] = m.Volume(id); volumes[i] == nil {
			return nil, errPaused
		}
	}
	return volumes, nil
}

// persist repeats a step on the job's volumes for as long as an election or a restart
// may take. After the first second it pauses the job between tries, to make room for others.
func (w *worker) persist(step func([]*vldb.Volume) error) error {
	clock := w.config.Sched
	for pause := time.Millisecond; ; pause = min(2*pause, restFor) {
		began := clock.Now()
		volumes, err := w.volumes()
		if err = cmp.Or(w.check(), err); err == nil {
			err = step(volumes)
		}
		if !mayPass(err) {
			return err
		}
		switch w.slot.stalled += clock.Now() - began; {
		case w.slot.stalled >= leaderPatience:
			return fmt.Errorf("gave up after %v: %w", leaderPatience, err)
		case w.slot.stalled >= awaitPatience:
			w.slot.stalled += restFor
			return w.wait(err)
		}
		w.slot.stalled += pause
		clock.Sleep(pause)
	}
}

// wait pauses the job, and says for what.
func (w *worker) wait(reason error) error {
	return cmp.Or(w.report("waiting: "+reason.Error()), errPaused)
}

// awaitLeaders lets a job fail before it has changed anything, rather than stall half-way.
func (w *worker) awaitLeaders() error {
	return w.persist(func(volumes []*vldb.Volume) error { return w.checkLeaders(w.ctx, volumes...) })
}

// awaitMembers returns once each member of the job's volumes has followed the map to a goal.
func (w *worker) awaitMembers(goal cf.MemberGoal) error {
	volumes, err := w.volumes()
	if err != nil {
		return err
	}
	return w.onMembers(volumes, func(v *vldb.Volume, member *vldb.Member) error {
		goal := goal
		goal.Member = member.ID
		err := w.router.Persist(awaitPatience, w.ctx.Done(), func() error {
			return w.router.Try(member, func(b cf.Blade) error { return b.AwaitMember(w.ctx, goal) })
		})
		switch {
		case errors.Is(err, cf.ErrUnavailable):
			return unavailable("%s is not serving", w.memberName(v, member))
		case err != nil:
			return fmt.Errorf("%s says: %w", w.memberName(v, member), err)
		}
		w.count(member.ID, func(j *vldb.Job) bool { return j.ID == w.job.ID })
		return nil
	})
}
