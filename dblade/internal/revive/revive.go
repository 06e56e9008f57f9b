// Package revive brings a copy of a member up to date, or mends it, from another copy.
//
// A copy that is behind asks the leader for what was born since its own last
// entry. The leader pins its volume and hands the difference out in chunks, while
// clients go on writing. The copy builds the new state in a draft, so a crash or
// a failure on either side leaves it as it was. Clients' writes are held to half
// the speed of the transfer, so each round is smaller than the last, until the
// log can take over.
package revive

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/cf/wire"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

const (
	chunkTimeout = 20 * time.Second
	leafTimeout  = 2 * time.Second
	// mendAttempts give the other copies time to apply the entry that wrote a block.
	mendAttempts = 3
	mendPause    = 200 * time.Millisecond
)

// Config is what a Service works with.
type Config struct {
	Aggregate *wafl.Aggregate
	Network   cf.Network
	Scheduler sched.Scheduler
	// Leads reports whether this node holds a member's lease.
	Leads func(cf.MemberID) bool
	// CanSpare reports whether it leads a current majority of a member without one node.
	CanSpare func(cf.MemberID, cf.NodeID) bool
	// Others returns the other nodes that hold a member.
	Others func(cf.MemberID) []cf.NodeID
}

// Service is both ends of one node's transfers.
type Service struct {
	Config
	Sent, Received atomic.Uint64 // bytes of differences

	feeding atomic.Int32 // len(feeds)
	mu      sync.Mutex
	feeds   []*feed
}

// Start serves the other copies.
func Start(config Config) *Service {
	s := &Service{Config: config}
	if s.Network != nil {
		s.Network.Serve(cf.ServiceCopies, s.serve)
	}
	return s
}

// request asks for a leaf, or for a chunk.
type request struct {
	member cf.MemberID
	isLeaf bool
	leaf   wafl.Leaf

	transfer uint64 // the same for all chunks of one difference
	since    uint64
	atLeast  uint64 // the index that the result must have reached; zero from a blank copy
	from     wafl.Cursor
}

func (r *request) code(c *wire.Codec) {
	wire.Number(c, &r.member)
	c.Flag(&r.isLeaf)
	for _, n := range [...]*uint64{&r.leaf.Inode, &r.leaf.Index, &r.leaf.Sum, &r.transfer, &r.since, &r.atLeast} {
		wire.Number(c, n)
	}
	codeCursor(c, &r.from)
}

func codeCursor(c *wire.Codec, cursor *wafl.Cursor) {
	for _, n := range [...]*uint64{&cursor.File, &cursor.Block, &cursor.Tree, &cursor.Leaf} {
		wire.Number(c, n)
	}
}

type reply struct {
	status cf.Status
	next   wafl.Cursor
	done   bool
	size   uint64 // of the whole member, in bytes
	spare  bool   // the member has a current majority without the copy that asks
}

func (r *reply) code(c *wire.Codec) {
	wire.Number(c, &r.status)
	codeCursor(c, &r.next)
	c.Flag(&r.done)
	wire.Number(c, &r.size)
	c.Flag(&r.spare)
}

func (s *Service) ask(ctx context.Context, node cf.NodeID, r *request, timeout time.Duration, into []byte) (res reply, data []byte, err error) {
	c := wire.Writer(nil)
	r.code(&c)
	x := cf.Exchange{Timeout: timeout, Head: c.Written(), Into: into}
	if err := s.Network.Call(ctx, node, cf.ServiceCopies, &x); err != nil {
		return res, nil, err
	}
	c = wire.Reader(x.Reply)
	res.code(&c)
	if err := c.Finish(); err != nil {
		return res, nil, err
	}
	return res, x.Into, res.status.Err()
}

// Order says what to fetch.
type Order struct {
	Volume  *wafl.Volume
	Leader  cf.NodeID
	Whole   bool   // trust nothing that the volume has
	AtLeast uint64 // the index that the result must have reached
}

// Fetch returns a finished draft of the leader's state, which the caller installs
// or destroys. cf.ErrUnavailable means that the node is not far enough.
func (s *Service) Fetch(ctx context.Context, o Order) (*wafl.Volume, error) {
	draft, err := o.Volume.Draft(o.Whole)
	if err != nil {
		return nil, err
	}
	if err := s.fill(ctx, draft, o); err != nil {
		return nil, errors.Join(err, s.Aggregate.DestroyVolume(draft))
	}
	return draft, nil
}

