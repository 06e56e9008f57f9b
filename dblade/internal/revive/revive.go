// Package revive brings a copy of a member up to date, or mends it, from another copy.
//
// A copy that is behind asks the leader for what was born since its own last
// entry. The leader pins its volume and hands the difference out in chunks, while
// clients go on writing. The copy builds the new state in a draft, so a crash or
// a failure on either side leaves it as it was. Clients' writes are held to half
// the speed of the transfer, so each round is smaller than the last, until the
// log can take over.
//
// The images that the pin lists come first, oldest first, each as its difference from
// the one before, so that they share blocks as they do on the leader. Each is kept as soon as it
// is whole: it is right whatever becomes of the transfer, and the next one builds on
// it. So a copy may have images that it does not list yet, and has all that it lists.
package revive

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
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
	// Damaged is told what kept this node from feeding another copy.
	Damaged func(cf.MemberID, error)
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
	r := request{member: cf.MemberID(damage.Volume.ID), kind: askLeaf, snapshot: volume.Snapshot(), leaf: *damage.Leaf}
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
