package vldb

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
)

const db, logs = cf.VolumeID(1), cf.VolumeID(2)

var first, second = Runner{Node: 1, Run: 1}, Runner{Node: 1, Run: 2}

func of(job JobID) Claim { return Claim{Job: job, Runner: first} }

func snap(name string, volumes ...cf.VolumeID) *CreateSnapshot {
	return &CreateSnapshot{Volumes: volumes, Name: name}
}

func unsnap(now cf.Time, ids ...cf.SnapshotID) *DeleteSnapshots {
	return &DeleteSnapshots{Submission: Submission{Now: now}, Volume: db, Snapshots: ids}
}

// lab has two volumes on n1 of two nodes. Both have snapshot 1, "both", and db has 2, "own". The next job is 5.
func lab(t *testing.T, more ...Command) *Map {
	t.Helper()
	return replay(t, append([]Command{
		&Found{Cluster: "c", ID: [16]byte{1}, Node: "n1"}, &RecordAggregate{Node: 1},
		admit(2, 1), &ConfirmNode{Node: 2}, &RecordAggregate{Node: 2},
		add("db", func(c *AddVolume) {
			c.Exports, c.NameKey, c.HandleKey = []ExportRule{rule("10.0.0.0/8")}, [16]byte{7}, [16]byte{8}
		}),
		add("logs"), &SetState{Volume: db, State: Online}, &SetState{Volume: logs, State: Online},
		snap("both", db, logs), &StartJob{Claim: of(3)}, &RecordSnapshot{Claim: of(3), Attempt: 1, Time: 10, Bytes: []uint64{5 << 20, 6}},
		&CreateSnapshot{Volumes: []cf.VolumeID{db}, Name: "own", Schedule: "hourly"}, &RecordSnapshot{Claim: of(4), Attempt: 2, Bytes: []uint64{0}},
	}, more...)...)
}

var (
	clone   = &CloneVolume{Volume: db, Snapshot: 1, Name: "copy"}
	restore = &RestoreVolume{Volume: db, Snapshot: 1}
	lock    = &LockSnapshot{Volume: db, Snapshot: 1, Until: 100e9}
	move    = &StartMove{Member: cf.MemberOf(db, 0), Move: Move{From: 1, To: 2}}
	record  = &RecordSnapshot{Claim: of(5), Attempt: 3, Bytes: []uint64{0}}
)

func deleting(id cf.VolumeID) *SetState { return &SetState{Volume: id, State: Deleting} }

