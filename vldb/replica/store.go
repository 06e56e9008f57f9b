package replica

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/vldb"
)

// The map lives in memory and Pebble is read only at start-up, so it gets little.
const (
	cacheBytes    = 1 << 20
	memTableBytes = 1 << 20
	maxOpenFiles  = 64
)

// store is the consensus.Store of the database, and holds its records too.
type store struct{ db *pebble.DB }

func openStore(config Config) (*store, error) {
	db, err := pebble.Open(config.Dir, &pebble.Options{
		FS: orderedFS{cmp.Or(config.FS, vfs.Default)},
		// Named, so that a newer library never upgrades the files by itself. This
		// one tells a damaged log from a torn tail.
		FormatMajorVersion: pebble.FormatWALSyncChunks,
		CacheSize:          cacheBytes,
		MemTableSize:       memTableBytes,
		MaxOpenFiles:       maxOpenFiles,
		Logger:             pebbleLogger{config.Log},
	})
	return &store{db: db}, err
}

func (s *store) newBatch() *batch { return &batch{Batch: s.db.NewBatch()} }

// Save implements consensus.Store.
func (s *store) Save(updates []consensus.Update) error {
	b := s.newBatch()
	for _, u := range updates {
		if u.Vote != nil {
			b.put(voteKey, voteRecord(*u.Vote))
		}
		if len(u.Entries) > 0 {
			if err := s.dropEntriesFrom(b, u.Entries[0].Index); err != nil {
				b.fail(err)
			}
		}
		for _, e := range u.Entries {
			b.put(logKey(e.Index), entryRecord{Index: e.Index, Term: e.Term, Command: e.Command, Peers: e.Peers})
		}
	}
	return b.commit(pebble.Sync)
}

// dropEntriesFrom removes the entries that a new leader overrules. They are
// few or none, and a range deletion in every batch would slow each later read.
func (s *store) dropEntriesFrom(b *batch, index uint64) error {
	it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: []byte(logKey(index)), UpperBound: []byte(logEnd)})
	if err != nil {
		return err
	}
	for it.First(); it.Valid(); it.Next() {
		b.remove(string(it.Key()))
	}
	return it.Close()
}

// putState writes what differs from the last map.
func (b *batch) putState(last *vldb.Map, s state) {
	b.put(appliedKey, appliedRecord{Index: s.Applied.Index, Term: s.Applied.Term, Peers: s.Peers})
	for _, r := range changes(last, s.Map) {
		if r.value == nil {
			b.remove(r.key)
		} else {
			b.put(r.key, r.value)
		}
	}
}

// load reads the map, and what Raft needs to go on from it.
func (s *store) load() (*contents, error) {
	all := new(contents)
	it, err := s.db.NewIter(nil)
	if err != nil {
		return nil, err
	}
	for it.First(); it.Valid() && err == nil; it.Next() {
		if err = all.add(string(it.Key()), it.Value()); err != nil {
			err = fmt.Errorf("record %q: %w", it.Key(), err)
		}
	}
	if closeErr := it.Close(); err == nil {
		err = closeErr
	}
	all.index()
	return all, err
}

type pebbleLogger struct{ log *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any) {
	l.log.Debug("volume database", "detail", fmt.Sprintf(format, args...))
}

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.log.Error("volume database", "error", fmt.Sprintf(format, args...))
}

// Fatalf must not return. Pebble calls it when a flush of its log fails; what
// was acknowledged is durable, so stopping is no worse than a crash.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.log.Error("stopping: the volume database cannot go on", "error", fmt.Sprintf(format, args...))
	os.Exit(1)
}
