package dblade

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

const (
	// pinLease is how long a pin outlives a check that has stopped renewing it.
	pinLease = 30 * time.Second
	maxPins  = 64 // on a node
	// pinRoom is the free space under which a pin gives back the blocks that clients have freed.
	pinRoom = 2 * cf.MaxIO
)

var errPinLost = &cf.RemoteError{Status: cf.ErrNoSpace, Text: "its aggregate is too full to hold the files still while clients change them"}

// pins are the live files of members, as checks have had them held still. None outlives a restart.
type pins struct {
	mu   sync.Mutex
	held []*pin
}

type pin struct {
	member cf.MemberID
	id     cf.PinID
	volume *wafl.Volume
	// pins.mu guards these.
	until sched.Instant
	lost  bool
}

func (p *pins) find(member cf.MemberID, id cf.PinID) *pin {
	if i := slices.IndexFunc(p.held, func(h *pin) bool { return h.member == member && h.id == id }); i >= 0 {
		return p.held[i]
	}
	return nil
}

// pin is the step of a check that takes the place of an image.
func (b *Blade) pin(r *run, mark cf.Mark) error {
	volume, err := r.member.Pin(mark.Era)
	if err != nil {
		return err
	}
	b.pins.mu.Lock()
	repeated, full := b.pins.find(mark.Member, mark.Pin) != nil, len(b.pins.held) == maxPins
	if !repeated && !full {
		b.pins.held = append(b.pins.held, &pin{member: mark.Member, id: mark.Pin, volume: volume, until: b.sched.Now() + pinLease})
	}
	b.pins.mu.Unlock()
	if repeated || full {
		b.unpin(volume)
	}
	if full && !repeated {
		return &cf.RemoteError{Status: cf.ErrInterrupted, Text: "its node is taking part in too many checks"}
	}
	return nil
}

func (b *Blade) unpin(volume *wafl.Volume) {
	if err := b.agg.DestroyVolume(volume); err != nil && !errors.Is(err, wafl.ErrNoVolume) && b.ctx.Err() == nil {
		b.config.Log.Error("the space that a check held cannot be freed before a restart", "error", err)
	}
}

// TendPin implements cf.Census.
func (b *Blade) TendPin(_ context.Context, order cf.PinOrder) error {
	b.pins.mu.Lock()
	p := b.pins.find(order.Member, order.Pin)
	if p != nil {
		p.until = b.sched.Now() + pinLease
	}
	b.pins.mu.Unlock()
	if p != nil && order.End {
		b.endPin(p)
	}
	return nil
}

func (b *Blade) endPin(p *pin) {
	b.pins.mu.Lock()
	b.pins.held = slices.DeleteFunc(b.pins.held, func(other *pin) bool { return other == p })
	b.pins.mu.Unlock()
	b.unpin(p.volume)
}

// tendPins ends the pins that nobody wants, and empties those whose space clients may need.
func (b *Blade) tendPins() {
	b.pins.mu.Lock()
	held := slices.Clone(b.pins.held)
	b.pins.mu.Unlock()
	for _, p := range held {
		r := b.replica(p.member)
		inTheWay := r != nil && b.agg.Stats().Free < pinRoom && !p.volume.SameFiles(r.volume)
		b.pins.mu.Lock()
		p.lost = p.lost || inTheWay
		expired := b.sched.Now() >= p.until
		b.pins.mu.Unlock()
		if expired || r == nil {
			b.endPin(p)
		} else if inTheWay {
			b.unpin(p.volume)
		}
	}
}

func (b *Blade) pinned(member cf.MemberID, id cf.PinID) (*wafl.Volume, error) {
	b.pins.mu.Lock()
	defer b.pins.mu.Unlock()
	switch p := b.pins.find(member, id); {
	case p == nil:
		return nil, cf.ErrUnavailable
	case p.lost:
		return nil, errPinLost
	default:
		return p.volume, nil
	}
}

// Count implements cf.Census.
func (b *Blade) Count(ctx context.Context, q cf.CensusQuery) (page cf.CensusPage, err error) {
	if (q.Instant.Snapshot == 0) == (q.Instant.Pin == 0) || len(q.Inodes) > cf.MaxRecords || len(q.Buckets) > cf.CensusBuckets {
		return page, cf.ErrInvalid
	}
	v := b.config.Volumes.Map().Volume(q.Member.Volume())
	if v == nil {
		return page, cf.ErrUnavailable
	}
	var pinned *wafl.Volume
	if q.Instant.Pin != 0 {
		if pinned, err = b.pinned(q.Member, q.Instant.Pin); err != nil {
			return page, err
		}
	}
	err = b.onMember(&cf.Call{Member: q.Member, Snapshot: q.Instant.Snapshot}, func(r *run) (err error) {
		page, err = r.member.Count(ctx, v, pinned, &q)
		return err
	})
	return page, err
}
