package revive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// weighBudget bounds the blocks that are read to learn the size of a member.
const weighBudget = 1 << 15

// ErrStartOver means that the member would fit on this disk only in place of the
// copy that is there, and that its other copies can do without that one meanwhile.
var ErrStartOver = errors.New("there is no room for the difference beside the old copy")

// admit keeps a transfer from filling the disk for nothing. Only one that fits in
// a chunk may use the reserve: it may be what a delete left.
func (f *fetch) admit(ctx context.Context, res *reply, bytes int) error {
	purpose := wafl.Releases
	if f.received += bytes; f.received > wafl.MaxChunk || !res.done {
		purpose = wafl.Grows
		if err := f.checkSize(ctx); err != nil {
			return err
		}
	}
	err := f.Aggregate.Accept(bytes, purpose)
	if errors.Is(err, wafl.ErrNoSpace) && !f.madeRoom {
		// Images that the leader has dropped are kept to build on, until their space is needed.
		f.madeRoom = true
		f.destroyImages(func(image state) bool {
			_, listed := slices.BinarySearchFunc(f.images, image.index, func(s state, index uint64) int { return cmp.Compare(s.index, index) })
			return !listed && image.index <= f.live.index
		})
		err = f.Aggregate.Accept(bytes, purpose)
	}
	if errors.Is(err, wafl.ErrNoSpace) && purpose == wafl.Grows && res.spare && f.Volume.Applied().Index > 0 {
		return ErrStartOver
	}
	return err
}

func (f *fetch) destroyImages(which func(state) bool) {
	for _, image := range f.Aggregate.Snapshots(f.Volume.Key().ID) {
		if which(stateOf(image)) {
			f.destroy(&image)
		}
	}
}

// checkSize fails, once, if the member and its images would not fit even in place of this copy.
func (f *fetch) checkSize(ctx context.Context) error {
	if f.weighed {
		return nil
	}
	free := f.Aggregate.Stats().Free
	if f.weighed = true; f.atMost <= free {
		return nil
	}
	if origin := f.Aggregate.Volume(f.Origin); origin != nil {
		f.request.since = origin.Applied().Index
	} else if f.Origin.ID != 0 && f.Aggregate.Volume(wafl.VolumeKey{ID: f.Origin.ID}) != nil {
		return nil // nobody knows how much it will share with its parent
	}
	res, _, err := f.ask(ctx, f.Leader, &request{member: f.request.member, kind: askSize, transfer: f.request.transfer, since: f.request.since}, chunkTimeout, nil)
	if err != nil || res.size <= free {
		return err
	}
	pin, err := f.Volume.Pin()
	if err != nil {
		return err
	}
	defer f.destroy(&pin)
	if own, exact := f.weigh(pin, f.request.since); exact && res.size > free+own {
		return fmt.Errorf("the member takes %d MiB with its snapshots, and this disk has room for %d: %w", res.size>>20, (free+own)>>20, wafl.ErrNoSpace)
	}
	return nil
}

// weigh returns about the bytes that were born after an index in a pin and its member's images.
// Unless it is exact, that is too little.
func (s *Service) weigh(pin *wafl.Volume, since uint64) (bytes uint64, exact bool) {
	states := append(s.Aggregate.Snapshots(pin.Key().ID), pin)
	slices.SortStableFunc(states, func(v, w *wafl.Volume) int { return cmp.Compare(v.Applied().Index, w.Applied().Index) })
	budget, exact := weighBudget, true
	for _, v := range states {
		n, err := v.Weigh(since, &budget)
		bytes, since, exact = bytes+n, max(since, v.Applied().Index), exact && err == nil
	}
	return bytes, exact && budget > 0
}
