package sim

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// holdBound is how long a surviving member may hold a change: the markers' lease, and a step before it.
	holdBound = 2500 * time.Millisecond
	// failoverBound is how long a client may wait if the lost node's members have other copies.
	failoverBound = 5 * time.Second
	// readBound is far below the markers' lease.
	readBound = 500 * time.Millisecond
)

// parties says what each of five nodes is. With one copy the fourth holds nothing.
var parties = []string{"mdv", "second", "third", "follower", "vod"}

// harms do something to a node, and return how to undo it.
var harms = []struct {
	name string
	do   func(*Cluster, *Node) (undo func())
}{
	{"kill", func(c *Cluster, n *Node) func() {
		n.Disk = n.Disk.Reboot(c.Rand) // by a power cut, so what it had not flushed is lost
		c.end(n)
		return func() { c.Start(n) }
	}},
	{"freeze", func(_ *Cluster, n *Node) func() { return n.Process.Pause(false) }},
	{"cut", func(c *Cluster, n *Node) func() {
		c.partition(n, false)
		return c.Network.Heal
	}},
}

// outages end before anything has noticed, after the elections, and after a job has given up.
var outages = []time.Duration{300 * time.Millisecond, 4 * time.Second, 14 * time.Second}

// crash is one case: a harm to a party at a moment of a job, or the job's cancellation then.
type crash struct {
	step                string
	after, cancel       bool
	party, harm, copies int
	outage              time.Duration
}

func (k crash) String() string {
	when := map[bool]string{false: "before", true: "after"}[k.after] + "-" + k.step
	if k.cancel {
		return fmt.Sprintf("%s/cancel/copies=%d", when, k.copies)
	}
	return fmt.Sprintf("%s/%s-%s-%v/copies=%d", when, harms[k.harm].name, parties[k.party], k.outage, k.copies)
}

// crashesAt returns every moment with every party. Unless the run is exhaustive, the
// numbers of copies, the harms and the outages take turns, from a start that the seed picks.
func crashesAt(steps ...string) (all []crash) {
	turn := int(*firstSeed)
	for _, step := range steps {
		for _, after := range []bool{false, true} {
			all = append(all, crash{step: step, after: after, cancel: true, copies: 3})
			for party := range parties {
				var cases []crash
				for _, outage := range outages {
					for harm := range harms {
						for _, copies := range []int{3, 1} {
							if copies > 1 || parties[party] != "follower" {
								cases = append(cases, crash{step, after, false, party, harm, copies, outage})
							}
						}
					}
				}
				if turn += 7; !*exhaustive {
					cases = cases[turn%len(cases):][:1]
				}
				all = append(all, cases...)
			}
		}
	}
	return all
}

// scene is a cluster in which a crash is going to happen.
type scene struct {
	*Workload
	crash
	victim  *Node // nil for a cancellation
	clients *crowd
	// before, unless nil, sees each moment first.
	before func(Moment)

	busyUntil      time.Duration
	struck, mended bool
}

// crashEverywhere plays a story once for each crash, and then wants nothing left over.
func crashEverywhere(t *testing.T, shape Shape, steps []string, story func(*scene)) {
	t.Parallel()
	for _, k := range crashesAt(steps...) {
		t.Run(k.String(), func(t *testing.T) {
			t.Parallel()
			shape := shape
			shape.Nodes, shape.Copies, shape.VolumeBytes, shape.DiskBytes, shape.LogWindow = len(parties), k.copies, 1<<30, []uint64{128 * mib}, mib
			if err := Play(seeded(*firstSeed<<32|uint64(crc32.ChecksumIEEE([]byte(t.Name())))), shape, func(c *Cluster) { k.play(c, story) }); err != nil {
				t.Error(err)
			}
		})
	}
}

func (k crash) play(c *Cluster, story func(*scene)) {
	c.DB.MapDelay = 20 * time.Millisecond
	c.DB.Elect(c.Nodes[slices.Index(parties, "vod")])
	s := &scene{Workload: NewWorkload(c), crash: k}
	if !k.cancel {
		s.victim = c.Nodes[k.party]
	}
	// Clients hurry only around the steps, which keeps the long outages cheap.
	s.clients = &crowd{cluster: c, pause: func() {
		for range 30 {
			if c.Now() > s.busyUntil && !s.clients.stopped {
				c.Outside.Sleep(10 * time.Millisecond)
			}
		}
	}}
	story(s)
	c.AwaitImages()
	c.CheckCopies()
	c.DeleteEverything()
}

func (s *scene) hurry() { s.busyUntil = s.Now() + 30*time.Millisecond }

