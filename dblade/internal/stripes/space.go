package stripes

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// Any member may use all of a volume's size that the others do not. It asks them
// again in the background when its figures are old, and before it goes on when they
// are too old, when it has used its share of what was free, or when little is. So
// a volume can go over its size by the writes in flight, and by what the members
// write within one tooOld.
const (
	old        = 250 * time.Millisecond
	tooOld     = time.Second
	littleFree = 64 << 20
)

type space struct {
	flights    flights[struct{}]
	refreshing atomic.Bool
	leaps      ranges

	mu       sync.Mutex
	parts    []uint64 // the last that was heard of each member
	others   uint64
	mark     uint64 // our own usage at which to ask again
	measured sched.Instant
}

// limit returns the bytes that this member's files may take.
func (k *Keeper) limit(v *vldb.Volume, grows bool) uint64 {
	if len(v.Members) == 1 {
		return v.Size
	}
	s := &k.space
	var own cf.Usage
	if k.member.Usage(&cf.Call{}, v.Size, &own) != nil {
		return v.Size // it does not lead, and will log nothing
	}
	s.mu.Lock()
	age, near := k.Scheduler.Now()-s.measured, own.Used >= s.mark || own.Used+s.others+littleFree > v.Size
	s.mu.Unlock()
	switch {
	case !grows:
	case near || age > tooOld:
		k.measure(v, own.Used)
	case age > old && !s.refreshing.Swap(true):
		k.Tasks.Go(func() {
			defer s.refreshing.Store(false)
			k.measure(v, own.Used)
		})
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return v.Size - min(v.Size, s.others)
}

// beginLeap precedes a change that can take any amount of space at once. Those go one at a time, on fresh figures.
func (k *Keeper) beginLeap(v *vldb.Volume) (end func()) {
	s := &k.space
	if len(v.Members) == 1 {
		return func() {}
	}
	h := s.leaps.acquire(k.Scheduler, 0, 0, exclusive)
	var own cf.Usage
	if k.member.Usage(&cf.Call{}, v.Size, &own) == nil {
		k.measure(v, own.Used)
	}
	return func() { s.leaps.release(h) }
}

func (k *Keeper) measure(v *vldb.Volume, own uint64) {
	s := &k.space
	_, _ = s.flights.join(k.Scheduler, func() (struct{}, error) {
		var parts []cf.Usage
		_, _ = k.Router.Usage(v, &parts) // a member that does not answer keeps its last figure
		s.mu.Lock()
		defer s.mu.Unlock()
		s.others = 0
		for i, part := range parts {
			if i == len(s.parts) {
				s.parts = append(s.parts, v.Size/uint64(len(parts))) // until it has answered once
			}
			if part.Size != 0 {
				s.parts[i] = part.Used
			}
			if v.Members[i].ID != k.member.ID() {
				s.others += s.parts[i]
			}
		}
		s.mark, s.measured = own+(v.Size-min(v.Size, own+s.others))/uint64(len(parts)), k.Scheduler.Now()
		return struct{}{}, nil
	})
}
