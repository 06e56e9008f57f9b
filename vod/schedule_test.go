package vod

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// timeline is a VLDB with the volumes 1 and 2 on one node, a clock that a test moves, and a stand-in for the job runner.
type timeline struct {
	sched.System
	t         *testing.T
	m, stale  *vldb.Map // a deposed leader still reads stale
	wall      time.Time
	elapsed   time.Duration
	scheduler *Scheduler
	broken    bool // snapshots fail
	stalled   bool // jobs do not end
	attempts  []string
	space     Space
	logged    strings.Builder
}

func newTimeline(t *testing.T, start string) *timeline {
	l := &timeline{t: t, wall: instant(t, start), elapsed: time.Hour, m: &vldb.Map{
		Cluster: vldb.Cluster{ID: [16]byte{1}}, Nodes: []*vldb.Node{{ID: 1, Name: "n1", Aggregate: &vldb.Aggregate{}}},
	}}
	l.space = Space{Size: 1000, Free: 1000, Copies: map[cf.MemberID]cf.CopyStatus{}}
	for id := cf.VolumeID(1); id <= 2; id++ {
		l.must(&vldb.AddVolume{Name: fmt.Sprint("v", id), Size: 1 << 30, StripeWidth: 1 << 20, Placement: [][]cf.NodeID{{1}}})
		l.must(&vldb.SetState{Volume: id, State: vldb.Online})
		l.space.Copies[cf.MemberOf(id, 0)] = cf.CopyStatus{}
	}
	l.elect()
	return l
}

func (l *timeline) Wall() time.Time    { return l.wall }
func (l *timeline) Now() sched.Instant { return l.elapsed }
func (l *timeline) stamp() cf.Time     { return cf.Time(l.wall.UnixNano()) }

func (l *timeline) Map() *vldb.Map {
	if l.stale != nil {
		return l.stale
	}
	return l.m
}

func (l *timeline) Commit(c vldb.Command) (*vldb.Map, error) {
	next, err := l.m.After(c)
	if err == nil {
		l.m = next
	}
	return next, err
}

func (l *timeline) must(c vldb.Command) {
	l.t.Helper()
	if _, err := l.Commit(c); err != nil {
		l.t.Fatalf("%T: %v", c, err)
	}
}

// elect starts a leader that remembers nothing.
func (l *timeline) elect() {
	d := New(Config{DB: l, Sched: l, Up: func(cf.NodeID) bool { return true }, Log: slog.New(slog.NewTextHandler(&l.logged, nil))})
	l.scheduler = NewScheduler(d, func(context.Context, cf.NodeID) (Space, error) { return l.space, nil })
}

func (l *timeline) schedule(name, cron, zone string, keep int, volumes ...cf.VolumeID) {
	rule := vldb.ScheduleRule{Name: name, Cron: cron, Zone: zone, Keep: keep}
	l.must(&vldb.SetSchedule{Plan: vldb.Plan{ScheduleRule: rule, Volumes: volumes}, Now: l.stamp(), Replace: true})
}

func (l *timeline) runJobs() {
	for _, j := range l.m.Jobs {
		claim := vldb.Claim{Job: j.ID, Now: l.stamp()}
		l.must(&vldb.StartJob{Claim: claim})
		if j.Kind != vldb.SnapshotCreate {
			l.must(&vldb.EndJob{Claim: claim})
			continue
		}
		if l.attempts = append(l.attempts, j.Name); l.broken {
			l.must(&vldb.EndJob{Claim: claim, Error: "a member is down"})
		} else {
			l.must(&vldb.RecordSnapshot{Claim: claim, Attempt: l.m.Job(j.ID).Attempt, Bytes: make([]uint64, len(j.Volumes))})
		}
	}
}

// run lets time pass in steps, with enough passes at each for a run and its retention.
func (l *timeline) run(total, step time.Duration) {
	for ; total > 0; total -= step {
		l.wall, l.elapsed = l.wall.Add(step), l.elapsed+step
		for range 2 {
			if _ = l.scheduler.pass(l.t.Context()); !l.stalled { // the tests judge it by the map
				l.runJobs()
			}
		}
	}
}

func (l *timeline) take(volume cf.VolumeID, name, schedule string) {
	l.must(&vldb.CreateSnapshot{Volumes: []cf.VolumeID{volume}, Name: name, Schedule: schedule})
	l.runJobs()
}

func (l *timeline) id(name string) cf.SnapshotID { return l.m.Volume(1).SnapshotNamed(name).ID }

// has compares a volume's snapshots, without the year and month in their names.
func (l *timeline) has(volume cf.VolumeID, want string) {
	l.t.Helper()
	var names []string
	for _, s := range l.m.Volume(volume).Snapshots {
		names = append(names, strings.Replace(s.Name, "2026-10-", "", 1))
	}
	if got := strings.Join(names, " "); got != want {
		l.t.Fatalf("at %s volume %d has %q, want %q", l.wall, volume, got, want)
	}
}

