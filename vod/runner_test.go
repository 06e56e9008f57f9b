package vod

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

const db, logs, lone cf.VolumeID = 1, 2, 3

func snap(name string, volumes ...cf.VolumeID) *vldb.CreateSnapshot {
	return &vldb.CreateSnapshot{Volumes: volumes, Name: name}
}

// inWorld runs a test with a leader, a follower, and snapshot 1 of all volumes.
func inWorld(t *testing.T, test func(t *testing.T, leader, client *process)) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		leader, client := w.start(1).lead(), w.start(2)
		client.do(snap("base", db, logs, lone))
		synctest.Wait()
		test(t, leader, client)
	})
}

func (p *process) submit(r vldb.Request) vldb.JobID {
	p.t.Helper()
	j, err := p.Submit(p.t.Context(), r)
	if err != nil {
		p.t.Fatal(err)
	}
	return j.ID
}

// await returns the outcome of a job that ends within a minute.
func (p *process) await(id vldb.JobID) error {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.t.Context(), time.Minute)
	defer cancel()
	j, err := p.Await(ctx, id, nil)
	if err != nil {
		p.t.Fatalf("%+v: %v", j, err)
	}
	return Outcome(j)
}

func (p *process) do(r vldb.Request) {
	p.t.Helper()
	if err := p.await(p.submit(r)); err != nil {
		p.t.Fatal(err)
	}
}

// state lets things settle, and tells of the volumes, their members, and any unfinished jobs.
func (w *world) state() string {
	time.Sleep(30 * time.Second)
	w.mu.Lock()
	defer w.mu.Unlock()
	var parts []string
	for _, v := range w.m.Volumes {
		var names []string
		for _, s := range v.Snapshots {
			names = append(names, s.Name)
		}
		part := fmt.Sprint(v.Name, names)
		for _, member := range v.Members {
			images := 0
			for _, kept := range w.images[member.ID] {
				if kept {
					images++
				}
			}
			if images != len(names) || w.eras[member.ID] != v.Restored.Era || v.State != vldb.Online {
				part += " amiss"
			}
		}
		parts = append(parts, part+strings.Repeat(" restored", int(v.Restored.Era)))
	}
	for _, j := range w.m.Jobs {
		parts = append(parts, string(j.Kind))
	}
	made := 0
	for _, whole := range w.copies {
		if whole {
			made++
		}
	}
	return fmt.Sprint(strings.Join(parts, ", "), ", ", made, " new copies")
}

func expect(t *testing.T, got, want any) {
	if t.Helper(); !strings.Contains(fmt.Sprint(got), fmt.Sprint(want)) {
		t.Errorf("got %v, want %v", got, want)
	}
}

const untouched = "db[base], logs[base], lone[base], 0 new copies"

var everyJob = []struct {
	request func() vldb.Request
	done    string
}{
	{func() vldb.Request { return snap("new", db, logs) }, "db[base new], logs[base new], lone[base], 0 new copies"},
	{func() vldb.Request { return &vldb.DeleteSnapshots{Volume: db, Snapshots: []cf.SnapshotID{1}} }, "db[], logs[base], lone[base], 0 new copies"},
	{func() vldb.Request { return &vldb.RestoreVolume{Volume: db, Snapshot: 1} }, "db[base] restored, logs[base], lone[base], 0 new copies"},
	{func() vldb.Request { return &vldb.CloneVolume{Volume: db, Snapshot: 1, Name: "copy"} }, "db[base], logs[base], lone[base], copy[], 9 new copies"},
}

