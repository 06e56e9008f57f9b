package vod

import (
	"context"
	"errors"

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
	taken, err := w.order(w.ctx, volumes[0], order)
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
func (d *Daemon) order(ctx context.Context, first *vldb.Volume, order cf.SnapshotOrder) (taken cf.SnapshotTaken, err error) {
	mdv := &first.Members[0]
	err = cf.ErrUnavailable
	_ = d.router.Try(mdv, func(b cf.Blade) error {
		taken, err = b.TakeSnapshot(ctx, order)
		return nil
	})
	if errors.Is(err, cf.ErrUnavailable) || errors.Is(err, cf.ErrStale) {
		return taken, unavailable("%s did not lead the snapshot: %v", d.memberName(first, mdv), err)
	}
	return taken, err
}

func (w *worker) awaitDeletion() error { return w.awaitMembers(cf.MemberGoal{Without: w.job.Deleted}) }