func TestRulesOfJobs(t *testing.T) {
	type then = []Command
	for _, test := range []struct {
		commands then // the last is refused
		kind     error
		cause    string
	}{
		{then{snap("both", logs)}, ErrConflict, `"logs" already has a snapshot named "both"`},
		{then{snap("own", logs, db)}, ErrConflict, `"db" already has`},
		{then{snap("x", db), snap("x", logs, db)}, ErrConflict, "job 5 is already taking"},
		{then{snap("x", db), &RenameSnapshot{Volume: db, Snapshot: 1, Name: "x"}}, ErrConflict, "job 5 is already taking"},
		{then{&RenameSnapshot{Volume: db, Snapshot: 1, Name: "own"}}, ErrConflict, "already has"},
		{then{&RenameSnapshot{Volume: db, Snapshot: 1, Name: "a/b"}}, ErrInvalid, "cannot name a snapshot"},
		{then{snap("", db)}, ErrInvalid, "needs a name"},
		{then{snap("..", db)}, ErrInvalid, "cannot name a snapshot"},
		{then{&CreateSnapshot{Volumes: []cf.VolumeID{db}, Name: "x", Schedule: "\n"}}, ErrInvalid, "cannot name a schedule"},
		{then{snap("x")}, ErrInvalid, "between 1 and 16 volumes"},
		{then{snap("x", make([]cf.VolumeID, MaxGroup+1)...)}, ErrInvalid, "between 1 and 16 volumes"},
		{then{snap("x", db, db)}, ErrInvalid, "named twice"},
		{then{snap("x", db, 9)}, ErrNotFound, "no longer exists"},
		{then{deleting(logs), snap("x", db, logs)}, ErrConflict, "deleting, not online"},

		{then{snap("x", db), &StartJob{Claim: of(5)}, record}, ErrConflict, "given up attempt 3"},
		{then{snap("x", db), &StartJob{Claim: Claim{Job: 5, Runner: second}}, record}, ErrConflict, "n1 has taken over job 5"},
		{then{snap("x", db), &StartJob{Claim: Claim{Job: 5, Runner: second}}, &EndJob{Claim: of(5), Error: "no"}}, ErrConflict, "taken over"},
		{then{snap("x", db), &CancelJob{Job: 5}, record}, ErrConflict, "ended as cancelled"},
		{then{snap("x", db), deleting(db), record}, ErrConflict, "ended as failed"},
		{then{snap("x", db, logs), record}, ErrInvalid, "covers 2 volumes"},
		{then{snap("x", db), &EndJob{Claim: of(5)}}, ErrConflict, "has not done its work"},
		{then{snap("x", db), snap("y", logs, db), snap("z", logs), &StartJob{Claim: of(7)}}, ErrConflict, "job 7 waits for job 6"},
		{then{restore, record}, ErrInvalid, "is a volume-restore"},
		{then{&CancelJob{Job: 4}}, ErrConflict, "ended as done"},
		{then{&CancelJob{Job: 5}}, ErrNotFound, "no job 5"},

		{then{unsnap(0)}, ErrInvalid, "between 1 and 256"},
		{then{unsnap(0, 1, 9)}, ErrNotFound, "snapshot 9"},
		{then{unsnap(0, 1), &CancelJob{Job: 5}}, ErrConflict, "has taken effect"},
		{then{lock, unsnap(100e9-1, 2, 1)}, ErrConflict, "locked until 1970-01-01T00:01:40Z"},
		{then{lock, deleting(db)}, ErrConflict, `its snapshot "both" is locked`},
		{then{lock, &RenameSnapshot{Volume: db, Snapshot: 1, Name: "x"}, unsnap(0, 1)}, ErrConflict, "locked"},
		{then{lock, &LockSnapshot{Volume: db, Snapshot: 1, Until: 99e9}}, ErrConflict, "only be extended"},
		{then{&LockSnapshot{Volume: db, Snapshot: 1, Until: 5, Now: 5}}, ErrInvalid, "in the future"},
		{then{&CreateSnapshot{Volumes: []cf.VolumeID{db}, Name: "x", LockedUntil: 9}, record, unsnap(8, 3)}, ErrConflict, "locked"},
		{then{clone, unsnap(0, 1)}, ErrConflict, "job 5 (volume-clone) needs"},
		{then{restore, &CommitRestore{of(5)}, unsnap(0, 1)}, ErrConflict, "job 5 (volume-restore) needs"},

		{then{restore, restore}, ErrConflict, "job 5 is restoring"},
		{then{restore, snap("x", logs, db)}, ErrConflict, "job 5 is restoring"},
		{then{restore, &EndJob{Claim: of(5)}}, ErrConflict, "has not done its work"},
		{then{restore, &CommitRestore{of(5)}, &CancelJob{Job: 5}}, ErrConflict, "has taken effect"},
		{then{restore, &CommitRestore{of(5)}, &EndJob{Claim: of(5), Error: "no"}}, ErrConflict, "cannot fail"},
		{then{restore, &CancelJob{Job: 5}, &CommitRestore{of(5)}}, ErrConflict, "cancelled"},
		{then{snap("x", db), restore, &CommitRestore{of(6)}}, ErrConflict, "has not started"},
		{then{&RestoreVolume{Volume: logs, Snapshot: 2}}, ErrNotFound, "snapshot 2"},

		{then{clone, clone}, ErrConflict, `job 5 is making a clone named "copy"`},
		{then{clone, add("copy")}, ErrConflict, "job 5 is making a clone"},
		{then{clone, &RenameVolume{Volume: logs, Name: "copy"}}, ErrConflict, "job 5 is making a clone"},
		{then{&CloneVolume{Volume: db, Snapshot: 1, Name: "logs"}}, ErrConflict, "exists"},
		{then{&CloneVolume{Volume: db, Snapshot: 1, Name: "x", Size: 4 << 20}}, ErrConflict, "cannot hold the 5 MiB"},
		{then{move, clone}, ErrConflict, "moves to n2"},
		{then{clone, move, &AddClone{Claim: of(5)}}, ErrConflict, "moves to n2"},
		{then{&RemoveNode{Node: 1}, clone}, ErrConflict, "its copies leave n1"},
		{then{clone, &AddClone{Claim: of(5)}, move}, ErrConflict, "a clone is being made"},
		{then{clone, &AddClone{Claim: of(5)}, deleting(db), &SetState{Volume: 3, State: Online}}, ErrConflict, "from deleting to online"},
	} {
		last := len(test.commands) - 1
		next, err := after(t, lab(t, test.commands[:last]...), test.commands[last])
		if next != nil || !errors.Is(err, test.kind) || !strings.Contains(err.Error(), test.cause) {
			t.Errorf("%T: got %v, want a refusal that says %q", test.commands[last], err, test.cause)
		}
	}
}

