package raftlog

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

func TestRecoveryKeepsOnlyWhatRaftStillNeeds(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	d := faulty.New(0, wafl.MinBytes/wafl.BlockSize)
	must(wafl.Format(d, [16]byte{}, 1, 0))
	restart := func(applied map[consensus.GroupID]uint64) (*Store, Groups, int) {
		d = d.Reboot(rand.New(rand.NewPCG(1, 0)))
		agg, records, err := wafl.Open(d, wafl.Options{CacheBytes: wafl.MinCacheBytes, Log: slog.New(slog.DiscardHandler)})
		must(err)
		t.Cleanup(agg.Abandon)
		store, saved, err := Open(agg, records, applied, nil)
		must(err)
		return store, saved, len(records)
	}
	update := func(group consensus.GroupID, term uint64, indexes ...uint64) []consensus.Update {
		u := consensus.Update{Group: group, Vote: &consensus.Vote{Term: term, For: 7}}
		for _, index := range indexes {
			u.Entries = append(u.Entries, &consensus.Entry{Position: consensus.Position{Index: index, Term: term}})
		}
		return []consensus.Update{u}
	}

	store, _, _ := restart(nil)
	// The second leader of group 1 replaces entries 3 and 4. Group 2 is then destroyed.
	must(errors.Join(store.Save(update(1, 1, 1, 2, 3, 4)), store.Save(update(2, 1, 1)), store.Save(update(1, 2, 3))))
	for _, wantRecords := range []int{9, 3} { // from the log, and then carried
		store, saved, records := restart(map[consensus.GroupID]uint64{1: 1})
		var got []consensus.Position
		for _, e := range saved[1].Entries {
			got = append(got, e.Position)
		}
		want := []consensus.Position{{Index: 2, Term: 1}, {Index: 3, Term: 2}}
		if records != wantRecords || len(saved) != 1 || saved[1].Vote != (consensus.Vote{Term: 2, For: 7}) || !slices.Equal(got, want) {
			t.Fatalf("%d records gave the vote %v and the entries %v", records, saved[1].Vote, got)
		}
		must(store.agg.Checkpoint())
	}
}
