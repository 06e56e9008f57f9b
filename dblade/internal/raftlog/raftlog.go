// Package raftlog keeps the Raft logs of an aggregate's members in its one log.
//
// An entry is a record that stays live until it is applied, and a group's vote
// is one that stays live until the next. So whatever Raft still needs is carried
// over each consistency point, and a member that is stuck holds nobody up.
package raftlog

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/wire"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The kinds of record.
const (
	kindEntry  = 1
	kindVote   = 2 // keeps its term in Term and its candidate in Index
	kindPeers  = 3 // an entry that changes the group's peers
	kindCommit = 4 // only its Index counts, and only until the next consistency point
)

// deleteCost is about what a delete takes while a snapshot holds all that it changes.
const deleteCost = 4 * wafl.BlockSize

// Commands tells a Store what it must know of the members' commands.
type Commands interface {
	// OffsetOf returns where in its file the data of a command belongs.
	OffsetOf(command []byte) (uint64, error)
	// Releases reports whether a command's purpose is wafl.Releases.
	Releases(command []byte) bool
}

// Store implements consensus.BulkStore. A proposer may stage an entry's data
// itself, and give the *wafl.Staged as Stored.
type Store struct {
	// Entries counts those that were saved, and EntryBytes their commands and data.
	Entries, EntryBytes atomic.Uint64

	agg      *wafl.Aggregate
	commands Commands
	// What the last Measure found, less what was admitted since.
	room, deletes atomic.Int64
	spent         atomic.Bool // it found room for no delete

	mu    sync.Mutex
	votes map[consensus.GroupID]*wafl.Record
	batch []*wafl.Record
}

// Groups is what the groups left in the log, without Applied and Peers.
type Groups map[consensus.GroupID]consensus.Saved

// Open sorts the records that wafl.Open returned by group. applied holds, for
// each group that still exists, the last index in its volume.
func Open(agg *wafl.Aggregate, records []*wafl.Record, applied map[consensus.GroupID]uint64, commands Commands) (*Store, Groups, error) {
	s := &Store{agg: agg, commands: commands, votes: map[consensus.GroupID]*wafl.Record{}}
	groups := Groups{}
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
		case kindCommit:
			saved.Commit = r.Index
			agg.Retire(r)
		case kindEntry, kindPeers:
			if err := s.recover(&saved, r, last); err != nil {
				return nil, nil, err
			}
		default:
			return nil, nil, fmt.Errorf("the log has a record of unknown kind %d", r.Kind)
		}
		groups[group] = saved
	}
	s.Measure()
	return s, groups, nil
}

func (s *Store) recover(saved *consensus.Saved, r *wafl.Record, applied uint64) error {
	for n := len(saved.Entries); n > 0 && saved.Entries[n-1].Index >= r.Index; n-- {
		s.agg.Retire(RecordOf(saved.Entries[n-1]))
		saved.Entries = saved.Entries[:n-1]
	}
	if r.Index <= applied {
		s.agg.Retire(r)
		return nil
	}
	e := &consensus.Entry{Position: consensus.Position(r.Position), Stored: r, Unloaded: r.Data != nil}
	if saved.Entries = append(saved.Entries, e); r.Kind == kindEntry {
		e.Command = r.Body
		return nil
	}
	c := wire.Reader(r.Body)
	e.Peers = new(consensus.Peers)
	e.Peers.Code(&c)
	return c.Finish()
}

// RecordOf returns the record of a saved entry, which its machine must apply.
func RecordOf(e *consensus.Entry) *wafl.Record { return e.Stored.(*wafl.Record) }

// Save implements consensus.Store.
func (s *Store) Save(updates []consensus.Update) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.batch = s.batch[:0]
	for i := range updates {
		u := &updates[i]
		if u.Refusal = s.stage(u.Entries); u.Refusal == nil {
			s.add(u)
		}
	}
	if err := s.agg.Append(s.batch); err != nil {
		return err
	}
	for _, r := range s.batch {
		switch r.Kind {
		case kindVote:
			s.replaceVote(r)
		case kindCommit:
			s.agg.Retire(r)
		}
	}
	return nil
}