// summary tells of the jobs after those of lab, and of the volumes.
func summary(m *Map) string {
	var parts []string
	for id := JobID(5); id <= m.Cluster.LastJob; id++ {
		j := m.Job(id)
		parts = append(parts, strings.TrimSpace(fmt.Sprint(j.Kind, " ", j.State, " ", j.Error)))
	}
	for _, v := range m.Volumes {
		var kept []cf.SnapshotID
		for id := range m.Cluster.LastSnapshot {
			if m.KeepsImage(v, id+1) {
				kept = append(kept, id+1)
			}
		}
		parts = append(parts, fmt.Sprint(v.Name, " ", v.State, " ", kept))
	}
	return strings.Join(parts, "; ")
}

func TestWhatJobsLeave(t *testing.T) {
	const same = "db online [1 2]; logs online [1]"
	again := &CreateSnapshot{Submission: Submission{Token: Token{1}}, Volumes: []cf.VolumeID{db}, Name: "x"}
	adding := &AddClone{Claim: of(5)}
	for _, test := range []struct {
		commands []Command
		want     string
	}{
		{[]Command{snap("x", db), &StartJob{Claim: of(5)}},
			"snapshot-create running; db online [1 2 4]; logs online [1]"},
		{[]Command{again, again, record, again},
			"snapshot-create done; db online [1 2 3]; logs online [1]"},
		{[]Command{snap("x", db, logs), &CancelJob{Job: 5}, &CancelJob{Job: 5}},
			"snapshot-create cancelled; " + same},
		{[]Command{snap("x", db), &EndJob{Claim: of(5), Error: "full"}},
			"snapshot-create failed full; " + same},
		{[]Command{snap("x", db, logs), deleting(logs), deleting(logs), &DropVolume{Volume: logs}},
			`snapshot-create failed volume "logs" was deleted; volume-delete done; db online [1 2]`},
		{[]Command{lock, unsnap(100e9, 2, 1, 2), snap("both", db)},
			"snapshot-delete running; snapshot-create running; db online [3]; logs online [1]"},
		{[]Command{unsnap(0, 1), deleting(db)},
			"snapshot-delete done; volume-delete running; db deleting [2]; logs online [1]"},
		{[]Command{restore, &DeleteSnapshots{Volume: logs, Snapshots: []cf.SnapshotID{1}}},
			"volume-restore running; snapshot-delete running; db online [1 2]; logs online []"},
		{[]Command{clone, adding, adding, &SetState{Volume: 3, State: Online}, unsnap(0, 1), move},
			"volume-clone done; snapshot-delete running; db online [2]; logs online [1]; copy online []"},
		{[]Command{clone, adding, &CancelJob{Job: 5}},
			"volume-clone cancelled; volume-delete queued; " + same + "; copy deleting []"},
		{[]Command{clone, adding, deleting(3)},
			`volume-clone failed volume "copy" was deleted; volume-delete running; ` + same + "; copy deleting []"},
		{[]Command{add("x"), &SetState{Volume: 3, State: Deleting, Reason: "full"}, &DropVolume{Volume: 3}},
			"volume-create failed full; volume-delete done; " + same},
		{[]Command{&RemoveNode{Node: 2}, &RemoveNode{Node: 2}, &ReplaceNode{Node: 2}, &DropNode{Node: 2}},
			"node-drain done; " + same},
		{[]Command{clone, adding, deleting(db), &DropVolume{Volume: db}},
			`volume-clone failed volume "db" was deleted; volume-delete done; volume-delete queued; logs online [1]; copy deleting []`},
	} {
		if got := summary(lab(t, test.commands...)); got != test.want {
			t.Errorf("got  %s\nwant %s", got, test.want)
		}
	}
}

func TestRecordsOfSnapshotsClonesAndRestores(t *testing.T) {
	m := lab(t, clone, &AddClone{Claim: of(5), HandleKey: [16]byte{9}}, &SetState{Volume: 3, State: Online},
		restore, &CommitRestore{of(6)}, &CommitRestore{of(6)}, &RenameSnapshot{Volume: db, Snapshot: 2, Name: "mine"},
		&RemoveNode{Node: 1}, move, &EndMove{Member: move.Member, Move: move.Move})
	parent, child := lab(t).Volume(db), m.Volume(3)
	want := &Volume{
		ID: 3, Name: "copy", State: Online, Size: parent.Size, Members: []Member{{ID: cf.MemberOf(3, 0), Copies: []cf.NodeID{1}}},
		Rules: parent.Rules, Allotments: parent.Allotments, Exports: parent.Exports, Origin: &Origin{db, 1}, HandleKey: [16]byte{9}, NameKey: [16]byte{7},
		Commanded: []Setting{sizeSetting, exportsSetting},
	}
	if !reflect.DeepEqual(child, want) {
		t.Errorf("got %+v, want %+v", child, want)
	}
	v := m.Volume(db)
	if *v.Snapshots[0] != (Snapshot{ID: 1, Name: "both", Time: 10, Bytes: 5 << 20}) || *v.Snapshots[1] != (Snapshot{ID: 2, Name: "mine"}) || v.Restored != (Restore{Era: 1, Snapshot: 1, Underway: true}) {
		t.Errorf("got %+v and %+v, restored to %+v", v.Snapshots[0], v.Snapshots[1], v.Restored)
	}
	if ended := accept(t, m, &EndJob{Claim: of(6)}).Volume(db).Restored; v.Restored.AllHave(1) || !v.Restored.AllHave(0) || !ended.AllHave(1) || ended.AllHave(2) {
		t.Errorf("the restore went from %+v to %+v", v.Restored, ended)
	}
	if step := m.Job(7).Step; step != "copies left to move: 2" {
		t.Errorf("the drain says %q", step)
	}
}

