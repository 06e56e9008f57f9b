package consensus

import (
	"fmt"
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
)

// tail is the part of a group's log that is saved and not yet applied. It is
// the raft.Storage of the group.
type tail struct {
	voters  []uint64
	vote    Vote
	applied Position
	slots   []slot
}

type slot struct {
	raft   *raftpb.Entry
	entry  *Entry
	waiter *proposal
}

func (s *slot) finish(err error) {
	if s.waiter != nil {
		s.waiter.err = err
		s.waiter.wake <- finished
		s.waiter = nil
	}
}

func (t *tail) restore(self uint64, config Config) error {
	t.voters, t.vote, t.applied = []uint64{self}, config.Vote, config.Applied
	if t.vote.Term < t.applied.Term { // a group that starts from another's image
		t.vote = Vote{Term: t.applied.Term}
	}
	for i, e := range config.Entries {
		if want := t.applied.Index + 1 + uint64(i); e.Index != want {
			return fmt.Errorf("the log has entry %d where entry %d belongs", e.Index, want)
		}
		t.slots = append(t.slots, slot{raft: &raftpb.Entry{Term: &e.Term, Index: &e.Index, Data: e.Command}, entry: e})
	}
	return nil
}

// drop forgets the first n entries, which are applied.
func (t *tail) drop(n int) {
	if n == 0 {
		return
	}
	t.applied = t.slots[n-1].entry.Position
	t.slots = slices.Delete(t.slots, 0, n)
	if len(t.slots) == 0 && cap(t.slots) > 2*maxRound {
		t.slots = nil // the room that a replay needed
	}
}

func (t *tail) InitialState() (*raftpb.HardState, *raftpb.ConfState, error) {
	state := &raftpb.HardState{Term: new(t.vote.Term), Vote: new(t.vote.For), Commit: new(t.applied.Index)}
	return state, raftpb.EnsureConfState(&raftpb.ConfState{Voters: t.voters}), nil
}

func (t *tail) Entries(lo, hi, maxSize uint64) ([]*raftpb.Entry, error) {
	if lo <= t.applied.Index {
		return nil, raft.ErrCompacted
	}
	if hi > t.last()+1 {
		return nil, raft.ErrUnavailable
	}
	entries := make([]*raftpb.Entry, 0, hi-lo)
	var size uint64
	for _, s := range t.slots[lo-t.applied.Index-1 : hi-t.applied.Index-1] {
		if size += uint64(len(s.raft.Data)); size > maxSize && len(entries) > 0 {
			break
		}
		entries = append(entries, s.raft)
	}
	return entries, nil
}

func (t *tail) Term(index uint64) (uint64, error) {
	switch {
	case index < t.applied.Index:
		return 0, raft.ErrCompacted
	case index == t.applied.Index:
		return t.applied.Term, nil
	case index > t.last():
		return 0, raft.ErrUnavailable
	}
	return t.slots[index-t.applied.Index-1].raft.GetTerm(), nil
}

func (t *tail) last() uint64 { return t.applied.Index + uint64(len(t.slots)) }

func (t *tail) LastIndex() (uint64, error)  { return t.last(), nil }
func (t *tail) FirstIndex() (uint64, error) { return t.applied.Index + 1, nil }

// Snapshot is asked for only on behalf of a follower that is behind.
func (t *tail) Snapshot() (*raftpb.Snapshot, error) {
	return nil, raft.ErrSnapshotTemporarilyUnavailable
}
