package revive

import (
	"cmp"
	"slices"

	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// shelf is the states of a member that this disk has, and chooses what each draft
// starts from. Any earlier state will do, so the choice affects only bytes and space.
// The copy's log may destroy an image meanwhile, which ends the transfer.
type shelf struct {
	agg *wafl.Aggregate
	Order
	trusted []shelved // in order of index
	// found and parents are the images of the member and of a clone's parent, when the transfer began.
	found, parents []*wafl.Volume
}

type shelved struct {
	index  uint64
	volume *wafl.Volume
}

func newShelf(agg *wafl.Aggregate, o Order) *shelf {
	s := &shelf{agg: agg, Order: o, found: agg.Snapshots(o.Volume.Key().ID)}
	if o.Origin.ID != 0 {
		s.parents = agg.Snapshots(o.Origin.ID)
	}
	if o.Whole {
		return s
	}
	for _, image := range s.found {
		s.add(image)
	}
	if origin := agg.Volume(o.Origin); origin != nil {
		s.add(origin)
	}
	return s
}

func (s *shelf) search(index uint64) (int, bool) {
	return slices.BinarySearchFunc(s.trusted, index, func(e shelved, index uint64) int { return cmp.Compare(e.index, index) })
}

func (s *shelf) add(image *wafl.Volume) {
	e := shelved{image.Applied().Index, image}
	if i, found := s.search(e.index); found {
		s.trusted[i] = e
	} else {
		s.trusted = slices.Insert(s.trusted, i, e)
	}
}

func (s *shelf) image(snapshot uint64) *wafl.Volume {
	if snapshot == 0 {
		return nil
	}
	return s.agg.Volume(wafl.VolumeKey{ID: s.Volume.Key().ID, Snapshot: snapshot})
}

// trusts reports whether an image, which may be nil, is fit to build on.
func (s *shelf) trusts(image *wafl.Volume) bool {
	if image == nil || !s.Whole {
		return image != nil
	}
	i, found := s.search(image.Applied().Index)
	return found && s.trusted[i].volume == image
}

func (s *shelf) has(wanted state) bool {
	image := s.image(wanted.snapshot)
	return s.trusts(image) && image.Applied().Index == wanted.index
}

func (s *shelf) keep(draft *wafl.Volume, as state) error {
	image, err := draft.Keep(as.snapshot)
	if err == nil {
		s.add(image)
	}
	return err
}

// latest returns the newest state that is not after an index. Its volume is nil if there is none.
func (s *shelf) latest(index uint64) (best shelved) {
	for i, _ := s.search(index + 1); i > 0 && best.volume == nil; i-- {
		if e := s.trusted[i-1]; e.volume.Applied().Index == e.index { // or it is gone
			best = e
		}
	}
	if live := s.Volume.Applied().Index; !s.Whole && live <= index && live > best.index {
		return shelved{live, s.Volume}
	}
	return best
}

// around returns the images that share the most with one of the member's, whether that still exists or not.
func (s *shelf) around(snapshot uint64) []*wafl.Volume {
	if image := s.image(snapshot); image != nil {
		return []*wafl.Volume{image}
	}
	var before, after *wafl.Volume
	for _, e := range s.trusted {
		if key := e.volume.Key(); key.Snapshot < snapshot {
			before = e.volume
		} else if after == nil {
			after = e.volume
		}
	}
	return present(before, cmp.Or(after, s.Volume))
}

// neighbours returns the images on either side of a number, with last in place of a newer one.
func neighbours(images []*wafl.Volume, snapshot uint64, last *wafl.Volume) []*wafl.Volume {
	i, _ := slices.BinarySearchFunc(images, snapshot, func(v *wafl.Volume, n uint64) int { return cmp.Compare(v.Key().Snapshot, n) })
	if i < len(images) {
		last = images[i]
	}
	if i == 0 {
		return present(last)
	}
	return present(last, images[i-1])
}

func present(volumes ...*wafl.Volume) []*wafl.Volume {
	return slices.DeleteFunc(volumes, func(v *wafl.Volume) bool { return v == nil })
}

// draft starts on an image or, with snapshot zero, on the live files.
func (s *shelf) draft(target state) (*wafl.Volume, error) {
	start := s.latest(target.index)
	base := wafl.Base{Files: start.volume, Private: target.snapshot == 0 && !s.Whole, Around: s.around}
	if target.restoredAt > start.index {
		if from := s.image(target.restoredFrom); s.trusts(from) {
			base.Files, base.RestoredAt = from, target.restoredAt
		} else {
			base.Similar = append(s.around(target.restoredFrom), present(start.volume)...)
		}
	}
	// In a rebuild, or for a gap, the disk has a state that is as new as the target.
	if s.Whole || s.Volume.Applied().Index > target.index {
		base.Similar = append(base.Similar, neighbours(s.found, cmp.Or(target.snapshot, wafl.Temporary), s.Volume)...)
	}
	if start.volume == nil && s.Origin.ID != 0 {
		base.Similar = append(base.Similar, neighbours(s.parents, s.Origin.Snapshot, s.agg.Volume(wafl.VolumeKey{ID: s.Origin.ID}))...)
	}
	return s.Volume.Draft(base)
}
