package wafl

import (
	"sync"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

const (
	maxStreams    = 256  // files whose reading is followed
	maxReadAheads = 8    // running at a time
	minWindow     = 32   // blocks
	maxWindow     = 4096 // blocks, or a 32nd of the cache
	// A client's reads overtake one another, so a read is in sequence within this
	// many of its own lengths.
	reorderSlack = 8
)

// stream follows the reads of one file, from the first that missed the cache.
type stream struct {
	mu     sync.Mutex
	volume *Volume
	inode  uint64
	next   uint64 // the block after the furthest read
	ahead  uint64 // the block after those that were asked for
	window uint64 // zero while it is not reading ahead
}

// readAhead notes a read of the blocks from first up to end, and starts loading
// those that should come next.
func (v *Volume) readAhead(in *Inode, first, end uint64, missed bool) {
	a, blocks := v.agg, disk.BlocksFor(in.size)
	if end >= blocks || !a.background.started.Load() {
		return
	}
	s := &a.streams[(in.Number+v.slot*97)%maxStreams]
	s.mu.Lock()
	from, to := s.advance(v, in.Number, first, end, missed, min(maxWindow, uint64(a.cache.Capacity()/32)))
	s.mu.Unlock()
	if to = min(to, blocks); from >= to {
		return
	}
	if a.background.readingAhead.Add(1) > maxReadAheads {
		a.background.readingAhead.Add(-1)
		return
	}
	number := in.Number
	go func() {
		defer a.background.readingAhead.Add(-1)
		if !v.prefetch(number, from, to) {
			s.mu.Lock()
			s.window = 0 // the rest is probably cached too
			s.mu.Unlock()
		}
	}()
}

func (s *stream) advance(v *Volume, inode, first, end uint64, missed bool, limit uint64) (from, to uint64) {
	slack := reorderSlack * (end - first)
	if s.volume != v || s.inode != inode || first > s.next+slack || end+slack < s.next {
		if !missed {
			return 0, 0
		}
		s.volume, s.inode, s.next, s.ahead, s.window = v, inode, end, end, 0
		if first > 0 {
			return 0, 0
		}
	} else if end <= s.next || !missed && s.window == 0 {
		s.next = max(s.next, end)
		return 0, 0
	}
	s.next, s.ahead = end, max(s.ahead, end)
	if s.window > 0 && s.ahead-end > s.window/2 {
		return 0, 0
	}
	s.window = min(max(2*s.window, 2*(end-first), minWindow), limit)
	from, s.ahead = s.ahead, max(s.ahead, end+s.window)
	return from, s.ahead
}

// prefetch loads blocks of a file, and reports whether any was not in the cache.
func (v *Volume) prefetch(inode, first, end uint64) (missed bool) {
	// A reader that needs these blocks will meet the same error, and report it.
	_ = v.View(true, func(r *Reader) error {
		var in Inode
		if err := r.Inode(inode, &in); err != nil {
			return err
		}
		next := first
		err := r.eachLeaf(&in.data, first, end, func(index uint64, p pointer) bool {
			if next = index + 1; !p.isHole() {
				r.touch(&p)
			}
			return true
		})
		if first = next; err == nil && len(r.missed) > 0 {
			err = errMiss
		}
		missed = missed || err != nil
		return err
	})
	return missed
}