// atEveryStep runs each kind of job with a mishap of the leader at its first step, then its second, until it has no more.
func atEveryStep(t *testing.T, mishap func(leader, client *process, job vldb.JobID) error, check func(t *testing.T, outcome error, state, done string)) {
	for _, job := range everyJob {
		for step, struck := 0, true; struck && !t.Failed(); step++ {
			inWorld(t, func(t *testing.T, leader, client *process) {
				id := client.Map().Cluster.LastJob + 1
				leader.with(func() { leader.left, leader.mishap = step, func() error { return mishap(leader, client, id) } })
				outcome := client.await(client.submit(job.request()))
				check(t, outcome, client.state(), job.done)
				if leader.with(func() { struck = leader.left < 0 }); t.Failed() || !struck && step < 4 {
					t.Errorf("%T, at step %d", job.request(), step)
				}
			})
		}
	}
}

func isDone(t *testing.T, outcome error, state, done string) {
	if outcome != nil || state != done {
		t.Errorf("got %v and %s, want %s", outcome, state, done)
	}
}

func TestTheNextLeaderFinishesAJobAfterACrashAtEveryStep(t *testing.T) {
	atEveryStep(t, func(leader, client *process, _ vldb.JobID) error {
		leader.with(func() { leader.dead = true })
		client.lead()
		return cf.ErrUnavailable
	}, isDone)
}

func TestARestartedLeaderFinishesAJobAfterACrashAtEveryStep(t *testing.T) {
	atEveryStep(t, func(leader, _ *process, _ vldb.JobID) error {
		leader.with(func() { leader.dead = true })
		leader.start(1).lead()
		return cf.ErrUnavailable
	}, isDone)
}

func TestAJobSurvivesALostCallOrAnswerAtEveryStep(t *testing.T) {
	atEveryStep(t, func(*process, *process, vldb.JobID) error { return cf.ErrUnavailable }, func(t *testing.T, outcome error, state, done string) {
		isDone(t, outcome, strings.Replace(state, "8 new", "9 new", 1), done) // a copy that missed its call follows its map
	})
}

func TestALeaderThatIsDeposedAtEveryStepAndGoesOnDoesNoHarm(t *testing.T) {
	for _, frozen := range []time.Duration{0, 150 * time.Millisecond, 5 * time.Second} {
		atEveryStep(t, func(leader, client *process, _ vldb.JobID) error {
			leader.with(func() { leader.deluded, leader.taking = true, 120*time.Millisecond })
			client.lead()
			time.AfterFunc(frozen+time.Second, func() { leader.with(func() { leader.deluded = false }) })
			time.Sleep(frozen)
			return nil
		}, isDone)
	}
}

func TestAJobThatIsCancelledAtEveryStepDoesAllOrNothing(t *testing.T) {
	cancelled := 0
	atEveryStep(t, func(_, client *process, job vldb.JobID) error {
		_, _ = client.Cancel(client.t.Context(), job) // the outcome tells
		return nil
	}, func(t *testing.T, outcome error, state, done string) {
		if outcome != nil {
			expect(t, outcome, "was cancelled")
			cancelled, done = cancelled+1, untouched
		}
		isDone(t, nil, state, done)
	})
	if cancelled < 10 {
		t.Errorf("only %d were cancelled", cancelled)
	}
}

func TestAVolumeThatIsDeletedAtEveryStepEndsItsJob(t *testing.T) {
	atEveryStep(t, func(_, client *process, _ vldb.JobID) error {
		_, err := client.commit(&vldb.SetState{Volume: db, State: vldb.Deleting})
		return err
	}, func(t *testing.T, outcome error, state, done string) {
		if outcome != nil {
			expect(t, outcome, `volume "db" was deleted`)
			done = untouched
		}
		if _, rest, _ := strings.Cut(done, ", "); state != rest && state != done {
			t.Errorf("got %s, want %s", state, rest)
		}
	})
}

