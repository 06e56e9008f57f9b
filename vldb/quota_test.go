package vldb

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

func user(id uint32) cf.QuotaKey { return cf.QuotaKey{Kind: cf.UserQuota, ID: id} }

// withQuotas returns a map after some commands on volume 1, which is online. Job 1 has made it.
func withQuotas(t *testing.T, commands ...Command) *Map {
	t.Helper()
	return replay(t, slices.Concat(history[:5], []Command{&SetState{Volume: 1, State: Online}}, commands)...)
}

func TestADefaultHoldsForIdsWithoutARuleButRoot(t *testing.T) {
	own, fallback := cf.QuotaLimits{HardFiles: 5}, cf.QuotaLimits{HardFiles: 9}
	q := &withQuotas(t, &SetQuota{Volume: 1, Key: user(9), Limits: own}, &SetQuota{Volume: 1, Key: user(3)},
		&SetDefaultQuota{Volume: 1, Kind: cf.UserQuota, Limits: fallback}).Volume(1).Quotas
	for key, want := range map[cf.QuotaKey]cf.QuotaLimits{user(9): own, user(3): {}, user(4): fallback, user(0): {}, {Kind: cf.GroupQuota, ID: 9}: {}, TreeKey(9): {}} {
		if got := q.Limits(key); got != want {
			t.Errorf("%s has %+v, want %+v", key, got, want)
		}
	}
	if n := testing.AllocsPerRun(10, func() { q.Limits(user(4)) }); n != 0 || !q.Any() || withQuotas(t).Volume(1).Quotas.Any() {
		t.Errorf("a lookup allocates %v times, or Any is wrong", n)
	}
}

func TestBadQuotasAreRefused(t *testing.T) {
	m := withQuotas(t, &SetTreeQuota{Volume: 1, Path: []byte("a/b/"), Top: cf.FileID{Inode: 5}})
	for _, test := range []struct {
		command Command
		kind    error
		cause   string
	}{
		{&SetQuota{Volume: 1, Key: TreeKey(1)}, ErrInvalid, "users and groups"},
		{&SetQuota{Volume: 1, Key: user(MaxID + 1)}, ErrInvalid, "ids end at"},
		{&SetQuota{Volume: 1, Key: user(1), Limits: cf.QuotaLimits{HardBytes: 10}}, ErrInvalid, "between 4 KiB"},
		{&SetQuota{Volume: 1, Key: user(1), Limits: cf.QuotaLimits{SoftFiles: 2, HardFiles: 1}}, ErrInvalid, "above the hard limit"},
		{&SetQuota{Author: Author{FromFile: true}, Volume: 1, Key: user(1)}, ErrConflict, "a command has set this"},
		{&SetGrace{Volume: 1, Grace: time.Millisecond}, ErrInvalid, "between a second"},
		{&RemoveQuota{Volume: 1, Key: user(1)}, ErrNotFound, "no such quota"},
		{&SetTreeQuota{Volume: 1, Path: []byte("//a//b")}, ErrConflict, "has become a quota tree"},
		{&SetTreeQuota{Volume: 1, Path: []byte("c"), Top: cf.FileID{Inode: 5}}, ErrConflict, "has become a quota tree"},
		{&SetTreeQuota{Volume: 1, Path: []byte("a/../c")}, ErrInvalid, `".."`},
		{&SetTreeQuota{Volume: 1, Tree: 7, Path: []byte("c")}, ErrNotFound, "removed meanwhile"},
		{&CancelJob{Job: 2}, ErrConflict, "cannot be cancelled"},
	} {
		if _, err := after(t, m, test.command); !errors.Is(err, test.kind) || !strings.Contains(err.Error(), test.cause) {
			t.Errorf("%+v: got %v, want a refusal that says %q", test.command, err, test.cause)
		}
	}
}

func TestOnlyASnapshotFromBeforeItsMarksHasATreeMarkedAgain(t *testing.T) {
	snapshot := func(job JobID, id cf.SnapshotID, name string) []Command {
		return []Command{
			&CreateSnapshot{Volumes: []cf.VolumeID{1}, Name: name}, &StartJob{Claim: Claim{Job: job}},
			&RecordSnapshot{Claim: Claim{Job: job}, Attempt: id, Bytes: []uint64{0}},
		}
	}
	story := slices.Concat(snapshot(2, 1, "before"), []Command{
		&SetTreeQuota{Volume: 1, Path: []byte("d")}, &StartJob{Claim: Claim{Job: 3}}, &RecordWalk{Claim: Claim{Job: 3}, Walk: TreeWalk{Kind: MarkTree, Tree: 1}},
	}, snapshot(4, 2, "after"))
	claim := Claim{Job: 5}
	for id, again := range map[cf.SnapshotID]bool{1: true, 2: false} {
		restored := withQuotas(t, append(slices.Clip(story), &RestoreVolume{Volume: 1, Snapshot: id}, &StartJob{Claim: claim}, &CommitRestore{claim})...)
		cloned := withQuotas(t, append(slices.Clip(story), &CloneVolume{Volume: 1, Snapshot: id, Name: "c"}, &StartJob{Claim: claim}, &AddClone{Claim: claim},
			&SetState{Volume: 2, State: Online})...)
		if (restored.TreeJob(1) != nil) != again || (cloned.TreeJob(2) != nil) != again || cloned.TreeJob(1) != nil || !cloned.Volume(2).Quotas.HasTree(1) {
			t.Errorf("snapshot %d: the restore has job %+v, and the clone %+v", id, restored.TreeJob(1), cloned.TreeJob(2))
		}
		if again && restored.Volume(1).Wants(&TreeWalk{Kind: MarkTree, Tree: 1}) {
			t.Error("a walk from before the restore may go on")
		}
	}
}
