package dblade

import (
	"errors"
	"flag"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

var (
	crashes   = flag.Int("crashes", 1500, "power cuts in TestPowerCut")
	firstSeed = flag.Uint64("seed", 1, "the first seed of the power-cut tests")
)

const crashesPerSeed = 25

// story is one seed: clients work, the power goes, the node starts, and so on.
type story struct {
	*rig
	clients []*client
	// skipFlushIn names a function whose flushes are left out, to test the test.
	skipFlushIn string
	// during runs between the writes of a consistency point.
	during func()
	small  bool
}

// storyDisk lets a story in on the engine's I/O.
type storyDisk struct {
	*faulty.Disk
	story *story
}

func (d storyDisk) Write(at disk.Addr, buffers ...[]byte) error {
	if during := d.story.during; during != nil {
		d.story.during = nil
		during()
		d.story.during = during
	}
	return d.Disk.Write(at, buffers...)
}

func (d storyDisk) Flush() error {
	if d.story.skipFlushIn != "" {
		callers := make([]uintptr, 4)
		frames := runtime.CallersFrames(callers[:runtime.Callers(2, callers)])
		for more := true; more; {
			var frame runtime.Frame
			if frame, more = frames.Next(); strings.HasSuffix(frame.Function, d.story.skipFlushIn) {
				return nil
			}
		}
	}
	return d.Disk.Flush()
}

// newStory gives every fifth seed an aggregate that its clients keep nearly full.
func newStory(seed uint64, clients byte) (s *story, err error) {
	s = &story{small: seed%5 == 0}
	size := uint64(4 << 30)
	if s.small {
		size = 32 * mib
	}
	if s.rig, err = buildRig(seed, size, shortLog, wafl.MinCacheBytes); err != nil {
		return nil, err
	}
	for n := range clients {
		c, err := newClient(s.rig, []cf.MemberID{member1, member2}[n%2], n)
		if err != nil {
			return nil, err
		}
		c.mayFill = s.small
		s.clients = append(s.clients, c)
	}
	if s.small {
		err = s.addBallast(20)
	}
	s.wrap = func(d *faulty.Disk) disk.Disk { return storyDisk{d, s} }
	return s, errors.Join(err, s.powerCycle())
}

func (s *story) addBallast(megabytes int) error {
	call, res := cf.Call{Member: member1}, cf.Outcome{}
	err := s.Change(&call, creation(cf.Root, "ballast", cf.Regular, 0), &res)
	write := &cf.Write{File: res.File.After.ID, Data: make([]byte, mib/4)}
	for ; err == nil && write.Offset < uint64(megabytes)*mib; write.Offset += mib / 4 {
		err = s.Change(&call, write, &res)
	}
	return err
}

// workInTurn runs clients, consistency points and deletes in an order that only the seed decides.
func (s *story) workInTurn() (err error) {
	step := func(maxWrite int) {
		if err == nil && !s.disk.Off() {
			err = s.clients[s.rng.IntN(len(s.clients))].step(maxWrite)
		}
	}
	for err == nil && !s.disk.Off() {
		var background error
		switch n := s.rng.IntN(20); {
		case n == 0:
			_, background = s.agg.Reap()
		case n < 3:
			s.during = func() {
				// A change that had to wait for this consistency point would never end.
				if !s.small && s.agg.Pressure() < 0.6 && s.rng.IntN(2) == 0 {
					step(64 * kib)
				}
			}
			background = s.agg.Checkpoint()
			if s.during = nil; s.rng.IntN(8) == 0 { // just as its freed blocks come back into use
				s.disk.CutPowerAfter(s.rng.IntN(3))
			}
		default:
			step(cf.MaxIO / 2)
		}
		if !s.disk.Off() {
			err = errors.Join(err, background)
		}
	}
	return err
}

// workAtOnce runs the clients side by side, with the background work that ships, and a check.
func (s *story) workAtOnce() error {
	s.agg.Start()
	var all errgroup.Group
	for _, c := range s.clients {
		all.Go(func() (err error) {
			for err == nil && !s.disk.Off() {
				err = c.step(cf.MaxIO / 2)
			}
			return err
		})
	}
	if err := s.check(); err != nil && !s.disk.Off() && !s.small {
		return errors.Join(err, all.Wait())
	}
	return all.Wait()
}

// restart may cut the power again during recovery, or first only kill the process.
func (s *story) restart() error {
	for {
		if s.rng.IntN(4) == 0 {
			s.disk = s.disk.Reopen()
		} else {
			s.disk = s.disk.Reboot(s.rng)
		}
		s.halt()
		if s.rng.IntN(4) == 0 {
			s.disk.CutPowerAfter(s.rng.IntN(8))
		}
		if err := s.boot(); !s.disk.Off() {
			s.disk.CutPowerAfter(-1)
			return err
		}
	}
}

func (s *story) tell(work func(*story) error, maxIOs int) error {
	defer s.halt()
	for crash := range crashesPerSeed {
		s.disk.CutPowerAfter(s.rng.IntN(maxIOs))
		err := work(s)
		if err == nil {
			err = s.restart()
		}
		for _, c := range s.clients {
			if err == nil {
				err = c.recover()
			}
		}
		if err == nil {
			err = s.check()
		}
		if err != nil {
			return fmt.Errorf("crash %d: %w", crash, err)
		}
	}
	return nil
}

func TestPowerCut(t *testing.T) {
	t.Parallel()
	refusedForSpace := 0
	for n := range uint64(*crashes / crashesPerSeed) {
		s, err := newStory(*firstSeed+n, 2)
		must(t, err)
		if err := s.tell((*story).workInTurn, 200); err != nil {
			t.Fatalf("-seed=%d: %v", *firstSeed+n, err)
		}
		refusedForSpace += s.clients[0].filled
	}
	if refusedForSpace == 0 && *crashes >= 1000 {
		t.Error("no aggregate ever filled up, so that case went untested")
	}
}

func TestPowerCutUnderConcurrentLoad(t *testing.T) {
	t.Parallel()
	for n := range uint64(max(*crashes/crashesPerSeed/12, 1)) {
		s, err := newStory(*firstSeed+n, 6)
		must(t, err)
		if err := s.tell((*story).workAtOnce, 300); err != nil {
			t.Fatalf("-seed=%d: %v", *firstSeed+n, err)
		}
	}
}

// These are the seeds that TestPowerCut passes with every flush in place.
func TestPowerCutFindsEachMissingFlush(t *testing.T) {
	for name, function := range map[string]string{
		"log":             "journal.(*Journal).Append",
		"before the root": "wafl.(*Aggregate).writeBlocks",
		"after the root":  "wafl.(*Aggregate).writeRoot",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const seeds = 60
			for seed := uint64(1); seed <= seeds; seed++ {
				s, err := newStory(seed, 2)
				must(t, err)
				s.skipFlushIn = function
				if err := s.tell((*story).workInTurn, 200); err != nil {
					t.Logf("seed %d caught it: %.300v", seed, err)
					return
				}
			}
			t.Errorf("%d crashes did not notice", seeds*crashesPerSeed)
		})
	}
}
