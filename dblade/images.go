package dblade

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

// A member's leader makes its era and its images follow the map. It logs what it does,
// so every copy has the images that the entries in its log need.

// sweeper remembers what a leader last compared with the map.
type sweeper struct {
	busy atomic.Bool // and owns the rest
	last sweep
}

type sweep struct {
	volume *vldb.Volume
	added  uint64 // images
	// through is the newest image that it kept, and kept the snapshots of the volume up to that one.
	through cf.SnapshotID
	kept    int
}

func snapshotsThrough(v *vldb.Volume, id cf.SnapshotID) int {
	return len(v.Snapshots) - len(v.SnapshotsFrom(id+1))
}

// tendImages starts a sweep if the volume or the images have changed since the last.
func (b *Blade) tendImages(r *run, m *vldb.Map, v *vldb.Volume) {
	s := &r.sweeper
	if _, err := r.member.Lease(); err != nil || s.busy.Swap(true) {
		return
	}
	now := sweep{volume: v, added: r.member.ImagesAdded()}
	if now.volume == s.last.volume && now.added == s.last.added {
		s.busy.Store(false)
		return
	}
	b.tasks.Go(func() {
		defer s.busy.Store(false)
		decided := false
		err := b.onCopy(&cf.Call{Member: r.member.ID()}, func(r *run) (err error) {
			if err = b.restore(r, v); err == nil {
				decided, err = b.sweepSince(r, m, s.last, &now)
			}
			return err
		})
		if err == nil && decided {
			s.last = now
		}
	})
}

// sweepSince looks only at the images after those that the last sweep kept, unless a
// snapshot among those is gone, or an image that was added since is not among the later.
func (b *Blade) sweepSince(r *run, m *vldb.Map, last sweep, now *sweep) (decided bool, err error) {
	if snapshotsThrough(now.volume, last.through) == last.kept {
		now.through = last.through
	}
	whole := now.through == 0
	seen, decided, err := b.sweepImages(r, m, now)
	if err == nil && !whole && seen != now.added-last.added {
		now.through = 0
		_, decided, err = b.sweepImages(r, m, now)
	}
	now.kept = snapshotsThrough(now.volume, now.through)
	return decided, err
}

// sweepImages drops the images after s.through that the map does not keep, and reports
// how many it saw and whether all others are of snapshots.
func (b *Blade) sweepImages(r *run, m *vldb.Map, s *sweep) (seen uint64, decided bool, err error) {
	v, decided := s.volume, true
	for next := s.through + 1; ; {
		images, err := r.member.Images(next)
		if err != nil || len(images) == 0 {
			return seen, decided, err
		}
		seen += uint64(len(images))
		var unwanted []cf.SnapshotID
		for _, image := range images {
			switch next = image.Snapshot + 1; {
			case v.Snapshot(image.Snapshot) != nil:
				s.through = image.Snapshot
			case m.KeepsImage(v, image.Snapshot):
				decided = false
			default:
				unwanted = append(unwanted, image.Snapshot)
			}
		}
		if err := b.dropImages(r, unwanted); err != nil {
			return seen, false, err
		}
	}
}

func (b *Blade) dropImages(r *run, ids []cf.SnapshotID) error {
	// Each takes a few blocks before it frees any, and they may have to come from the reserve.
	const batch = 16
	for some := range slices.Chunk(ids, batch) {
		if err := r.keeper.Tell(&cf.DropImages{Snapshots: some}); err != nil {
			return err
		}
	}
	return nil
}

func (b *Blade) restore(r *run, v *vldb.Volume) error {
	if era, err := r.member.Era(); err != nil || era >= v.Restored.Era {
		return err
	}
	return r.keeper.Tell(&cf.RestoreImage{Snapshot: v.Restored.Snapshot, Era: v.Restored.Era})
}

// reach does the part of a sweep that somebody is waiting for.
func (b *Blade) reach(r *run, goal cf.MemberGoal) error {
	held, err := r.member.ImagesAmong(slices.Compact(slices.Sorted(slices.Values(goal.Without))))
	if err != nil {
		return err
	}
	m := b.config.Volumes.Map()
	v := m.Volume(goal.Member.Volume())
	if v == nil || v.Restored.Era < goal.Era || slices.ContainsFunc(held, func(id cf.SnapshotID) bool { return m.KeepsImage(v, id) }) {
		return errMapBehind
	}
	if err := b.restore(r, v); err != nil {
		return err
	}
	return b.dropImages(r, held)
}

// destroyOrphans frees the images whose copies are gone. It follows the copies, so
// that no crash leaves a copy without its images.
func (b *Blade) destroyOrphans() (err error) {
	var owner uint64
	for _, v := range b.agg.Volumes() {
		switch key := v.Key(); {
		case key.Snapshot == 0:
			owner = key.ID
		case key.ID != owner && key.Snapshot < wafl.Temporary:
			err = errors.Join(err, b.agg.DestroyVolume(v))
		}
	}
	return err
}
