package consensus

import (
	"fmt"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

// entryOverhead is about the memory of an entry with no contents.
const entryOverhead = 400

// tail is the part of a group's log that is in memory: all that is not applied,
// and what other copies may still need. It is the raft.Storage of the group.
type tail struct {
	vote    Vote
	peers   Peers
	floor   Position // of the entry before the first slot
	applied Position
	commit  uint64
	slots   []slot
	// unsendable is the last applied entry whose data was never in memory.
	unsendable uint64
	total      int // bytes of all slots there have been
}

type slot struct {
	raft   *raftpb.Entry
	entry  *Entry
	waiter *proposal
	bytes  int
	before int // tail.total when it was added
}

func (s *slot) finish(err error) {
	if s.waiter != nil {
		s.waiter.finish(err)
		s.waiter = nil
	}
}

var weights [(bulk.MaxSize + cf.MaxHead) >> 10]byte

// weigh returns what stands for an entry's contents inside Raft, which copies
// them: a byte for each KiB, so that its flow control still works.
func weigh(e *Entry) []byte {
	size := len(e.Command)
	if e.Data != nil {
		size += len(e.Data.Data)
	} else if e.Unloaded {
		size += bulk.MaxSize
	}
	return weights[:min(size>>10+1, len(weights))]
}

func raftEntry(e *Entry) *raftpb.Entry {
	return &raftpb.Entry{Term: &e.Term, Index: &e.Index, Data: weigh(e)}
}

func (t *tail) restore(saved Saved) error {
	t.vote, t.peers, t.floor, t.applied = saved.Vote, saved.Peers, saved.Applied, saved.Applied
	if t.vote.Term < t.applied.Term { // a copy that starts from another's state
		t.vote = Vote{Term: t.applied.Term}
	}
	t.commit = max(saved.Commit, t.applied.Index)
	var lastChange uint64
	for _, e := range saved.Entries {
		if want := t.last() + 1; e.Index != want {
			return fmt.Errorf("the log has entry %d where entry %d belongs", e.Index, want)
		}
		t.append([]slot{{raft: raftEntry(e), entry: e}})
		// A leader changes the peers only after it has applied the last change. A copy
		// that forgot this could campaign among peers that are two changes old.
		if e.Peers != nil {
			t.commit, lastChange = max(t.commit, lastChange), e.Index
		}
	}
	t.commit = min(t.commit, t.last())
	return nil
}

func (t *tail) saved() Saved {
	s := Saved{Vote: t.vote, Applied: t.applied, Peers: t.peers, Commit: t.commit}
	for i := t.applied.Index + 1; i <= t.last(); i++ {
		s.Entries = append(s.Entries, t.slot(i).entry)
	}
	return s
}

// unload lets go of all bulk data.
func (t *tail) unload() {
	for _, s := range t.slots {
		if e := s.entry; e.Data != nil {
			e.Data.Release()
			e.Data, e.Unloaded = nil, true
		}
	}
}

// append adds consecutive slots, and returns the entries that they replace.
func (t *tail) append(slots []slot) (replaced []*Entry) {
	if len(slots) > 0 && slots[0].entry.Index <= t.last() {
		kept := slots[0].entry.Index - t.floor.Index - 1
		t.total = t.slots[kept].before
		for _, s := range t.slots[kept:] {
			s.finish(cf.ErrUnavailable)
			s.entry.Data.Release()
			replaced = append(replaced, s.entry)
		}
		clear(t.slots[kept:])
		t.slots = t.slots[:kept]
	}
	for _, s := range slots {
		s.before, s.bytes = t.total, entryOverhead+len(s.entry.Command)+s.entry.Data.Footprint()
		t.slots, t.total = append(t.slots, s), t.total+s.bytes
	}
	return replaced
}

// drop forgets the entries up to an applied index, and returns their bytes.
func (t *tail) drop(through uint64) (bytes int) {
	if through <= t.floor.Index {
		return 0
	}
	n := through - t.floor.Index
	for _, s := range t.slots[:n] {
		s.entry.Data.Release()
		t.floor, bytes = s.entry.Position, bytes+s.bytes
	}
	clear(t.slots[:n])
	if int(n) < len(t.slots) {
		t.slots = t.slots[n:]
	} else if t.slots = t.slots[:0]; cap(t.slots) > 2*maxRound {
		t.slots = nil // the room that a replay needed
	}
	return bytes
}

// bytesAfter returns the size of the slots after an index.
func (t *tail) bytesAfter(index uint64) int {
	if index = max(index, t.floor.Index); index >= t.last() {
		return 0
	}
	return t.total - t.slot(index+1).before
}

func (t *tail) slot(index uint64) *slot { return &t.slots[index-t.floor.Index-1] }

func (t *tail) last() uint64 { return t.floor.Index + uint64(len(t.slots)) }

func (t *tail) InitialState() (*raftpb.HardState, *raftpb.ConfState, error) {
	ids := func(nodes []cf.NodeID) (ids []uint64) {
		for _, node := range nodes {
			ids = append(ids, uint64(node))
		}
		return ids
	}
	state := &raftpb.HardState{Term: new(t.vote.Term), Vote: new(t.vote.For), Commit: new(t.applied.Index)}
	return state, raftpb.EnsureConfState(&raftpb.ConfState{Voters: ids(t.peers.Voters), Learners: ids(t.peers.Learners)}), nil
}

func (t *tail) Entries(lo, hi, maxSize uint64) ([]*raftpb.Entry, error) {
	if lo <= t.floor.Index {
		return nil, raft.ErrCompacted
	}
	if hi > t.last()+1 {
		return nil, raft.ErrUnavailable
	}
	entries := make([]*raftpb.Entry, 0, min(hi-lo, maxRound))
	var size uint64
	for i := lo; i < hi; i++ {
		e := t.slot(i).raft
		// Raft adds six bytes or more to each, which bounds their number.
		if size += uint64(len(e.Data)) + 6; size > maxSize && len(entries) > 0 {
			break
		}
		entries = append(entries, e)
	}
	return entries, nil
}

func (t *tail) Term(index uint64) (uint64, error) {
	switch {
	case index < t.floor.Index:
		return 0, raft.ErrCompacted
	case index == t.floor.Index:
		return t.floor.Term, nil
	case index > t.last():
		return 0, raft.ErrUnavailable
	}
	return t.slot(index).entry.Term, nil
}

func (t *tail) LastIndex() (uint64, error)  { return t.last(), nil }
func (t *tail) FirstIndex() (uint64, error) { return t.floor.Index + 1, nil }

// Snapshot is never given: a copy that is behind fetches the state itself.
func (t *tail) Snapshot() (*raftpb.Snapshot, error) {
	return nil, raft.ErrSnapshotTemporarilyUnavailable
}