// work lets the clients make some changes.
func (s *scene) work() {
	s.hurry()
	s.Outside.Sleep(s.busyUntil - s.Now())
}

// during runs a job in which the crash happens, and returns when the victim is back.
func (s *scene) during(job func()) {
	s.work()
	s.hurry()
	s.AtMoment = func(m Moment) {
		if s.before != nil {
			s.before(m)
		}
		// A leader is struck at its own member's step, and any other party at the first member's to get there.
		ownStep := m.Member != 0 && m.Step != "TakeSnapshot" && s.victim != nil && s.party < slices.Index(parties, "follower")
		if !s.struck && m.Step == s.step && m.After == s.after && (!ownStep || m.Node == s.victim) {
			s.struck = true
			s.strike()
			s.hurry()
		} else if m.Step == "Prime" && m.After || m.Step == "CommitRestore" || m.Step == "AwaitMember" && m.After {
			s.hurry()
		}
	}
	job()
	s.Await(time.Minute, func() string {
		if !s.mended {
			return fmt.Sprintf("the crash is not over; it has begun: %t", s.struck)
		}
		return ""
	})
	s.AtMoment = nil
	s.work()
}

func (s *scene) strike() {
	if s.Tell("%v", s.crash); s.cancel {
		for _, j := range s.DB.Map().Jobs {
			refusal := s.Commit(&vldb.CancelJob{Job: j.ID})
			now := s.DB.Map().Job(j.ID)
			s.expect((refusal == nil) == (now.State == vldb.Cancelled), "cancelling gave %v, and left %+v", refusal, now)
		}
		s.mended = true
		return
	}
	undo := harms[s.harm].do(s.Cluster, s.victim)
	s.Outside.Go(func() {
		s.Outside.Sleep(s.outage)
		s.Tell("n%d is back", s.victim.ID)
		undo()
		s.mended = true
	})
}

// probe keeps asking each leader that survives for a read and for a change that needs no other
// member, and fails the run if one is held for too long.
func (s *scene) probe() {
	for _, v := range s.DB.Map().Volumes {
		for _, m := range v.Members {
			n, nothing := s.Node(m.Copies[0]), cf.FileID{Inode: 1 << 30, Uniquifier: 1}
			if n == s.victim {
				continue
			}
			s.clients.add(func() {
				read := s.On(n, readBound, func(l *Life) { _ = l.Blade.GetAttr(&cf.Call{Member: m.ID}, cf.Root, new(cf.Attr)) })
				changed := s.On(n, holdBound, func(l *Life) { _ = l.Blade.Change(&cf.Call{Member: m.ID}, &cf.SetAttr{File: nothing}, new(cf.Outcome)) })
				s.expect(read && changed, "member %#x answered a read in time: %t, and a change: %t", m.ID, read, changed)
				s.Outside.Sleep(2 * time.Millisecond)
			})
		}
	}
}

// mustSucceed reports whether nothing in the case excuses a job that does not get done.
func (s *scene) mustSucceed() bool {
	return !s.cancel && (s.copies > 1 || s.outage < outages[2] || parties[s.party] == "vod")
}

// race has clients change and read the workload's file and names, and note what they see.
func (s *scene) race() {
	for i := range 3 {
		cl := s.NewClient(i + 1)
		s.clients.add(func() {
			if cl.Prefer(s.Nodes[s.Rand.IntN(len(s.Nodes))]); i > 0 {
				s.Step(i, cl)
			} else {
				s.do(i, cl, history.Read, s.Rand.IntN(len(cells)))
			}
		})
	}
}

// fill gives every cell a new value.
func (s *scene) fill(cl *Client) {
	for i := range cells {
		s.do(administrator, cl, history.Write, i)
	}
}

func (s *scene) checkHistory() {
	s.clients.stop()
	s.ReadAll(administrator, s.NewClient(administrator))
	s.Must(history.Check(s.History, time.Minute))
}

var snapshotSteps = []string{"CreateSnapshot", "TakeSnapshot", "Prime", "FirstMarker", "SecondMarker", "TakeImage", "Release", "RecordSnapshot"}

func TestCrashesInASnapshot(t *testing.T) {
	crashEverywhere(t, Shape{Volumes: 2, Stripes: 2}, snapshotSteps, func(s *scene) {
		g := newGroup(s.clients, 2, s.victim)
		s.probe()
		var err error
		s.during(func() { err = g.snapshot("struck") })
		s.expect(err == nil || !s.mustSucceed(), "%v", err)
		s.Must(g.snapshot("next"))
		s.clients.stop()
		g.check()
		for _, cl := range g.mounts {
			s.expect(s.copies == 1 || cl.LongestWait < failoverBound, "a client waited for %v", cl.LongestWait)
		}
	})
}

