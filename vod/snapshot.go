package vod

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

func (w *worker) takeSnapshot() error { return w.persist(w.attemptSnapshot) }

func (w *worker) attemptSnapshot(volumes []*vldb.Volume) error {
	if !w.fresh || w.job.Runner != w.id {
		// An attempt that must fail would spend an id, and hold the other members' clients for nothing.
		if err := w.checkLeaders(w.ctx, volumes...); err != nil {
			return err
		}
		if err := w.start(w.job.Step); err != nil {
			return err
		}
	}
	w.fresh = false
	order := cf.SnapshotOrder{ID: w.job.Attempt}
	for _, v := range volumes {
		order.Volumes = append(order.Volumes, cf.VolumeEra{Volume: v.ID, Era: v.Restored.Era})
	}
	taken, err := w.order(volumes[0], order)
	if err != nil {
		return err
	}
	err = w.commit(&vldb.RecordSnapshot{Claim: w.claim(), Attempt: order.ID, Time: taken.Time, Bytes: taken.Bytes})
	if errors.Is(err, vldb.ErrConflict) {
		return errPaused // the job has ended, or has a later attempt
	}
	return err
}

// order asks one copy only. One that does not answer may have left images under
// the attempt's id, and those must not be taken for a part of another instant.
func (w *worker) order(first *vldb.Volume, order cf.SnapshotOrder) (taken cf.SnapshotTaken, err error) {
	mdv := &first.Members[0]
	err = cf.ErrUnavailable
	_ = w.router.Try(mdv, func(b cf.Blade) error {
		taken, err = b.TakeSnapshot(w.ctx, order)
		return nil
	})
	if errors.Is(err, cf.ErrUnavailable) || errors.Is(err, cf.ErrStale) {
		return taken, unavailable("%s did not lead the snapshot: %v", w.memberName(first, mdv), err)
	}
	return taken, err
}

func (w *worker) awaitDeletion() error { return w.awaitMembers(cf.MemberGoal{Without: w.job.Deleted}) }

// MeasuredSnapshot is a snapshot with what it costs.
type MeasuredSnapshot struct {
	*vldb.Snapshot
	// Freed is the bytes that deleting this snapshot alone would free, counting copies
	// once. It is nil if some member could not say.
	Freed *uint64 `json:"freed"`
}

// Snapshots returns all snapshots of an online volume, the oldest first.
func (d *Daemon) Snapshots(ctx context.Context, id cf.VolumeID) ([]MeasuredSnapshot, error) {
	v, err := d.onlineVolume(id)
	if err != nil {
		return nil, err
	}
	return d.Measure(ctx, v, v.Snapshots), ctx.Err()
}

// Measure is Snapshots for some of them. It does not wait for an election.
func (d *Daemon) Measure(ctx context.Context, v *vldb.Volume, snapshots []*vldb.Snapshot) []MeasuredSnapshot {
	all := make([]MeasuredSnapshot, len(snapshots))
	for i, s := range snapshots {
		all[i].Snapshot = s
	}
	for batch := range slices.Chunk(all, cf.MaxImages) {
		if err := d.measure(ctx, v, batch); errors.Is(err, cf.ErrUnavailable) || ctx.Err() != nil {
			break
		}
	}
	return all
}

func (d *Daemon) measure(ctx context.Context, v *vldb.Volume, batch []MeasuredSnapshot) error {
	ids := make([]cf.SnapshotID, len(batch))
	for i, s := range batch {
		ids[i] = s.ID
	}
	var mu sync.Mutex
	sums := make([]uint64, len(batch))
	err := d.onMembers([]*vldb.Volume{v}, func(_ *vldb.Volume, member *vldb.Member) error {
		return d.router.Try(member, func(b cf.Blade) error {
			parts, err := b.MeasureImages(ctx, cf.Images{Member: member.ID, Snapshots: ids})
			if err != nil {
				return err
			}
			if len(parts) != len(ids) {
				return fmt.Errorf("%d images were measured in place of %d", len(parts), len(ids))
			}
			mu.Lock()
			defer mu.Unlock()
			for i, part := range parts {
				sums[i] += part
			}
			return nil
		})
	})
	for i := 0; i < len(batch) && err == nil; i++ {
		batch[i].Freed = &sums[i]
	}
	return err
}
