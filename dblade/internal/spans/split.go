package spans

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// A directory that has grown large is split by its home, in handovers that are each a span. One commits only
// if the directory has not changed since its names were read, so changes pause for it, but not for long.
// A split that is cut short is valid as it stands, and the next change at the home takes it up again.
const (
	// DefaultSplitBlocks holds about 4,000 short names. Their files stay where they are, so it is best to split early.
	DefaultSplitBlocks = 64

	maxPause = 250 * time.Millisecond
	// splitRetry follows a handover that failed, so that a member that is down causes few pauses.
	splitRetry = 5 * time.Second
	// maxQueuedSplits bounds the directories that wait for their turn. Others come again with their next change.
	maxQueuedSplits = 64
)

type splits struct {
	paused atomic.Pointer[pause]

	mu      sync.Mutex
	queue   []cf.FileID // the first is being split
	retryAt sched.Instant
}

type pause struct {
	dir     cf.FileID
	until   sched.Instant
	waiting []sched.Signal // splits.mu guards it
}

// await waits while a directory's changes pause.
func (s *splits) await(clock sched.Scheduler, dir cf.FileID) {
	p := s.paused.Load()
	if p == nil || p.dir != dir {
		return
	}
	left, over := p.until-clock.Now(), clock.NewSignal()
	s.mu.Lock()
	waits := left > 0 && s.paused.Load() == p
	if waits {
		p.waiting = append(p.waiting, over)
	}
	s.mu.Unlock()
	if waits {
		over.WaitFor(left)
	}
}

func (s *splits) resume() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, over := range s.paused.Swap(nil).waiting {
		over.Notify()
	}
}

// noteGrowth starts to split the member's own directories that a change has left too large.
func (l *Lead) noteGrowth(v *vldb.Volume, res *cf.Outcome) {
	for _, dir := range [...]*cf.Attr{&res.Dir.After, &res.ToDir.After} {
		due := dir.Type == cf.Directory && (dir.Used >= l.SplitBlocks*cf.BlockSize || dir.Split.Parts != 0) && !dir.Split.Finished()
		if due && v.Home(dir.ID.Inode).ID == l.member.ID() && l.splits.enqueue(dir.ID, l.Scheduler.Now()) {
			id := dir.ID
			l.Tasks.Go(func() { l.splitAll(v, id) })
		}
	}
}

// enqueue reports whether the caller has to work off the queue.
func (s *splits) enqueue(dir cf.FileID, now sched.Instant) (first bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now < s.retryAt || len(s.queue) == maxQueuedSplits || slices.Contains(s.queue, dir) {
		return false
	}
	s.queue = append(s.queue, dir)
	return len(s.queue) == 1
}

// next ends the first directory's turn, and reports whether another waits.
func (s *splits) next(err error, now sched.Instant) (dir cf.FileID, waits bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.queue = s.queue[1:]; err != nil && !errors.Is(err, cf.ErrStale) {
		s.queue, s.retryAt = nil, now+splitRetry
	}
	if len(s.queue) == 0 {
		return dir, false
	}
	return s.queue[0], true
}

func (l *Lead) splitAll(v *vldb.Volume, dir cf.FileID) {
	for more := true; more; {
		err := l.split(v, dir)
		dir, more = l.splits.next(err, l.Scheduler.Now())
	}
}

func (l *Lead) split(v *vldb.Volume, dir cf.FileID) error {
	for !l.Tasks.Closed() {
		began := l.Scheduler.Now()
		if finished, err := l.handOver(v, dir); finished || err != nil {
			return err
		}
		l.Scheduler.Sleep(min(l.Scheduler.Now()-began, maxPause)) // clients get half of the time
	}
	return cf.ErrUnavailable
}

func (l *Lead) handOver(v *vldb.Volume, dir cf.FileID) (finished bool, err error) {
	if err := l.local.Enter(); err != nil {
		return false, err
	}
	defer l.local.Leave()
	op := &operation{Lead: l, volume: v, call: &cf.Call{Member: l.member.ID()}, res: new(cf.Outcome)}
	l.splits.paused.Store(&pause{dir: dir, until: l.Scheduler.Now() + maxPause})
	for n := range maxAttempts {
		if finished, err = op.tryHandover(dir); !errors.Is(err, cf.ErrOutdated) {
			break
		}
		l.Scheduler.Sleep(time.Duration(n) * time.Millisecond)
	}
	if l.splits.resume(); op.last != nil {
		l.Handovers.Add(1)
		l.finish(v, op.last)
	}
	return finished, err
}

func (op *operation) tryHandover(dir cf.FileID) (finished bool, err error) {
	handover, seen, err := op.member.NextHandover(dir, uint32(len(op.volume.Members)))
	if err != nil || handover == nil {
		return true, err
	}
	split := handover.Split
	seen.Empty = false
	return split.Finished(), op.try(&cf.Span{
		Era: seen.Era, Began: op.now(), Change: handover, Facts: []cf.Fact{seen.Fact},
		Taker: op.volume.PartOf(dir.Inode, split, split.Frontier).ID,
	})
}