func TestCrashesInACancellation(t *testing.T) {
	crashEverywhere(t, Shape{Volumes: 2, Stripes: 2}, []string{"CancelJob"}, func(s *scene) {
		g, asked := newGroup(s.clients, 2, s.victim), false
		s.probe()
		var outcome, refusal error
		answered := s.Outside.NewSignal()
		s.before = func(m Moment) {
			if m.Step == "TakeImage" && m.After && !asked {
				asked = true
				refusal = s.Commit(&vldb.CancelJob{Job: s.DB.Map().Jobs[0].ID})
				answered.Notify()
			}
		}
		s.during(func() { outcome = g.snapshot("cancelled"); answered.Wait() })
		// If the crash delays the cancellation, another attempt may come first.
		s.expect((refusal == nil) != (outcome == nil), "cancelling gave %v, and the job %v", refusal, outcome)
		s.Must(g.snapshot("next"))
		s.clients.stop()
		g.check()
	})
}

func TestCrashesInADeletion(t *testing.T) {
	crashEverywhere(t, Shape{Volumes: 1, Stripes: 3}, []string{"DeleteSnapshots", "AwaitMember", "EndJob"}, func(s *scene) {
		cl := s.NewClient(0)
		var ids []cf.SnapshotID
		for _, name := range []string{"first", "kept", "last"} {
			s.fill(cl)
			ids = append(ids, s.TrySnapshot(cl, name))
		}
		s.race()
		s.during(func() { s.MustDo(&vldb.DeleteSnapshots{Volume: 1, Snapshots: []cf.SnapshotID{ids[0], ids[2]}}) })
		s.expect(slices.Equal(snapshotsOf(s.Volume()), ids[1:2]), "of %v, %v are left", ids, snapshotsOf(s.Volume()))
		_, _, err := cl.In(1, ids[2]).Read(s.file, StripeWidth, 8)
		s.expect(errors.Is(err, cf.ErrStale), "a deleted snapshot gave %v", err)
		s.RereadSnapshots(cl)
		s.checkHistory()
	})
}

// lag keeps the map from one node that is not the victim, in half of the cases, for two seconds.
func (s *scene) lag() {
	if n := s.Nodes[s.Rand.IntN(3)]; n != s.victim && s.Chance(0.5) {
		s.Tell("the map of n%d lags", n.ID)
		n.Lagging = true
		s.World.after(2*time.Second, func() { n.Lagging = false })
	}
}

func TestCrashesInARestore(t *testing.T) {
	crashEverywhere(t, Shape{Volumes: 1, Stripes: 3}, []string{"RestoreVolume", "CommitRestore", "AwaitMember", "EndJob"}, func(s *scene) {
		cl := s.NewClient(0)
		s.fill(cl)
		older := s.TrySnapshot(cl, "older")
		s.fill(cl)
		s.race()
		newer := s.TrySnapshot(cl, "newer")
		s.lag()
		var done bool
		s.during(func() { done = s.TryRestore(older) })
		s.expect(done == (s.Volume().Restored.Era == 1) && (done || !s.mustSucceed()), "done: %t, in %+v", done, s.Volume().Restored)
		s.RereadSnapshots(cl)
		s.hurry()
		s.expect(s.TryRestore(newer), "the restore to the newer snapshot failed")
		s.work()
		s.checkHistory()
	})
}

func TestCrashesInAClone(t *testing.T) {
	crashEverywhere(t, Shape{Volumes: 1, Stripes: 3}, []string{"CloneVolume", "AddClone", "CreateMember", "SetState"}, func(s *scene) {
		cl := s.NewClient(0)
		s.fill(cl)
		s.race()
		origin := s.TrySnapshot(cl, "origin")
		s.lag()
		var clone *Client
		s.during(func() { clone = s.TryClone(cl, origin, "clone") })
		if s.expect(clone != nil || !s.mustSucceed(), "there is no clone: %+v", s.DB.Map().History[1]); clone == nil {
			s.AwaitImages()
			clone = s.TryClone(cl, origin, "clone")
			s.expect(clone != nil, "the second try failed too")
		}
		s.checkHistory()

		// The clone outlives its parent, and has a history of its own.
		s.DeleteVolume(1)
		s.History, s.clients.stopped = nil, false
		s.note(history.Restore, s.views[origin], 0, 0)
		s.clients.add(func() { s.Step(0, clone) })
		s.hurry()
		s.Churn(s.NewClient(50), "churn")
		s.clients.stop()
		s.ReadAll(0, clone)
		s.Must(history.Check(s.History, time.Minute))
	})
}
