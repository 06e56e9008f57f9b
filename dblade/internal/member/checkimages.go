package member

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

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