func TestASnapshotTakesTwoCommitsAndNoPause(t *testing.T) {
	inWorld(t, func(t *testing.T, _, client *process) {
		commits, began := client.commits, time.Now()
		for i := range 300 {
			client.do(snap(fmt.Sprint(i), db))
		}
		if synctest.Wait(); client.commits-commits != 600 || time.Since(began) != 0 {
			t.Errorf("300 snapshots took %d commits and %v", client.commits-commits, time.Since(began))
		}
		all := client.Measure(t.Context(), client.Map().Volume(db))
		if len(all) != 301 || slices.ContainsFunc(all, func(s MeasuredSnapshot) bool { return s.Freed == nil || *s.Freed != 3*uint64(s.ID) }) {
			t.Errorf("%d were measured, or some wrongly", len(all))
		}
		var series []string
		families, _ := client.registry.Gather()
		for _, family := range families {
			for _, m := range family.GetMetric() {
				series = append(series, fmt.Sprint(family.GetName(), " ", m.GetLabel()[0].GetValue(), " ", m.GetCounter().GetValue()+m.GetGauge().GetValue(), ";"))
			}
		}
		for _, want := range []string{"jobs_ended_total snapshot-create 301;", "volume_snapshots db 301;", "jobs_unfinished volume-clone 0;", "newest_snapshot_timestamp_seconds db 3600;"} {
			expect(t, series, want)
		}
	})
}

func TestASubmissionWhoseFateIsUnknownMakesOneJob(t *testing.T) {
	for step := range 2 {
		inWorld(t, func(t *testing.T, _, client *process) {
			last := client.Map().Cluster.LastJob
			client.with(func() { client.left, client.mishap = step, func() error { return cf.ErrUnavailable } })
			client.do(&vldb.RestoreVolume{Volume: db, Snapshot: 1})
			expect(t, client.state(), "db[base] restored, logs")
			expect(t, client.Map().Cluster.LastJob, last+1)
		})
	}
}

func TestWithoutAQuorumSubmitAndAwaitSaySo(t *testing.T) {
	inWorld(t, func(t *testing.T, _, client *process) {
		client.with(func() { client.leader, client.cutOff = nil, true })
		_, err := client.Await(t.Context(), client.submit(snap("a", db)), nil)
		expect(t, err, "cannot tell what becomes of job 5")
		client.with(func() { client.left, client.mishap = 0, func() error { return vldb.ErrNoQuorum } })
		if _, err := client.Submit(t.Context(), snap("b", db)); !errors.Is(err, vldb.ErrNoQuorum) {
			t.Errorf("got %v", err)
		}
	})
}

func TestFailuresLeaveNothing(t *testing.T) {
	clone := func(id cf.VolumeID) vldb.Request { return &vldb.CloneVolume{Volume: id, Snapshot: 1, Name: "copy"} }
	down := func(w *world) { w.down = 3 }
	const noLeader = `gave up after 10s: member 0 of volume "lone", on n3 (down), has no leader`
	for _, test := range []struct {
		trouble func(*world)
		request vldb.Request
		text    string
		cause   vldb.JobCause
		after   time.Duration
	}{
		{func(w *world) { w.refusals = []error{cf.ErrInterrupted, cf.ErrUnavailable, cf.ErrNoSpace} }, snap("x", db), "no space left", vldb.AggregateFull, 0},
		{func(w *world) { w.refusals = slices.Repeat([]error{cf.ErrInterrupted}, 100) }, snap("x", db), "the snapshot was interrupted", "", leaderPatience},
		{func(w *world) { w.down, w.refusals = 3, []error{errors.New("n3 (down) is full")} }, snap("x", db), "is full", "", 0},
		{down, snap("x", db, lone), noLeader, vldb.NodeDown, leaderPatience},
		{down, clone(lone), noLeader, vldb.NodeDown, leaderPatience},
		{down, &vldb.RestoreVolume{Volume: lone, Snapshot: 1}, noLeader, vldb.NodeDown, leaderPatience},
		{func(w *world) { w.noClones = cf.ErrNoSpace }, clone(db), "member 0 on n1: no space left", vldb.AggregateFull, 0},
	} {
		inWorld(t, func(t *testing.T, _, client *process) {
			client.with(func() { test.trouble(client.world) })
			began := time.Now()
			id := client.submit(test.request)
			expect(t, client.await(id), test.text)
			if cause := client.Map().Job(id).Cause; cause != test.cause {
				t.Errorf("%s has the cause %q, want %q", test.text, cause, test.cause)
			}
			if took := time.Since(began); took < test.after || took > test.after+3*time.Second {
				t.Errorf("%s took %v", test.text, took)
			}
			isDone(t, nil, client.state(), untouched)
		})
	}
}

