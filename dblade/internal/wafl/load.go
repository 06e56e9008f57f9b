package wafl

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/dblade/internal/cache"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// loads are the blocks being read into the cache, so that none is read twice.
type loads struct {
	mu     sync.Mutex
	flying map[disk.Addr]*sync.WaitGroup
}

// verify checks a block that was read from disk against its pointer.
func (a *Aggregate) verify(p *pointer, data *block) error {
	switch {
	case p.version != pointerVersion:
		return a.damage(p, versionError("its pointer", uint64(p.version), pointerVersion))
	case xxh3.Hash(data[:]) != p.sum:
		return a.damage(p, errChecksum)
	default:
		return nil
	}
}

func (a *Aggregate) damage(p *pointer, cause error) error {
	return &DamageError{Disk: a.disk.Name(), Block: p.addr, Cause: cause, through: *p}
}

// read reads and verifies one block, past the cache.
func (a *Aggregate) read(p *pointer, data *block) error {
	if err := a.disk.Read(p.addr, data[:]); err != nil {
		return a.damage(p, err)
	}
	return a.verify(p, data)
}

// fetch reads one block for a caller that knows its pointer to be current.
func (a *Aggregate) fetch(p *pointer) (*cache.Block, error) {
	b := a.cache.New()
	if err := a.read(p, b.Data); err != nil {
		a.cache.Release(b)
		a.counts.damaged.Add(1)
		return nil, err
	}
	a.cache.Insert(b, p.addr, p.sum)
	return b, nil
}

// load brings blocks into the cache with no lock held. A block may have been
// reused meanwhile, so a failure here is no proof of damage.
func (a *Aggregate) load(wanted []pointer) error {
	var done sync.WaitGroup
	done.Add(1)
	mine, others := a.loads.claim(wanted, &done)
	slices.SortFunc(mine, func(p, q pointer) int { return cmp.Compare(p.addr, q.addr) })
	err := eachRun(a, mine, func(rest []pointer) int { return firstRun(rest, pointer.address) }, a.loadRun)
	a.loads.release(mine)
	done.Done()
	for _, other := range others {
		other.Wait()
	}
	return err
}

func (a *Aggregate) loadRun(run []pointer) error {
	_ = a.transfers.Acquire(context.Background(), int64(len(run))) // cannot fail without a deadline
	defer a.transfers.Release(int64(len(run)))
	if a.closed {
		return ErrClosed
	}
	blocks, buffers := make([]*cache.Block, len(run)), make([][]byte, len(run))
	for i := range blocks {
		blocks[i] = a.cache.New()
		buffers[i] = blocks[i].Data[:]
	}
	err := a.disk.Read(run[0].addr, buffers...)
	for i, b := range blocks {
		if err == nil {
			err = a.verify(&run[i], b.Data)
		}
		if err == nil {
			a.cache.Insert(b, run[i].addr, run[i].sum)
		}
		a.cache.Release(b)
	}
	return err
}

func (l *loads) claim(wanted []pointer, done *sync.WaitGroup) (mine []pointer, others []*sync.WaitGroup) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.flying == nil {
		l.flying = map[disk.Addr]*sync.WaitGroup{}
	}
	mine = wanted[:0]
	for _, p := range wanted {
		if other := l.flying[p.addr]; other == nil {
			l.flying[p.addr] = done
			mine = append(mine, p)
		} else if !slices.Contains(others, other) {
			others = append(others, other)
		}
	}
	return mine, others
}

func (l *loads) release(mine []pointer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range mine {
		delete(l.flying, p.addr)
	}
}
