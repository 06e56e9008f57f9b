package revive

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/cf/wire"
	"github.com/sheafnas/sheaf/dblade/internal/member"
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
	image    *wafl.Volume // a pin of the one that was last asked for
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
	case r.kind == askLeaf:
		in.ReplyData, err = s.readLeaf(volume, &r)
	default:
		in.ReplyData, err = s.feed(ctx, volume, in.From, &r, &res)
	}
	c, res.status = wire.Writer(in.Reply), cf.StatusOf(err)
	res.code(&c)
	in.Reply = c.Written()
	return true
}

func (s *Service) imageOf(id cf.MemberID, snapshot uint64) *wafl.Volume {
	if snapshot == 0 || snapshot > uint64(cf.MaxSnapshotID) {
		return nil
	}
	return s.Aggregate.Volume(wafl.VolumeKey{ID: uint64(id), Snapshot: snapshot})
}

// readLeaf looks in the image that was named, or without it in the live files.
func (s *Service) readLeaf(volume *wafl.Volume, r *request) (*bulk.Buffer, error) {
	buf := bulk.Get(wafl.BlockSize)
	found, err := cmp.Or(s.imageOf(r.member, r.snapshot), volume).ReadLeaf(r.leaf, buf.Data)
	if found && err == nil {
		return buf, nil
	}
	if buf.Release(); err == nil || errors.Is(err, wafl.ErrNoVolume) {
		err = cf.ErrNotFound
	}
	return nil, err
}

// feed answers one request of a transfer.
func (s *Service) feed(ctx context.Context, volume *wafl.Volume, to cf.NodeID, r *request, res *reply) (data *bulk.Buffer, err error) {
	f, pin, err := s.feedFor(volume, to, r)
	if err != nil {
		return nil, err
	}
	sent := 0
	switch r.kind {
	case askList:
		err = s.Mending(ctx, func() error { return s.list(pin, r, res) })
	case askSize:
		if res.size, _ = s.weigh(pin, r.since); r.since == 0 {
			res.size -= min(res.size, s.Aggregate.Overcount()) // all of which may be this member's
		}
	default:
		if data, err = s.chunks(ctx, f, pin, r, res); err == nil {
			sent = len(data.Data)
		}
	}
	s.mu.Lock()
	f.used, f.credit = s.Scheduler.Now(), min(max(f.credit, -maxCredit)+sent/2, maxCredit)
	if err != nil || r.kind == askChunks && r.wants[0].snapshot == 0 && res.done {
		s.unpin(f)
	}
	s.mu.Unlock()
	if errors.Is(err, wafl.ErrNoVolume) { // the pin was dropped meanwhile
		return nil, cf.ErrUnavailable
	} else if err != nil {
		s.Damaged(r.member, err)
		return nil, err
	}
	s.Sent.Add(uint64(sent))
	res.spare = s.CanSpare(r.member, to)
	return data, nil
}

// list describes the pin and some of its images.
func (s *Service) list(pin *wafl.Volume, r *request, res *reply) error {
	var rows []member.Image
	err := pin.View(true, func(reader *wafl.Reader) (err error) {
		rows, err = member.LoadImages(reader, cf.SnapshotID(r.snapshot), maxListed)
		return err
	})
	res.live, res.images, res.size = stateOf(pin), make([]state, len(rows)), s.Aggregate.Stats().Used
	for i, row := range rows {
		res.images[i] = state{snapshot: uint64(row.Snapshot), index: row.Index}
		if image := s.imageOf(r.member, uint64(row.Snapshot)); image != nil {
			restored := image.Restored()
			res.images[i].restoredAt, res.images[i].restoredFrom = restored.Index, restored.Snapshot
		}
	}
	return err
}

// chunks packs the differences that are wanted, in order, until one is unfinished or its image is gone.
func (s *Service) chunks(ctx context.Context, f *feed, pin *wafl.Volume, r *request, res *reply) (*bulk.Buffer, error) {
	buf, size, from := bulk.Get(wafl.MaxChunk), 0, r.from
	for _, w := range r.wants {
		if len(buf.Data)-size < wafl.MinChunk {
			break
		}
		source, err := pin, error(nil)
		if w.snapshot != 0 {
			source, err = s.pinImage(f, w)
		}
		n := 0
		if source != nil {
			err = s.Mending(ctx, func() (err error) {
				n, res.next, res.done, err = source.Difference(w.since, from, buf.Data[size:])
				return err
			})
		}
		if err != nil {
			buf.Release()
			return nil, err
		}
		if source == nil {
			break
		}
		if size, from, res.chunks = size+n, (wafl.Cursor{}), append(res.chunks, uint32(n)); !res.done {
			break
		}
	}
	buf.Data = buf.Data[:size]
	return buf, nil
}

// pinImage holds the image that is being sent, or a transfer that takes longer than
// the oldest snapshot lives would never end. It returns nil if the image is gone.
func (s *Service) pinImage(f *feed, w want) (*wafl.Volume, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.pin == nil {
		return nil, cf.ErrUnavailable
	}
	if f.image != nil && f.image.Snapshot() == w.snapshot {
		return f.image, nil
	}
	s.destroy(&f.image)
	image := s.imageOf(f.member, w.snapshot)
	if image == nil || image.Applied().Index != w.index {
		return nil, nil
	}
	var err error
	if f.image, err = image.Pin(); errors.Is(err, wafl.ErrNoVolume) {
		err = nil
	}
	return f.image, err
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
	if r.kind != askList || r.snapshot != 0 || r.atLeast == 0 && !s.Leads(r.member) || volume.Applied().Index < max(r.atLeast, 1) {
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
	s.destroy(&f.pin)
	s.destroy(&f.image)
}

func (s *Service) destroy(temporary **wafl.Volume) {
	if *temporary != nil {
		_ = s.Aggregate.DestroyVolume(*temporary) // the next start destroys what is left
		*temporary = nil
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