func TestSchedulesThroughTheAutumnChange(t *testing.T) {
	l := newTimeline(t, "2026-10-24T22:00+02:00")
	l.schedule("h", "5 * * * *", "Europe/Berlin", 3, 1, 2)
	l.schedule("d", "30 2 * * *", "Europe/Berlin", 3, 2)
	l.run(7*time.Hour, time.Minute)
	l.has(1, "h.25_0205 h.25_02b05 h.25_0305")
	l.has(2, "h.25_0205 d.25_0230 h.25_02b05 h.25_0305")
	if len(l.attempts) != 8 || l.m.Volume(2).Snapshot(l.id("h.2026-10-25_0305")) == nil {
		t.Errorf("want 8 runs, each of one instant, and got %s", l.attempts)
	}
}

func TestDowntimeMakesUpOneSnapshotAndExpiresOne(t *testing.T) {
	l := newTimeline(t, "2026-10-01T00:00Z")
	l.schedule("d", "10 0 * * *", "UTC", 3, 1)
	l.run(3*day, 10*time.Minute)
	l.wall = l.wall.Add(20*day + 9*time.Hour)
	l.elect()
	l.run(time.Hour, time.Minute)
	l.has(1, "d.02_0010 d.03_0010 d.24_0901")
	l.run(day, 10*time.Minute)
	l.has(1, "d.03_0010 d.24_0901 d.25_0010")
}

func TestADeposedLeaderDoublesNoRun(t *testing.T) {
	l := newTimeline(t, "2026-10-01T00:00Z")
	l.schedule("d", "10 0 * * *", "UTC", 3, 1)
	before := l.m
	l.run(10*time.Minute, time.Minute)
	l.stale = before
	l.elect()
	l.run(10*time.Minute, time.Minute)
	l.has(1, "d.01_0010")
}

func TestFailedRunsAreRepeatedSlowlyAndDeleteNothing(t *testing.T) {
	l := newTimeline(t, "2026-10-01T00:00Z")
	l.schedule("d", "0 12 * * *", "UTC", 1, 1)
	l.run(day+11*time.Hour, time.Hour)
	l.broken, l.attempts = true, nil
	l.run(2*time.Hour, 10*time.Second)
	if got := strings.ReplaceAll(fmt.Sprint(l.attempts), "d.2026-10-02_", ""); got != "[1200 1201 1203 1207 1215 1231 1247]" {
		t.Errorf("tried at %s", got)
	}
	l.has(1, "d.01_1200")
	if run := l.m.Schedules[0].Run; run.Failures != 7 || !strings.Contains(l.logged.String(), run.Problem) {
		t.Errorf("the run is %+v, and the log %s", run, &l.logged)
	}
	l.broken = false
	l.run(time.Hour, time.Minute)
	l.has(1, "d.02_1303")
}

func TestARunWhoseNameIsTakenIsRepeated(t *testing.T) {
	l := newTimeline(t, "2026-10-01T00:00Z")
	l.schedule("d", "10 0 * * *", "UTC", 1, 1)
	l.take(1, "d.2026-10-01_0010", "")
	l.run(time.Hour, time.Minute)
	l.has(1, "d.01_0010 d.01_0011")
}

func TestRunsDoNotPileUp(t *testing.T) {
	l := newTimeline(t, "2026-10-01T00:00Z")
	for i := range maxRuns + 2 {
		l.schedule(fmt.Sprint("s", i), "* * * * *", "UTC", 9, 1)
	}
	l.stalled = true
	if l.run(time.Hour, time.Minute); len(l.m.Jobs) != maxRuns {
		t.Fatalf("%d jobs wait", len(l.m.Jobs))
	}
	l.stalled = false
	l.run(time.Second, time.Second)
	if next := l.attempts[maxRuns:]; !strings.HasPrefix(next[0], "s8.") || !strings.HasPrefix(next[1], "s9.") {
		t.Errorf("those that waited longest are not first in %s", next)
	}
}

func TestAFileRestoreThatIsStuckStopsNoOtherVolumesSchedule(t *testing.T) {
	l := newTimeline(t, "2026-10-01T00:00Z")
	l.take(1, "base", "")
	l.must(&vldb.RestoreFile{Volume: 1, Source: cf.Source{Snapshot: l.id("base")}, Path: []byte("a")})
	claim := vldb.Claim{Job: l.m.Cluster.LastJob, Now: l.stamp()}
	l.must(&vldb.StartJob{Claim: claim})
	l.must(&vldb.ReportJob{Claim: claim, Committed: true})
	for i := range maxRuns {
		l.schedule(fmt.Sprint("s", i), "1 * * * *", "UTC", 9, 1)
	}
	l.schedule("other", "30 * * * *", "UTC", 9, 2)
	l.stalled = true
	l.run(40*time.Minute, time.Minute)
	if l.m.Schedule(2, "other").Run.Job == 0 {
		t.Errorf("the other volume's run has not begun, behind %d jobs", len(l.m.Jobs))
	}
	expect(t, l.m.Schedule(1, "s0").Run.Problem, "is still restoring a file")
}

