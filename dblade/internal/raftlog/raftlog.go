// Package raftlog keeps the Raft logs of an aggregate's members in its one log.
//
// An entry is a record that stays live until it is applied, and a group's vote
// is one that stays live until the next. So whatever Raft still needs is carried
// over each consistency point, and a member that is stuck holds nobody up.
package raftlog

import (
	"fmt"
	"sync"

	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The kinds of record. A vote keeps its term in Term and its candidate in Index.
const (
	kindEntry = 1
	kindVote  = 2
)

// Store implements consensus.Store. Payloads must be *wafl.Staged.
type Store struct {
	agg *wafl.Aggregate

	mu    sync.Mutex
	votes map[consensus.GroupID]*wafl.Record
	batch []*wafl.Record
}

// Saved is what a group left in the log.
type Saved struct {
	Vote    consensus.Vote
	Entries []*consensus.Entry
}

// Open sorts the records that wafl.Open returned by group. applied holds, for
// each group that still exists, the last index in its volume.
func Open(agg *wafl.Aggregate, records []*wafl.Record, applied map[consensus.GroupID]uint64) (*Store, map[consensus.GroupID]Saved, error) {
	s := &Store{agg: agg, votes: map[consensus.GroupID]*wafl.Record{}}
	groups := map[consensus.GroupID]Saved{}
	for _, r := range records {
		group := consensus.GroupID(r.Stream)
		last, exists := applied[group]
		if !exists {
			agg.Retire(r)
			continue
		}
		saved := groups[group]
		switch r.Kind {
		case kindVote:
			saved.Vote = consensus.Vote{Term: r.Term, For: r.Index}
			s.replaceVote(r)
		case kindEntry:
			saved.add(agg, r, last)
		default:
			return nil, nil, fmt.Errorf("the log has a record of unknown kind %d", r.Kind)
		}
		groups[group] = saved
	}
	return s, groups, nil
}

func (s *Saved) add(agg *wafl.Aggregate, r *wafl.Record, applied uint64) {
	for n := len(s.Entries); n > 0 && s.Entries[n-1].Index >= r.Index; n-- {
		agg.Retire(RecordOf(s.Entries[n-1]))
		s.Entries = s.Entries[:n-1]
	}
	if r.Index <= applied {
		agg.Retire(r)
		return
	}
	e := &consensus.Entry{Position: consensus.Position(r.Position), Command: r.Body, Stored: r}
	if r.Data != nil {
		e.Payload = r.Data
	}
	s.Entries = append(s.Entries, e)
}

// RecordOf returns the record of a saved entry, which its machine must apply.
func RecordOf(e *consensus.Entry) *wafl.Record { return e.Stored.(*wafl.Record) }

// Save implements consensus.Store.
func (s *Store) Save(updates []consensus.Update) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.batch = s.batch[:0]
	for _, u := range updates {
		if u.Vote != nil {
			vote := wafl.Position{Index: u.Vote.For, Term: u.Vote.Term}
			s.batch = append(s.batch, &wafl.Record{Stream: uint64(u.Group), Kind: kindVote, Position: vote})
		}
		records := make([]wafl.Record, len(u.Entries))
		for i, e := range u.Entries {
			r := &records[i]
			r.Stream, r.Kind, r.Position, r.Body = uint64(u.Group), kindEntry, wafl.Position(e.Position), e.Command
			r.Data, _ = e.Payload.(*wafl.Staged)
			e.Stored = r
			s.batch = append(s.batch, r)
		}
	}
	if err := s.agg.Append(s.batch); err != nil {
		return err
	}
	for _, r := range s.batch {
		if r.Kind == kindVote {
			s.replaceVote(r)
		}
	}
	return nil
}

func (s *Store) replaceVote(r *wafl.Record) {
	if old := s.votes[consensus.GroupID(r.Stream)]; old != nil {
		s.agg.Retire(old)
	}
	s.votes[consensus.GroupID(r.Stream)] = r
}

// Forget drops the records of a stopped group whose volume is destroyed.
func (s *Store) Forget(group consensus.GroupID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.votes, group)
	s.agg.RetireStream(uint64(group))
}
