package revive

import (
	"context"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/cf/wire"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

const (
	// feedLifetime is how long a pin waits for the next request.
	feedLifetime = 30 * time.Second
	// Clients may write maxCredit ahead of a transfer. It holds each write for at
	// most maxHold, and none once it has stood still for pacingTime.
	maxCredit  = 4 << 20
	maxHold    = 250 * time.Millisecond
	pacingTime = time.Second
	// changeCost is what a change costs a transfer beside its data.
	changeCost = 512
)

// feed is a transfer to one other copy of one member, which has at most one. Service.mu guards it.
type feed struct {
	member   cf.MemberID
	to       cf.NodeID
	transfer uint64
	pin      *wafl.Volume // nil once it is all sent
	used     sched.Instant
	credit   int
}

func (s *Service) serve(ctx context.Context, in *cf.Request) bool {
	if in.NoWait {
		return false
	}
	var r request
	var res reply
	c := wire.Reader(in.Head)
	r.code(&c)
	err := c.Finish()
	volume := s.Aggregate.Volume(wafl.VolumeKey{ID: uint64(r.member)})
	switch {
	case err != nil:
	case volume == nil:
		err = cf.ErrUnavailable
	case r.isLeaf:
		in.ReplyData, err = readLeaf(volume, r.leaf)
	default:
		in.ReplyData, err = s.nextChunk(ctx, volume, in.From, &r, &res)
	}
	c, res.status = wire.Writer(in.Reply), cf.StatusOf(err)
	res.code(&c)
	in.Reply = c.Written()
	return true
}

func readLeaf(volume *wafl.Volume, leaf wafl.Leaf) (*bulk.Buffer, error) {
	buf := bulk.Get(wafl.BlockSize)
	found, err := volume.ReadLeaf(leaf, buf.Data)
	if found && err == nil {
		return buf, nil
	}
	if buf.Release(); err == nil {
		err = cf.ErrNotFound
	}
	return nil, err
}

func (s *Service) nextChunk(ctx context.Context, volume *wafl.Volume, to cf.NodeID, r *request, res *reply) (*bulk.Buffer, error) {
	f, pin, err := s.feedFor(volume, to, r)
	if err != nil {
		return nil, err
	}
	buf, n := bulk.Get(wafl.MaxChunk), 0
	err = s.Mending(ctx, func() (err error) {
		n, res.next, res.done, err = pin.Difference(r.since, r.from, buf.Data)
		return err
	})
	s.mu.Lock()
	f.used, f.credit = s.Scheduler.Now(), min(max(f.credit, -maxCredit)+n/2, maxCredit)
	if res.done || err != nil {
		s.unpin(f)
	}
	s.mu.Unlock()
	if err != nil {
		buf.Release()
		return nil, err
	}
	s.Sent.Add(uint64(n))
	res.size, res.spare = sizeOf(volume), s.CanSpare(r.member, to)
	buf.Data = buf.Data[:n]
	return buf, nil
}

func (s *Service) feedFor(volume *wafl.Volume, to cf.NodeID, r *request) (*feed, *wafl.Volume, error) {
	s.mu.Lock()
	i := slices.IndexFunc(s.feeds, func(f *feed) bool { return f.member == r.member && f.to == to })
	if i >= 0 && s.feeds[i].transfer == r.transfer && s.feeds[i].pin != nil {
		defer s.mu.Unlock()
		return s.feeds[i], s.feeds[i].pin, nil
	}
	s.mu.Unlock()
	// A blank copy votes once it is filled, so it must be filled with all that was
	// acknowledged. No other may wait for a lease: the leader may need it to get one.
	if r.from != (wafl.Cursor{}) || r.atLeast == 0 && !s.Leads(r.member) || volume.Applied().Index < r.atLeast {
		return nil, nil, cf.ErrUnavailable
	}
	pin, err := volume.Pin()
	if err != nil {
		return nil, nil, err
	}
	s.drop(func(f *feed) bool { return f.member == r.member && f.to == to })
	f := &feed{member: r.member, to: to, transfer: r.transfer, pin: pin, used: s.Scheduler.Now(), credit: maxCredit}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.feeds = append(s.feeds, f)
	s.feeding.Store(int32(len(s.feeds)))
	return f, pin, nil
}

func (s *Service) unpin(f *feed) {
	if f.pin != nil {
		_ = s.Aggregate.DestroyVolume(f.pin) // the next start destroys what is left
		f.pin = nil
	}
}

func (s *Service) drop(which func(*feed) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.feeds = slices.DeleteFunc(s.feeds, func(f *feed) bool {
		if !which(f) {
			return false
		}
		s.unpin(f)
		return true
	})
	s.feeding.Store(int32(len(s.feeds)))
}

// Tend ends the transfers that were abandoned, or whose copies are now current.
func (s *Service) Tend(isCurrent func(cf.MemberID, cf.NodeID) bool) {
	if s.feeding.Load() > 0 {
		now := s.Scheduler.Now()
		s.drop(func(f *feed) bool {
			return now-f.used > feedLifetime || f.pin == nil && (now-f.used > pacingTime || isCurrent(f.member, f.to))
		})
	}
}

// Pace holds a change back while its member's clients outrun a transfer.
func (s *Service) Pace(member cf.MemberID, bytes int) {
	if s.feeding.Load() == 0 {
		return
	}
	cost, began := bytes+changeCost, s.Scheduler.Now()
	for s.charge(member, cost, s.Scheduler.Now()-began >= maxHold) {
		s.Scheduler.Sleep(2 * time.Millisecond)
	}
}

// charge takes the cost from the member's transfers, unless it reports that the change must wait.
func (s *Service) charge(member cf.MemberID, cost int, overdue bool) (wait bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.Scheduler.Now()
	if !overdue && slices.ContainsFunc(s.feeds, func(f *feed) bool { return f.member == member && f.credit <= 0 && now-f.used < pacingTime }) {
		return true
	}
	for _, f := range s.feeds {
		if f.member == member {
			f.credit -= cost
		}
	}
	return false
}