func TestRetentionSparesWhatIsLockedRenamedOrManual(t *testing.T) {
	l := newTimeline(t, "2026-10-01T00:00Z")
	l.take(1, "h.manual", "")
	l.schedule("h", "0 * * * *", "UTC", 3, 1)
	l.run(3*time.Hour, time.Hour)
	l.must(&vldb.LockSnapshot{Volume: 1, Snapshot: l.id("h.2026-10-01_0100"), Until: l.stamp() + cf.Time(5*time.Hour)})

	// The rename comes between the scheduler's look at the map and its command.
	l.schedule("h", "0 * * * *", "UTC", 1, 1)
	l.stale = l.m
	l.must(&vldb.RenameSnapshot{Volume: 1, Snapshot: l.id("h.2026-10-01_0200"), Name: "mine"})
	l.run(time.Second, time.Second)
	l.stale = nil

	l.run(4*time.Hour, time.Hour)
	l.has(1, "h.manual h.01_0100 mine h.01_0700")
	l.run(time.Hour, time.Hour)
	l.has(1, "h.manual mine h.01_0800")
}

// Whatever happens to the leader, its clock and the members, each hour has at most one snapshot, and enough stay.
func TestSchedulesUnderMishaps(t *testing.T) {
	for seed := range uint64(20) {
		random, l := rand.New(rand.NewPCG(seed, 0)), newTimeline(t, "2026-10-01T00:00Z")
		l.schedule("h", "0 * * * *", "UTC", 4, 1)
		var hours []string
		for range 200 {
			switch random.IntN(8) {
			case 0:
				l.wall = l.wall.Add(time.Duration(random.IntN(600)-240) * time.Minute)
			case 1:
				l.elect()
			case 2:
				l.broken = !l.broken
			}
			step := time.Duration(1+random.IntN(1800)) * time.Second
			tried := len(l.attempts)
			if l.run(step, step); len(l.attempts) > tried+1 {
				t.Fatalf("seed %d: a burst of %s", seed, l.attempts[tried:])
			} else if len(l.attempts) > tried && !l.broken {
				hours = append(hours, l.attempts[tried][:len("h.2026-10-01_00")])
			}
			if kept := len(l.m.Volume(1).Snapshots); kept != min(len(hours), 4) {
				t.Fatalf("seed %d: %d are kept of %s", seed, kept, hours)
			}
		}
		if len(hours) < 5 || !slices.IsSorted(hours) || len(slices.Compact(slices.Clone(hours))) != len(hours) {
			t.Fatalf("seed %d: the hours with a snapshot are %s", seed, hours)
		}
	}
}

func TestAutodelete(t *testing.T) {
	l := newTimeline(t, "2026-10-01T00:00Z")
	for _, name := range []string{"manual", "locked", "a", "b", "c", "newest"} {
		l.take(1, name, map[bool]string{true: "s"}[name != "manual"])
	}
	l.take(2, "other", "s")
	l.must(&vldb.LockSnapshot{Volume: 1, Snapshot: l.id("locked"), Until: l.stamp() + cf.Time(day)})
	l.must(&vldb.SetAutodelete{Volume: 1, Autodelete: &vldb.Autodelete{Below: vldb.Threshold{Percent: 10}, Keep: 1}})
	stays := func(want string) {
		t.Helper()
		l.run(5*time.Minute, time.Second)
		l.has(1, want)
	}
	l.space.Free = 100
	stays("manual locked a b c newest")

	// It waits for the members to drop the images, and then for the aggregate to free the blocks.
	l.space.Free, l.stalled = 99, true
	stays("manual locked b c newest")
	l.elect()
	l.space.Freeing, l.stalled = true, false
	stays("manual locked b c newest")

	l.space.Freeing, l.space.Copies[cf.MemberOf(1, 0)] = false, cf.CopyStatus{CatchingUp: true}
	stays("manual locked b c newest")
	l.space.Copies[cf.MemberOf(1, 0)] = cf.CopyStatus{}
	l.run(judgeEvery, time.Second)
	l.has(1, "manual locked c newest")
	stays("manual locked newest")

	l.must(&vldb.SetAutodelete{Volume: 1, Autodelete: &vldb.Autodelete{Below: vldb.Threshold{Percent: 10}, Keep: 1, Manual: true}})
	stays("locked newest")
	l.has(2, "other")
	if n := strings.Count(l.logged.String(), "space runs low"); n != 4 {
		t.Errorf("logged %d deletions: %s", n, &l.logged)
	}
}
