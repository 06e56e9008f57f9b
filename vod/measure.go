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

// MeasuredSnapshot is a snapshot with what it costs.
type MeasuredSnapshot struct {
	*vldb.Snapshot
	// Freed is the bytes that deleting this snapshot alone would free, counting copies
	// once. It is nil if some member could not say.
	Freed *uint64
}

// Measure returns all snapshots of a volume, the oldest first. It does not wait for an election.
func (d *Daemon) Measure(ctx context.Context, v *vldb.Volume) []MeasuredSnapshot {
	all := make([]MeasuredSnapshot, len(v.Snapshots))
	for i, s := range v.Snapshots {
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