func (s *Service) fill(ctx context.Context, draft *wafl.Volume, o Order) error {
	buf := bulk.Get(wafl.MaxChunk)
	defer buf.Release()
	r := request{member: cf.MemberID(o.Volume.Key().ID), transfer: uint64(s.Scheduler.Jitter(1<<62)) + 1, since: draft.Applied().Index}
	r.atLeast = max(o.AtLeast, o.Volume.Applied().Index)
	for {
		res, chunk, err := s.ask(ctx, o.Leader, &r, chunkTimeout, buf.Data)
		if err != nil {
			return fmt.Errorf("asking node %d: %w", o.Leader, err)
		}
		s.Received.Add(uint64(len(chunk)))
		if err := s.admit(o, &res, len(chunk), r.from == wafl.Cursor{}); err != nil {
			return err
		}
		if err := s.Mending(ctx, func() error { return draft.Absorb(chunk) }); err != nil || res.done {
			return err
		}
		r.from = res.next
	}
}

// ErrStartOver means that the member would fit on this disk only in place of the
// copy that is there, and that its other copies can do without that one meanwhile.
var ErrStartOver = errors.New("there is no room for the difference beside the old copy")

// admit keeps a transfer from filling the disk for nothing. Only a difference of
// one chunk may use the reserve: it may be what a delete left.
func (s *Service) admit(o Order, res *reply, bytes int, first bool) error {
	if first && res.done {
		return s.Aggregate.Accept(bytes, wafl.Frees)
	}
	if room := s.Aggregate.Stats().Free + sizeOf(o.Volume); first && res.size > room {
		return fmt.Errorf("the member takes %d MiB, and this disk has room for %d: %w", res.size>>20, room>>20, wafl.ErrNoSpace)
	}
	err := s.Aggregate.Accept(bytes, wafl.Grows)
	if errors.Is(err, wafl.ErrNoSpace) && res.spare && o.Volume.Applied().Index > 0 {
		return ErrStartOver
	}
	return err
}

func sizeOf(volume *wafl.Volume) (bytes uint64) {
	_ = volume.View(true, func(r *wafl.Reader) error { // one that is gone takes nothing
		_, bytes = r.Usage()
		return nil
	})
	return bytes
}

// maxMends bounds the blocks that one operation mends: twice those of the largest I/O.
const maxMends = 2 * cf.MaxIO / wafl.BlockSize

// Mending runs an operation again after each damaged block that it could mend. If a
// block may yet be mended, by a copy that is away or behind, it fails with cf.ErrUnavailable.
func (s *Service) Mending(ctx context.Context, operation func() error) error {
	err := operation()
	for i := 0; err != nil && i < maxMends; i++ {
		damage, ok := errors.AsType[*wafl.DamageError](err)
		if !ok {
			break
		}
		if mended, later := s.mend(ctx, damage); later {
			return cf.ErrUnavailable
		} else if !mended {
			break
		}
		err = operation()
	}
	return err
}

// Mend repairs a block of data from any copy that has the same one, and reports whether it could.
func (s *Service) Mend(ctx context.Context, damage *wafl.DamageError) bool {
	mended, _ := s.mend(ctx, damage)
	return mended
}

// mend says later if it failed only for want of an answer: no other copy has the block damaged too.
func (s *Service) mend(ctx context.Context, damage *wafl.DamageError) (mended, later bool) {
	volume := s.Aggregate.Volume(damage.Volume)
	if damage.Leaf == nil || volume == nil {
		return false, false
	}
	r := request{member: cf.MemberID(damage.Volume.ID), isLeaf: true, leaf: *damage.Leaf}
	buf := make([]byte, wafl.BlockSize)
	for attempt := 1; ; attempt++ {
		var lagging, away, failed bool
		for _, node := range s.Others(r.member) {
			_, data, err := s.ask(ctx, node, &r, leafTimeout, buf)
			if err == nil {
				err = volume.Mend(r.leaf, data)
			}
			switch {
			case err == nil:
				return true, false
			case errors.Is(err, cf.ErrNotFound):
				lagging = true
			case errors.Is(err, cf.ErrUnavailable):
				away = true
			default:
				failed = true
			}
		}
		if !lagging || attempt == mendAttempts {
			return false, (lagging || away) && !failed
		}
		s.Scheduler.Sleep(mendPause)
	}
}