func TestReadsOfASnapshotNameTheMemberThatIsMissing(t *testing.T) {
	inWorld(t, func(t *testing.T, _, client *process) {
		client.with(func() { client.down = 3 })
		const want = `member 0 of volume "lone", on n3 (down), has no leader`
		_, err := client.FileRequest(t.Context(), lone, 1, "a", "")
		expect(t, err, want)
		expect(t, client.Diff(t.Context(), lone, 1, 1, nil), want)
	})
}

func TestJobsThatWaitForAMemberHoldUpNoOthers(t *testing.T) {
	inWorld(t, func(t *testing.T, _, client *process) {
		for i := range 40 {
			client.do(snap(fmt.Sprint(i), lone))
			client.addVolume(fmt.Sprint("v", i), []cf.NodeID{3})
		}
		client.with(func() { client.down = 3 })
		var deletion vldb.JobID
		for i, s := range client.Map().Volume(lone).Snapshots[1:] {
			deletion = client.submit(&vldb.DeleteSnapshots{Volume: lone, Snapshots: []cf.SnapshotID{s.ID}})
			client.submit(snap("doomed", lone+1+cf.VolumeID(i)))
		}
		time.Sleep(8 * time.Second)
		began := time.Now()
		client.do(snap("x", db))
		client.do(&vldb.CloneVolume{Volume: db, Snapshot: 1, Name: "copy"})
		client.do(&vldb.DeleteSnapshots{Volume: db, Snapshots: []cf.SnapshotID{1}})
		if took := time.Since(began); took > 2*awaitPatience {
			t.Errorf("jobs on a volume that is well took %v", took)
		}
		if all := client.Measure(t.Context(), client.Map().Volume(lone)); len(all) != 1 || all[0].Freed != nil {
			t.Errorf("got %+v", all)
		}
		time.Sleep(time.Minute)
		expect(t, client.Map().Job(deletion).Step, `waiting: member 0 of volume "lone", on n3 (down), is not serving`)
		client.with(func() { client.down = 0 })
		expect(t, client.await(deletion), nil)
	})
}

func TestJobsRunInOrderAndFewAtOnce(t *testing.T) {
	inWorld(t, func(t *testing.T, _, client *process) {
		client.with(func() { client.taking = 10 * time.Millisecond })
		for i := range 20 {
			client.addVolume(fmt.Sprint("v", i), []cf.NodeID{1})
			client.submit(snap("x", lone+1+cf.VolumeID(i)))
		}
		client.submit(snap("a", db))
		client.submit(snap("b", logs, db))
		client.submit(snap("c", logs))
		client.do(&vldb.RestoreVolume{Volume: logs, Snapshot: 1})
		client.do(snap("d", logs))
		expect(t, client.state(), "db[base a b], logs[base b c d] restored, lone[base], v0[x]")
		client.with(func() { expect(t, client.peak, vldb.MaxRunning) })
	})
}

func TestTheLeaderFinishesACreationThatItsNodeLeft(t *testing.T) {
	inWorld(t, func(t *testing.T, _, client *process) {
		client.with(func() { client.down = 3 })
		m, err := client.commit(&vldb.AddVolume{Name: "new", Size: 1 << 30, StripeWidth: 1 << 20, Placement: [][]cf.NodeID{{3}}, By: 3})
		if err != nil {
			t.Fatal(err)
		}
		expect(t, client.state(), "new[] amiss, volume-create, 0 new")
		client.with(func() { client.down = 0 })
		expect(t, client.state(), "new[], 1 new")
		expect(t, client.Map().Job(m.Cluster.LastJob).Runner.Node, 1)
	})
}