func accept(t *testing.T, m *Map, c Command) *Map {
	t.Helper()
	next, err := m.After(c)
	if err != nil {
		t.Fatalf("%T: %v", c, err)
	}
	return next
}

func refuse(t *testing.T, m *Map, c Command, cause string) {
	t.Helper()
	if _, err := m.After(c); !errors.Is(err, ErrConflict) || !strings.Contains(err.Error(), cause) {
		t.Errorf("%T: got %v, want a refusal that says %q", c, err, cause)
	}
}

func TestNamesAreFoundAfterAnyChanges(t *testing.T) {
	rng, m := rand.New(rand.NewPCG(1, 1)), lab(t)
	for range 2000 {
		was, name := m.Volume(db), fmt.Sprint("s", rng.IntN(40))
		switch s := was.SnapshotNamed(name); {
		case s != nil:
			m = accept(t, m, unsnap(0, s.ID, was.Snapshots[rng.IntN(len(was.Snapshots))].ID))
			m = accept(t, m, &EndJob{Claim: of(m.Cluster.LastJob)})
		case len(was.Snapshots) > 0 && rng.IntN(3) == 0:
			m = accept(t, m, &RenameSnapshot{Volume: db, Snapshot: was.Snapshots[rng.IntN(len(was.Snapshots))].ID, Name: name})
		default:
			m = accept(t, m, snap(name, db))
			m = accept(t, m, &RecordSnapshot{Claim: of(m.Cluster.LastJob), Attempt: m.Cluster.LastSnapshot, Bytes: []uint64{0}})
		}
		v := m.Volume(db)
		if !slices.Equal(slices.SortedFunc(slices.Values(slices.Concat(v.byName.buckets[:]...)), compareIDs), v.Snapshots) || !slices.IsSortedFunc(v.Snapshots, compareIDs) ||
			(v.SnapshotNamed(name) == nil) == (was.SnapshotNamed(name) == nil) || v.SnapshotsChanged <= was.SnapshotsChanged {
			t.Fatalf("after a change of %s: %+v", name, v)
		}
	}
	if _, err := m.FindJob(5); len(m.History) != MaxHistory || m.LastRank() != uint64(m.Cluster.LastJob) || !strings.Contains(fmt.Sprint(err), "only the last 1024") {
		t.Errorf("%d of %d jobs are remembered, and of an old one: %v", len(m.History), m.LastRank(), err)
	}
}

func TestQueuesAreBoundedApart(t *testing.T) {
	m := lab(t)
	for i := range MaxQueue {
		m = accept(t, m, snap(fmt.Sprint(i), db))
	}
	refuse(t, m, snap("more", logs), "512 jobs like this one")
	m = accept(t, accept(t, m, unsnap(0, 1)), add("v"))
	m = accept(t, m, &EndJob{Claim: of(5), Error: strings.Repeat("é", MaxJobText)})
	if text := m.Job(5).Error; text != strings.Repeat("é", (MaxJobText-3)/2)+"..." {
		t.Errorf("a long error became %q", text)
	}
}

func TestSnapshotsAreBounded(t *testing.T) {
	m, many := lab(t), make([]*Snapshot, MaxSnapshots-1)
	for i := range many {
		many[i] = &Snapshot{ID: cf.SnapshotID(i + 1), Name: fmt.Sprint(i)}
	}
	m.Volume(db).SetSnapshots(many)
	m = accept(t, m, snap("last", db))
	refuse(t, m, snap("more", logs, db), "has 16384 snapshots")
	for range MaxClusterSnapshots/MaxSnapshots - 1 {
		m.Volumes = append(m.Volumes, &Volume{ID: 100, Snapshots: many})
	}
	for i := range MaxClusterSnapshots/MaxSnapshots - 2 {
		m = accept(t, m, snap(fmt.Sprint(i), logs))
	}
	refuse(t, m, snap("more", logs), "more than 262144")
	m = lab(t)
	m.Cluster.LastSnapshot = cf.MaxSnapshotID
	refuse(t, m, snap("more", db), "used up its snapshot ids")
}
