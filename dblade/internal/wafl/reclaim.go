package wafl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// A leak is a count in the block map for a parent that nothing leads to. No
// change can reach that parent, so a block's surplus in an image is still its
// surplus later, and can be taken off while clients go on. A crash half way
// leaves a smaller leak.

const (
	// reclaimWindow is how many blocks one walk counts exactly, in 8 bytes each.
	reclaimWindow = 1 << 21
	// reclaimStep is how many of them one transaction frees.
	reclaimStep = 64
)

// Leaked reports whether the delete queue has met damage, and so lost the space
// below it, since the last Reclaim. A restart keeps that.
func (a *Aggregate) Leaked() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.trees.leaks > 0
}

// Reclaim frees the blocks that nothing leads to, and returns how many. It
// refuses while any pointer cannot be read, since what is below would look
// like a leak. It waits for the Image, and holds it.
func (a *Aggregate) Reclaim(ctx context.Context) (freed uint64, err error) {
	return a.reclaim(ctx, reclaimWindow)
}

func (a *Aggregate) reclaim(ctx context.Context, window int) (freed uint64, err error) {
	if err := a.Drain(ctx); err != nil {
		return 0, err
	}
	im, err := a.Image()
	if err != nil {
		return 0, err
	}
	defer im.Release()
	survey := im.newVerifier(ctx)
	if err := survey.walkPointers(); err != nil {
		return 0, err
	}
	var suspects []int
	for i, t := range survey.tallies {
		if t.pointers > 0 || t.pointers == 0 && t.hash != 0 {
			return 0, errUncounted
		} else if t.pointers < 0 {
			suspects = append(suspects, i)
		}
	}
	for some := range slices.Chunk(suspects, max(1, window>>survey.shift)) {
		s := &surplus{ctx: ctx, image: im, shift: survey.shift, counts: map[int][]int64{}}
		for _, i := range some {
			s.counts[i] = make([]int64, 1<<s.shift)
		}
		err := s.remove()
		if freed += s.freed; err != nil {
			return freed, err
		}
	}
	return freed, a.transact(nil, nil, func(*Tx) error {
		a.trees.leaks -= im.root.leaks // any since then are left for the next time
		return nil
	})
}

var errUncounted = errors.New("space cannot be reclaimed: the block map lacks some parents")

// walkPointers reads every block that holds pointers or counts, and fails if one is not sound.
func (v *verifier) walkPointers() error {
	var first error
	v.report = func(f Fault) { first = cmp.Or(first, f.Err) }
	err := v.walkAll(func(VolumeKey) bool { return false })
	if err = cmp.Or(v.err(), first, err); err != nil {
		return fmt.Errorf("space cannot be reclaimed: %w", err)
	}
	return nil
}

// surplus is by how much the counts of some blocks are too high.
type surplus struct {
	ctx    context.Context
	image  *Image
	shift  int
	counts map[int][]int64 // by tally
	freed  uint64
}

// of returns the surplus of a block, or nil if that is not being counted.
func (s *surplus) of(addr disk.Addr) *int64 {
	if counts := s.counts[int(addr>>s.shift)]; counts != nil {
		return &counts[addr%(1<<s.shift)]
	}
	return nil
}

func (s *surplus) remove() error {
	inUse, err := s.measure()
	if err == nil && inUse {
		err = s.discardInUse()
	}
	if err != nil {
		return err
	}
	for _, i := range slices.Sorted(maps.Keys(s.counts)) {
		for at := 0; at < len(s.counts[i]); at += reclaimStep {
			if err := s.takeOff(disk.Addr(i<<s.shift+at), s.counts[i][at:][:reclaimStep]); err != nil {
				return err
			}
		}
	}
	return nil
}

// measure fills in the counts, and reports whether a block with a surplus is in
// use and holds pointers.
func (s *surplus) measure() (inUse bool, err error) {
	v, holders := s.image.newVerifier(s.ctx), blockSet{}
	v.onPointer = func(p *pointer) {
		if n := s.of(p.addr); n != nil {
			if *n--; p.slots() != nil {
				holders.add(p.addr)
			}
		}
	}
	v.onCount = func(addr disk.Addr, parents uint32) {
		if n := s.of(addr); n != nil {
			*n += int64(parents)
		}
	}
	if err := v.walkPointers(); err != nil {
		return false, err
	}
	for i, counts := range s.counts {
		for at, n := range counts {
			if n < 0 {
				return false, errUncounted
			}
			inUse = inUse || n > 0 && holders.has(disk.Addr(i<<s.shift+at))
		}
	}
	return inUse, nil
}

// discardInUse takes the surplus off the blocks whose pointers were counted as
// real. It goes through the delete queue, because their real parents may have
// gone since the image, and then their children must be released too.
func (s *surplus) discardInUse() (err error) {
	v := s.image.newVerifier(s.ctx)
	v.onPointer = func(p *pointer) {
		for n := s.of(p.addr); n != nil && *n > 0 && p.slots() != nil && err == nil; *n-- {
			err = s.image.agg.transact(nil, nil, func(tx *Tx) error { return tx.discard(*p) })
		}
	}
	walkErr := v.walkPointers()
	return cmp.Or(err, walkErr)
}

func (s *surplus) takeOff(first disk.Addr, counts []int64) error {
	if err := s.ctx.Err(); err != nil || slices.Max(counts) == 0 {
		return err
	}
	var freed uint64
	err := s.image.agg.transact(nil, nil, func(tx *Tx) error {
		freed = 0
		for i, n := range counts {
			for range n {
				if left, err := tx.adjust(first+disk.Addr(i), -1); err != nil {
					return err
				} else if left == 0 {
					freed++
				}
			}
		}
		return nil
	})
	if err == nil {
		s.freed += freed
	}
	return err
}
