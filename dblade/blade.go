// Package dblade keeps one node's copies of members on its aggregate.
//
// Whatever it acknowledges is in the log or a consistency point of a majority of
// the member's copies. Opening it after a crash reads the one and applies the other,
// and repairs nothing. Which copies it holds follows from its own node's map alone.
package dblade

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/claims"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/pcpi"
	"github.com/sheafnas/sheaf/dblade/internal/quotas"
	"github.com/sheafnas/sheaf/dblade/internal/raftlog"
	"github.com/sheafnas/sheaf/dblade/internal/revive"
	"github.com/sheafnas/sheaf/dblade/internal/spans"
	"github.com/sheafnas/sheaf/dblade/internal/stripes"
	"github.com/sheafnas/sheaf/dblade/internal/tokens"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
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
	Create      bool
	CacheBytes  int64
	LogWindow   int    // see consensus.Options.Window
	SplitBlocks uint64 // at which a directory splits; zero for the default
	// Volumes must never go back to an older map, not even over a restart.
	Volumes   vldb.Source
	Network   cf.Network      // nil on a node that is alone
	Fabric    cf.Fabric       // reaches the other members of striped volumes
	Holders   cf.HolderFabric // reaches the N-blades
	Tokens    cf.TokenFabric  // likewise, for their caches; nil gives out no leases
	MaxTokens int64           // zero for cf.MaxTokens
	CoolOff   time.Duration   // of a file that has had a recall; zero for the default
	Scheduler sched.Scheduler // nil for the system's
	Log       *slog.Logger
	Metrics   prometheus.Registerer // may be nil
}

// Blade implements cf.Blade.
type Blade struct {
	config  Config
	sched   sched.Scheduler
	agg     *wafl.Aggregate
	store   *raftlog.Store
	driver  *consensus.Driver
	revive  *revive.Service
	stripes *stripes.Env
	claims  *claims.Env
	tokens  *tokens.Env
	spans   *spans.Env
	errors  errorLog
	holds   pcpi.Observer
	pins    pins
	file    *disk.File

	replicas atomic.Pointer[replicaSet] // replaced, never changed
	// following is held while replicas are made to follow the map, and guards followed and orphaned.
	following sched.RWLock
	followed  *vldb.Map
	orphaned  bool        // the images of a copy that is gone have yet to be destroyed
	discards  atomic.Bool // a copy has asked to be destroyed

	tasks    *sched.Tasks
	ctx      context.Context // ends at Close
	cancel   context.CancelFunc
	wantStop sched.Signal
	healing  atomic.Int32
	rebuilds atomic.Uint64
	served   atomic.Uint64 // operations that a member has answered
}

