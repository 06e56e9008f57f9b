package member

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// ErrImageLeftOver is an image that Reconcile would destroy.
var ErrImageLeftOver = errors.New("the copy has an image that it does not list")

func compareSnapshot(r *wafl.Reader, snapshot uint64) int {
	return cmp.Compare(r.Key().Snapshot, snapshot)
}

// listedAmong compares the images table with the images, and returns those that it lists.
func (c *checker) listedAmong(images []*wafl.Reader, curable func(error)) (listed []*wafl.Reader) {
	disagree := func(id cf.SnapshotID, err error) {
		curable(err)
		c.problem("%s: %v", c.nameOf(id), err)
	}
	rows, err := LoadImages(c.r, 0, math.MaxInt)
	if c.fault(imagesInode, err); err != nil {
		return nil
	}
	for _, row := range rows {
		switch i, found := slices.BinarySearchFunc(images, uint64(row.Snapshot), compareSnapshot); {
		case !found:
			disagree(row.Snapshot, ErrImageMissing)
		case images[i].Applied().Index != row.Index:
			disagree(row.Snapshot, fmt.Errorf("%w: it has one of index %d, and lists one of %d", ErrImageMissing, images[i].Applied().Index, row.Index))
		default:
			listed = append(listed, images[i])
		}
	}
	for _, image := range images {
		id := cf.SnapshotID(image.Key().Snapshot)
		if leftOver, err := isLeftOver(c.r, id, image.Applied().Index); leftOver && err == nil {
			disagree(id, ErrImageLeftOver)
		}
	}
	return listed
}

// checkImages walks the files of images, from the newest back, while the budget lasts.
func (c *checker) checkImages(images []*wafl.Reader, budget uint64) {
	live := c.report
	c.report.Snapshots, c.work = uint64(len(images)), 0
	for i, image := range slices.Backward(images) {
		if c.inImage() && image.SameFiles(c.r) {
			continue
		}
		if c.work >= budget || c.interrupted() != nil {
			c.report.Unwalked = uint64(i + 1)
			break
		}
		c.r, c.partial = image, false
		clear(c.rooted)
		c.checkFiles()
	}
	c.report.Files, c.report.Directories, c.report.Digest = live.Files, live.Directories, live.Digest
}

// isLeftOver reports whether a copy's log has passed an image that its table does not list.
// One that the log has not reached was brought by a transfer, and may yet be listed.
func isLeftOver(r *wafl.Reader, id cf.SnapshotID, index uint64) (bool, error) {
	if index > r.Applied().Index {
		return false, nil
	}
	listed, err := hasImage(r, id)
	return !listed, err
}

// Reconcile destroys a copy's images that are left over, and reports whether any that it lists is missing.
func Reconcile(agg *wafl.Aggregate, volume *wafl.Volume) (missing bool, err error) {
	id := volume.Key().ID
	for _, image := range agg.Snapshots(id) {
		snapshot, index, leftOver := cf.SnapshotID(image.Snapshot()), image.Applied().Index, false
		ask := func(r *wafl.Reader) (bool, error) { return isLeftOver(r, snapshot, index) }
		err := volume.View(true, func(r *wafl.Reader) (err error) {
			leftOver, err = ask(r)
			return err
		})
		if leftOver && err == nil {
			err = volume.Prune(image, ask)
		}
		if err != nil {
			return false, err
		}
	}
	for next := cf.SnapshotID(1); next != 0 && !missing && err == nil; {
		var rows []Image
		err = volume.View(true, func(r *wafl.Reader) (err error) {
			rows, err = LoadImages(r, next, cf.MaxImages)
			for _, row := range rows {
				missing = missing || agg.Volume(wafl.VolumeKey{ID: id, Snapshot: uint64(row.Snapshot)}) == nil
			}
			return err
		})
		if next = 0; len(rows) > 0 {
			next = rows[len(rows)-1].Snapshot + 1
		}
	}
	return missing, err
}
