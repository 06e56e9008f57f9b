package dblade

import (
	"context"
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/pcpi"
	"github.com/sheafnas/sheaf/vldb"
)

// TakeSnapshot implements cf.Snapshots.
func (b *Blade) TakeSnapshot(ctx context.Context, order cf.SnapshotOrder) (cf.SnapshotTaken, error) {
	if len(order.Volumes) == 0 || (order.ID == 0) == (order.Pin == 0) || order.ID > cf.MaxSnapshotID {
		return cf.SnapshotTaken{}, cf.ErrInvalid
	}
	if !b.leads(cf.MemberOf(order.Volumes[0].Volume, 0)) {
		return cf.SnapshotTaken{}, cf.ErrUnavailable
	}
	return pcpi.Lead(ctx, b.sched, b.stripes.Router, b.config.Volumes.Map(), order)
}

// Mark implements cf.Snapshots.
func (b *Blade) Mark(_ context.Context, mark cf.Mark) (res cf.Marked, err error) {
	err = b.inVolume(&cf.Call{Member: mark.Member}, func(r *run, v *vldb.Volume) (err error) {
		pin := func(mark cf.Mark) error { return b.pin(r, mark) }
		res, err = pcpi.Party{Member: r.member, Keeper: r.keeper, Lead: r.lead, Gate: r.gate, Pin: pin}.Mark(v, mark)
		return err
	})
	return res, err
}

// AwaitMember implements cf.Snapshots.
func (b *Blade) AwaitMember(ctx context.Context, goal cf.MemberGoal) (err error) {
	if len(goal.Without) > cf.MaxImages {
		return cf.ErrInvalid
	}
	// Only the map is worth waiting for here: another copy may lead.
	_ = b.stripes.Router.Persist(mapWait, ctx.Done(), func() error {
		err = b.onCopy(&cf.Call{Member: goal.Member}, func(r *run) error { return b.reach(r, goal) })
		if errors.Is(err, errMapBehind) {
			return err
		}
		return nil
	})
	return err
}

// MeasureImages implements cf.Snapshots. An image that is gone frees nothing.
func (b *Blade) MeasureImages(ctx context.Context, images cf.Images) (freed []uint64, err error) {
	if len(images.Snapshots) > cf.MaxImages || slices.Contains(images.Snapshots, 0) {
		return nil, cf.ErrInvalid
	}
	err = b.onCopy(&cf.Call{Member: images.Member}, func(r *run) (err error) {
		freed, err = r.member.MeasureImages(ctx, images.Snapshots)
		return err
	})
	return freed, err
}