// Open opens an aggregate, replays its log and serves its members.
func Open(config Config) (*Blade, error) {
	file, err := disk.OpenFile(config.Path, config.Growable, config.Create)
	if errors.Is(err, fs.ErrNotExist) && !config.Create {
		return nil, fmt.Errorf("the aggregate that holds this node's volumes is missing: %w", err)
	} else if err != nil {
		return nil, err
	}
	b, err := open(config, file)
	if errors.Is(err, wafl.ErrBlank) && config.Create {
		var key [8]byte
		rand.Read(key[:])
		if err = wafl.Format(file, config.Cluster, binary.LittleEndian.Uint64(key[:]), 0); err == nil {
			b, err = open(config, file)
		}
	} else if errors.Is(err, wafl.ErrBlank) {
		err = fmt.Errorf("%w; this node has had one, so the disk was wiped or is the wrong one", err)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	b.file = file
	b.agg.Start()
	b.tasks.Go(b.keepUp)
	return b, nil
}

// open leaves the aggregate's background work, and the blade's upkeep, to the caller.
func open(config Config, d disk.Disk) (*Blade, error) {
	metrics, s := newMetrics(), cmp.Or[sched.Scheduler](config.Scheduler, sched.System{})
	agg, records, err := wafl.Open(d, wafl.Options{
		Owner: config.Cluster, CacheBytes: config.CacheBytes, Log: config.Log, Claims: s.NewRWLock(),
		OnFlush: observer(metrics.flushes), OnCheckpoint: observer(metrics.checkpoints),
	})
	if err != nil {
		return nil, err
	}
	b := &Blade{config: config, sched: s, agg: agg, holds: metrics.holds(), following: s.NewRWLock(), tasks: sched.NewTasks(s), wantStop: s.NewSignal()}
	b.ctx, b.cancel = context.WithCancel(context.Background())
	b.replicas.Store(new(replicaSet))
	b.stripes = &stripes.Env{Router: route.New(config.Fabric, s), Scheduler: s, Tasks: b.tasks}
	b.stripes.Quotas = &quotas.Env{Volumes: config.Volumes, Router: b.stripes.Router, Scheduler: s, Tasks: b.tasks}
	b.spans = &spans.Env{Context: b.ctx, Router: b.stripes.Router, Scheduler: s, Tasks: b.tasks, SplitBlocks: cmp.Or(config.SplitBlocks, spans.DefaultSplitBlocks)}
	b.claims = &claims.Env{Context: b.ctx, Volumes: config.Volumes, Holders: config.Holders, Scheduler: s, Tasks: b.tasks}
	b.tokens = b.tokenEnv()
	b.revive = revive.Start(revive.Config{
		Aggregate: agg, Network: config.Network, Scheduler: s, Leads: b.leads, CanSpare: b.canSpare, Others: b.others,
		Damaged: b.noteDamage,
	})
	if err = b.startReplicas(records); err == nil && config.Metrics != nil {
		metrics.blade = b
		err = config.Metrics.Register(metrics)
	}
	if err != nil {
		b.halt()
		agg.Abandon()
		return nil, err
	}
	return b, nil
}

func (b *Blade) startReplicas(records []*wafl.Record) error {
	var volumes []*wafl.Volume
	applied := map[consensus.GroupID]uint64{}
	for _, v := range b.agg.Volumes() {
		if v.Key().Snapshot == 0 {
			volumes, applied[consensus.GroupID(v.Key().ID)] = append(volumes, v), v.Applied().Index
		}
	}
	store, saved, err := raftlog.Open(b.agg, records, applied, member.Commands{})
	if err != nil {
		return err
	}
	b.store, b.driver = store, consensus.NewDriver(consensus.Options{
		Self: b.config.Node, Store: store, Network: b.config.Network, Service: cf.ServiceMemberLog,
		Scheduler: b.sched, Log: b.config.Log, Window: b.config.LogWindow,
	})
	for _, v := range volumes {
		r := b.addReplica(v, saved[consensus.GroupID(v.Key().ID)], false)
		if err := r.member().Err(); err != nil {
			b.config.Log.Error("a member cannot serve", b.describe(r.id), "error", err)
		}
		b.reconcile(r)
	}
	if err := b.destroyOrphans(); err != nil {
		b.orphaned = true
		b.config.Log.Error("the snapshots of a copy that is gone cannot be freed", "error", err)
	}
	return b.agg.Fault()
}

func (b *Blade) time() cf.Time { return cf.Time(b.sched.Wall().UnixNano()) }

// Resign hands the members that this node leads to their other copies, before a planned stop.
func (b *Blade) Resign(timeout time.Duration) {
	b.driver.Resign(timeout)
	b.awaitHeirs()
}

// Close stops the members and ends with a consistency point.
func (b *Blade) Close() error {
	b.halt()
	return errors.Join(b.agg.Close(), b.file.Close())
}

func (b *Blade) halt() {
	b.cancel()
	if b.driver != nil {
		b.driver.Close()
	}
	b.tasks.Close(b.wantStop)
}

// Fault returns why the disk is out of service, or nil. It never waits for the disk.
func (b *Blade) Fault() error { return b.agg.Fault() }

// Status is the health of a D-blade.
type Status struct {
	Size, Used, Free uint64 // bytes of the aggregate, with the room that it can grow into
	Freeing          bool   // deleted blocks are yet to show in Free
	Repaired         uint64 // damaged blocks that were written again, since the start
	Fault            error  // why the disk is out of service
	Members          map[cf.MemberID]cf.CopyStatus
}

// Status returns the present health.
func (b *Blade) Status() Status {
	stats := b.agg.Stats()
	status := Status{Size: stats.Size, Used: stats.Used, Free: stats.Free, Fault: b.agg.Fault(), Members: map[cf.MemberID]cf.CopyStatus{}}
	status.Freeing, status.Repaired = stats.QueuedDeletes > 0, stats.MendedBlocks
	for _, r := range b.allReplicas() {
		status.Members[r.id] = r.status()
	}
	return status
}
