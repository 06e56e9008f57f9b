package wafl

import (
	"cmp"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

const (
	maxRun      = 256 // buffers in one disk request
	parallelIOs = 4   // disk requests of one caller at a time
)

// extent is aligned data for consecutive blocks.
type extent struct {
	addr disk.Addr
	data []byte
}

func (e extent) end() disk.Addr { return e.addr + disk.Addr(len(e.data)/BlockSize) }

func appendExtents(extents []extent, blocks []writtenBlock, data []byte) []extent {
	for len(blocks) > 0 {
		n := firstRun(blocks, writtenBlock.address)
		extents = append(extents, extent{blocks[0].addr, data[:n*BlockSize]})
		blocks, data = blocks[n:], data[n*BlockSize:]
	}
	return extents
}

// writeExtents writes neighbours with one request. It does not flush.
func (a *Aggregate) writeExtents(extents []extent) error {
	if len(extents) == 0 {
		return nil
	}
	slices.SortFunc(extents, func(e, f extent) int { return cmp.Compare(e.addr, f.addr) })
	adjoining := func(rest []extent) int {
		n := 1
		for n < min(len(rest), maxRun) && rest[n].addr == rest[n-1].end() {
			n++
		}
		return n
	}
	return eachRun(a, extents, adjoining, func(run []extent) error {
		buffers := make([][]byte, len(run))
		for i, e := range run {
			buffers[i] = e.data
		}
		return a.disk.Write(run[0].addr, buffers...)
	})
}

// firstRun returns how many of the blocks have consecutive addresses, up to maxRun.
func firstRun[T any](blocks []T, addr func(T) disk.Addr) int {
	n := 1
	for n < min(len(blocks), maxRun) && addr(blocks[n]) == addr(blocks[0])+disk.Addr(n) {
		n++
	}
	return n
}

// eachRun cuts the items into runs and transfers them, several at a time once
// the aggregate is started. It returns the first error.
func eachRun[T any](a *Aggregate, items []T, runLength func(rest []T) int, transfer func(run []T) error) error {
	if len(items) == 0 {
		return nil
	}
	parallel := a.background.started.Load() && runLength(items) < len(items)
	var mu sync.Mutex
	work := func() error {
		for {
			mu.Lock()
			if len(items) == 0 {
				mu.Unlock()
				return nil
			}
			run := items[:runLength(items)]
			items = items[len(run):]
			mu.Unlock()
			if err := transfer(run); err != nil {
				return err
			}
		}
	}
	if !parallel {
		return work()
	}
	var workers errgroup.Group
	for range parallelIOs {
		workers.Go(work)
	}
	return workers.Wait()
}
