package wafl

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/sheafnas/sheaf/cf/recent"
	"github.com/sheafnas/sheaf/dblade/internal/cache"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

const (
	// MinCacheBytes leaves room for the dirty blocks, the transfers and one transaction.
	MinCacheBytes = 8 << 20
	// maxDirtyBlocks bounds a consistency point's length, and the work of a replay.
	maxDirtyBlocks = 32768
	// volumeLocks are shared out among the volumes, so that a consistency point
	// can stop all readers at a fixed cost.
	volumeLocks = 16
)

// Options configure an open aggregate.
type Options struct {
	Owner      [16]byte // must be the one given to Format
	CacheBytes int64
	Log        *slog.Logger
	// OnFlush and OnCheckpoint, if set, are told how long each log append and
	// consistency point took.
	OnFlush, OnCheckpoint func(time.Duration)
	// Claims is the lock that each Claim holds for reading, or nil for a
	// sync.RWMutex. A simulator gives one that it can schedule around.
	Claims interface {
		sync.Locker
		RLock()
		RUnlock()
	}
}

// Aggregate is an open pool of blocks. Until Start it has no goroutines, and
// callers do all work in a fixed order.
type Aggregate struct {
	disk    *guardedDisk
	label   label
	options Options
	cache   *cache.Cache
	counts  counters

	protected recent.Table[string]

	capacity   uint64
	dirtyLimit uint64
	// transfers bounds the cache blocks that are pinned for loading.
	transfers     *semaphore.Weighted
	transferLimit int64
	loads         loads
	streams       [maxStreams]stream
	admission     admission
	log           recordLog
	background    background

	checkpointing sync.Mutex // held for a whole consistency point
	imaging       sync.Mutex // held for the life of an Image
	locks         [volumeLocks]sync.RWMutex
	listing       sync.RWMutex // is held too for a change of volumes, so that finding one needs no more
	closed        bool         // written under mu and all volume locks

	// mu guards the rest.
	mu           sync.Mutex
	tx           Tx
	trees        trees
	durable      root
	open, frozen *generation
	space        space
	volumes      map[VolumeKey]*Volume
	snapshots    map[uint64]map[uint64]*Volume // the same, by id and number
	dirtyVolumes []*Volume
	temporaries  uint64 // numbers given to pins and drafts
}

// Open reads the last consistency point and the log. The caller then applies or
// retires every record that it returns, in order.
func Open(d disk.Disk, options Options) (*Aggregate, []*Record, error) {
	if options.CacheBytes < MinCacheBytes {
		return nil, nil, fmt.Errorf("a cache of %d bytes is under the minimum of %d", options.CacheBytes, MinCacheBytes)
	}
	// A killed process leaves writes that can be read and could still be lost.
	if err := d.Flush(); err != nil {
		return nil, nil, err
	}
	l, err := readLabel(d)
	if err != nil {
		return nil, nil, err
	}
	if l.owner != options.Owner {
		return nil, nil, fmt.Errorf("%s %w (%x; this one is %x)", d.Name(), ErrOtherOwner, l.owner, options.Owner)
	}
	r, err := readRoot(d, l.key)
	if err != nil {
		return nil, nil, err
	}
	if d.Blocks() < r.blocks {
		return nil, nil, fmt.Errorf("%s was cut short: it has %d bytes, and the aggregate has %d",
			d.Name(), d.Blocks()*BlockSize, r.blocks*BlockSize)
	}
	c, err := cache.New(options.CacheBytes)
	if err != nil {
		return nil, nil, err
	}
	a := &Aggregate{
		disk: &guardedDisk{Disk: d, log: options.Log}, label: l, options: options, cache: c,
		capacity:      (d.Blocks() + d.Room()) * BlockSize,
		dirtyLimit:    min(uint64(c.Capacity()/4), maxDirtyBlocks),
		transferLimit: int64(c.Capacity() / 4),
		trees:         r.trees, durable: r,
		open: newGeneration(r.number + 1), frozen: newGeneration(0),
		space:   space{blocks: d.Blocks(), pinned: blockSet{}, bar: goodRegion},
		volumes: map[VolumeKey]*Volume{}, snapshots: map[uint64]map[uint64]*Volume{},
	}
	if a.admission.claims = options.Claims; options.Claims == nil {
		a.admission.claims = new(sync.RWMutex)
	}
	a.transfers = semaphore.NewWeighted(a.transferLimit)
	var records []*Record
	if err = a.loadVolumes(); err == nil {
		records, err = a.recoverLog()
	}
	if err != nil {
		a.Abandon()
		return nil, nil, err
	}
	a.publish()
	a.destroyTemporaries()
	return a, records, nil
}

// Close takes a last consistency point and frees the cache. Calls that are
// still under way finish or get ErrClosed. The disk stays open.
func (a *Aggregate) Close() error {
	a.stopBackground()
	err := a.Checkpoint()
	a.Abandon()
	return err
}

// Abandon is Close without the consistency point. The log has all that was acknowledged.
func (a *Aggregate) Abandon() {
	a.stopBackground()
	a.disk.fault.CompareAndSwap(nil, &ErrClosed)
	for _, lock := range []*sync.Mutex{&a.imaging, &a.log.appending, &a.checkpointing} {
		lock.Lock()
		defer lock.Unlock()
	}
	a.lockAll()
	defer a.unlockAll()
	if a.closed {
		return
	}
	_ = a.transfers.Acquire(context.Background(), a.transferLimit) // cannot fail without a deadline
	defer a.transfers.Release(a.transferLimit)
	a.closed = true
	a.cache.Close()
}

// Fault returns why the aggregate takes no more changes, or nil.
func (a *Aggregate) Fault() error { return a.disk.err() }

func (a *Aggregate) lockAll() {
	a.mu.Lock()
	for i := range a.locks {
		a.locks[i].Lock()
	}
}

func (a *Aggregate) unlockAll() {
	for i := range a.locks {
		a.locks[i].Unlock()
	}
	a.mu.Unlock()
}
