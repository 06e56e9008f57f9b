// Package dblade keeps the members of one node on its aggregate.
//
// Whatever it acknowledges is in the aggregate's log or in a consistency point.
// Opening it after a crash reads the one and applies the other, and repairs nothing.
package dblade

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/raftlog"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

// MinCache is the smallest cache, in bytes, that a node should be given.
const MinCache = 32 << 20

// ErrOtherCluster is why Open refuses an aggregate that was made by another cluster.
var ErrOtherCluster = wafl.ErrOtherOwner

// Config describes a D-blade.
type Config struct {
	Node    cf.NodeID
	Cluster [16]byte // an aggregate of another cluster is refused
	Path    string   // the aggregate: a file or a block device
	// Growable lets the file be created, and grow as needed.
	Growable bool
	// Create formats a missing or blank aggregate. It must be false once the node
	// has had one, so that a lost disk is an error and never an empty volume.
	Create     bool
	CacheBytes int64
	Volumes    vldb.Source
	Log        *slog.Logger
	Metrics    prometheus.Registerer // may be nil
}

// Blade implements cf.Blade.
type Blade struct {
	config Config
	now    func() time.Time
	agg    *wafl.Aggregate
	store  *raftlog.Store
	driver *consensus.Driver
	errors errorLog

	members  atomic.Pointer[memberMap] // replaced, never changed
	changing sync.Mutex                // held while a member is created or destroyed

	file    *disk.File
	closing chan struct{}
	aging   sync.WaitGroup
}

type memberMap map[cf.MemberID]*member.Member

// Open opens an aggregate, replays its log and serves its members.
func Open(config Config) (*Blade, error) {
	file, err := disk.OpenFile(config.Path, config.Growable, config.Create)
	if errors.Is(err, fs.ErrNotExist) && !config.Create {
		return nil, fmt.Errorf("the aggregate that holds this node's volumes is missing: %w", err)
	} else if err != nil {
		return nil, err
	}
	b, err := open(config, file, time.Now)
	if errors.Is(err, wafl.ErrBlank) && config.Create {
		var key [8]byte
		rand.Read(key[:])
		if err = wafl.Format(file, config.Cluster, binary.LittleEndian.Uint64(key[:]), 0); err == nil {
			b, err = open(config, file, time.Now)
		}
	} else if errors.Is(err, wafl.ErrBlank) {
		err = fmt.Errorf("%w; this node has had one, so the disk was wiped or is the wrong one", err)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	b.file, b.closing = file, make(chan struct{})
	b.agg.Start()
	b.aging.Go(b.ageMembers)
	return b, nil
}

// open starts no goroutine, and takes its disk and clock from the caller.
func open(config Config, d disk.Disk, now func() time.Time) (*Blade, error) {
	metrics := newMetrics()
	agg, records, err := wafl.Open(d, wafl.Options{
		Owner: config.Cluster, CacheBytes: config.CacheBytes, Log: config.Log,
		OnFlush: observer(metrics.flushes), OnCheckpoint: observer(metrics.checkpoints),
	})
	if err != nil {
		return nil, err
	}
	b := &Blade{config: config, now: now, agg: agg}
	b.members.Store(&memberMap{})
	if err = b.startMembers(records); err == nil && config.Metrics != nil {
		metrics.blade = b
		err = config.Metrics.Register(metrics)
	}
	if err != nil {
		agg.Abandon()
		return nil, err
	}
	return b, nil
}

func (b *Blade) startMembers(records []*wafl.Record) error {
	volumes, applied := b.agg.Volumes(), map[consensus.GroupID]uint64{}
	for _, v := range volumes {
		if v.Key().Snapshot == 0 {
			applied[consensus.GroupID(v.Key().ID)] = v.Applied().Index
		}
	}
	store, saved, err := raftlog.Open(b.agg, records, applied)
	if err != nil {
		return err
	}
	b.store, b.driver = store, consensus.NewDriver(uint64(b.config.Node), store, b.config.Log)
	members := memberMap{}
	for _, v := range volumes {
		if v.Key().Snapshot != 0 {
			continue
		}
		id := cf.MemberID(v.Key().ID)
		members[id] = member.Start(b.agg, v, b.driver, saved[consensus.GroupID(id)])
		if err := members[id].Err(); err != nil {
			b.config.Log.Error("a member cannot serve", b.describe(id), "error", err)
		}
	}
	b.members.Store(&members)
	return b.agg.Fault()
}

func (b *Blade) ageMembers() {
	ticker := time.NewTicker(member.AgingInterval)
	defer ticker.Stop()
	for {
		select {
		case <-b.closing:
			return
		case <-ticker.C:
		}
		for id, m := range *b.members.Load() {
			if m.Err() == nil {
				_ = b.logged(id, m.Age(b.time())) // the next tick tries again
			}
		}
	}
}

func (b *Blade) time() cf.Time { return cf.Time(b.now().UnixNano()) }

// Close stops the members and ends with a consistency point.
func (b *Blade) Close() error {
	close(b.closing)
	b.aging.Wait()
	b.changing.Lock()
	defer b.changing.Unlock()
	for _, m := range *b.members.Load() {
		m.Stop()
	}
	return errors.Join(b.agg.Close(), b.file.Close())
}

// Status is the health of a D-blade.
type Status struct {
	Size, Used, Free uint64 // bytes of the aggregate, with the room that it can grow into
	Fault            error  // why the disk is out of service
	// Members holds for each member why it stopped, or nil.
	Members map[cf.MemberID]error
}

// Status returns the present health.
func (b *Blade) Status() Status {
	stats := b.agg.Stats()
	status := Status{Size: stats.Size, Used: stats.Used, Free: stats.Free, Fault: b.agg.Fault(), Members: map[cf.MemberID]error{}}
	for id, m := range *b.members.Load() {
		status.Members[id] = m.Err()
	}
	return status
}

// setMember replaces the member map with one in which id stands for m, or for nothing.
func (b *Blade) setMember(id cf.MemberID, m *member.Member) {
	members := maps.Clone(*b.members.Load())
	if members[id] = m; m == nil {
		delete(members, id)
	}
	b.members.Store(&members)
}