// stage stages the data of all entries, or leaves none staged.
func (s *Store) stage(entries []*consensus.Entry) (err error) {
	for _, e := range entries {
		if e.Data == nil || e.Stored != nil {
			continue
		}
		var offset uint64
		var staged *wafl.Staged
		if offset, err = s.commands.OffsetOf(e.Command); err == nil {
			staged, err = s.agg.Stage(offset, e.Data.Data)
		}
		if err != nil {
			break
		}
		e.Stored = staged
	}
	for i := 0; err != nil && i < len(entries); i++ {
		if staged, ok := entries[i].Stored.(*wafl.Staged); ok {
			s.agg.Unstage(staged)
		}
	}
	return err
}

func (s *Store) add(u *consensus.Update) {
	stream := uint64(u.Group)
	if u.Vote != nil {
		s.batch = append(s.batch, &wafl.Record{Stream: stream, Kind: kindVote, Position: wafl.Position{Index: u.Vote.For, Term: u.Vote.Term}})
	}
	records, bytes := make([]wafl.Record, len(u.Entries)), 0
	for i, e := range u.Entries {
		r := &records[i]
		r.Stream, r.Kind, r.Position, r.Body = stream, kindEntry, wafl.Position(e.Position), e.Command
		if e.Peers != nil {
			c := wire.Writer(nil)
			e.Peers.Code(&c)
			r.Kind, r.Body = kindPeers, c.Written()
		}
		r.Data, _ = e.Stored.(*wafl.Staged)
		e.Stored = r
		s.batch = append(s.batch, r)
		if bytes += len(r.Body); e.Data != nil {
			bytes += len(e.Data.Data)
		}
	}
	s.Entries.Add(uint64(len(u.Entries)))
	s.EntryBytes.Add(uint64(bytes))
	if u.Commit != 0 {
		s.batch = append(s.batch, &wafl.Record{Stream: stream, Kind: kindCommit, Position: wafl.Position{Index: u.Commit}})
	}
}

// Admit implements consensus.BulkStore. It goes further into the reserve than a leader
// does, since what a leader has logged cannot be refused to a client any more.
func (s *Store) Admit(entries []*consensus.Entry) bool {
	bytes, purpose := len(entries)*wafl.BlockSize/2, wafl.Releases
	for _, e := range entries {
		if bytes += len(e.Command) &^ (wafl.BlockSize - 1); e.Data != nil { // a long command holds an extended attribute
			bytes, purpose = bytes+len(e.Data.Data), wafl.Tidies // the rest is for deletes
		} else {
			s.deletes.Add(-1)
		}
	}
	s.room.Add(-int64(bytes))
	if s.agg.Accept(bytes, purpose) == nil {
		return true
	}
	releases := slices.ContainsFunc(entries, func(e *consensus.Entry) bool { return s.commands.Releases(e.Command) })
	return releases && s.agg.Accept(bytes, wafl.Rescues) == nil
}

// Activity implements consensus.BulkStore.
func (s *Store) Activity() (begun, ended uint64) { return s.agg.Activity() }

// Load implements consensus.BulkStore.
func (s *Store) Load(e *consensus.Entry) (*bulk.Buffer, error) {
	staged := RecordOf(e).Data
	buf := bulk.Get(staged.Len())
	if err := s.agg.ReadStaged(staged, buf.Data); err != nil {
		buf.Release()
		return nil, err
	}
	return buf, nil
}

// Discard implements consensus.BulkStore.
func (s *Store) Discard(entries []*consensus.Entry) {
	for _, e := range entries {
		s.agg.Retire(RecordOf(e))
	}
}

// Room implements consensus.BulkStore.
func (s *Store) Room() uint64 { return uint64(max(s.room.Load(), 0)) }

// Deletes implements consensus.BulkStore. Only a Measure makes it zero.
func (s *Store) Deletes() uint64 {
	if s.spent.Load() {
		return 0
	}
	return uint64(max(s.deletes.Load(), 1))
}

// Measure brings Room and Deletes up to date, and returns the first.
func (s *Store) Measure() uint64 {
	stats := s.agg.Stats()
	s.room.Store(int64(stats.Free))
	s.deletes.Store(int64(stats.ForDeletes / deleteCost))
	s.spent.Store(stats.ForDeletes < deleteCost)
	return stats.Free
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
