package member

import (
	"context"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// MeasureImages implements cf.Snapshots.
func (m *Member) MeasureImages(ctx context.Context, ids []cf.SnapshotID) (freed []uint64, err error) {
	if _, err := m.Lease(); err != nil {
		return nil, err
	}
	freed, err = make([]uint64, len(ids)), m.agg.Drain(ctx)
	for i := 0; i < len(ids) && err == nil; i++ {
		if image := m.agg.Volume(ImageKey(m.ID(), ids[i])); image != nil {
			freed[i], err = image.Exclusive(ctx)
		}
		if errors.Is(err, wafl.ErrNoVolume) {
			freed[i], err = 0, nil
		}
	}
	if ctx.Err() != nil {
		return nil, cf.ErrUnavailable // nobody is listening, and it is no fault of the copy
	}
	return freed, translate(err)
}
