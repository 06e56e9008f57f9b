package wafl

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
)

// ErrImageLost means that clients needed the space that an Image was holding.
var ErrImageLost = errors.New("the aggregate is too full to hold an image still while clients write; try again")

// Image is one consistency point, kept from being overwritten while clients go
// on. There is one at a time.
type Image struct {
	agg  *Aggregate
	root root
	lost atomic.Bool

	// The blocks that later generations let go. Aggregate.mu guards them.
	held blockSet
	idle uint64
}

// Image takes a consistency point and holds it until Release.
func (a *Aggregate) Image() (*Image, error) {
	a.imaging.Lock()
	a.checkpointing.Lock()
	defer a.checkpointing.Unlock()
	if err := a.checkpoint(); err != nil {
		a.imaging.Unlock()
		return nil, err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.space.image = &Image{agg: a, root: a.durable, held: blockSet{}}
	return a.space.image, nil
}

func (im *Image) hold(g *generation) {
	for region, held := range g.held {
		im.held.region(region).merge(held)
	}
	im.idle += g.idle
}

// surrender gives the held blocks back, and reports whether there were any.
func (im *Image) surrender() bool {
	a := im.agg
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.space.image != im || im.idle == 0 {
		return false
	}
	im.lost.Store(true)
	a.space.image = nil
	a.publish()
	return true
}

// Err returns an error if the image is no longer whole, or the aggregate is
// closing. What was read from it then means nothing.
func (im *Image) Err() error {
	if im.lost.Load() {
		return ErrImageLost
	}
	return im.agg.Fault()
}

// Release ends the image. Its Readers must not be used afterwards.
func (im *Image) Release() {
	a := im.agg
	a.mu.Lock()
	a.space.image = nil
	a.publish()
	a.mu.Unlock()
	a.imaging.Unlock()
}

func (im *Image) reader() *Reader { return &Reader{agg: im.agg, onMiss: fetchFrozen} }

// Readers returns readers of a volume in the image and of its snapshots, in order of
// their numbers. They need no lock, and wait for the disk.
func (im *Image) Readers(id uint64) (live *Reader, snapshots []*Reader, err error) {
	err = im.reader().eachVolume(&im.root.volumes, func(key VolumeKey, _ uint64, root volumeRoot) {
		if key.ID != id || key.Snapshot >= Temporary {
			return
		}
		r := im.reader()
		if r.key, r.root = key, new(root); key.Snapshot == 0 {
			live = r
		} else {
			snapshots = append(snapshots, r)
		}
	})
	if err == nil && live == nil {
		err = fmt.Errorf("volume %#x: %w", id, ErrNoVolume)
	}
	slices.SortFunc(snapshots, func(r, s *Reader) int { return r.key.compare(s.key) })
	return live, snapshots, err
}

// Key returns the name of the volume that is read.
func (r *Reader) Key() VolumeKey { return r.key }

// SameFiles reports whether two volumes of an image share all their inodes, but for private ones.
func (r *Reader) SameFiles(other *Reader) bool {
	return r.root.inodes == other.root.inodes && r.root.foreign == other.root.foreign && r.root.blocks == other.root.blocks
}
