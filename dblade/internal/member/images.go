package member

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// An image is a volume of the aggregate, with the member's id and a snapshot's. The
// images table says which exist, and is the same on every copy. An image has no holds, no
// intents and no stripes that their home lacks, so it needs none of the member's records.

// ErrImageMissing stops a copy whose table lists an image that its aggregate lacks.
var ErrImageMissing = errors.New("the copy lacks the image of a snapshot")

// Image is a row of the images table.
type Image struct {
	Snapshot cf.SnapshotID
	Index    uint64 // of the log entry that took it
}

// ImageKey names an image in the aggregate.
func ImageKey(member cf.MemberID, snapshot cf.SnapshotID) wafl.VolumeKey {
	return wafl.VolumeKey{ID: uint64(member), Snapshot: uint64(snapshot)}
}

// LoadImages returns up to limit rows of a member's table, from an id on.
func LoadImages(r *wafl.Reader, first cf.SnapshotID, limit int) (found []Image, err error) {
	var table wafl.Inode
	if err := r.Inode(imagesInode, &table); err != nil {
		return nil, err
	}
	err = r.Scan(&table, uint64(first), uint64(cf.MaxSnapshotID), func(key uint64, value []byte) bool {
		found = append(found, Image{cf.SnapshotID(key), le.Uint64(value)})
		return len(found) < limit
	})
	return found, err
}

func hasImage(r *wafl.Reader, id cf.SnapshotID) (bool, error) {
	found, err := LoadImages(r, id, 1)
	return len(found) > 0 && found[0].Snapshot == id, err
}

// Images returns the next few from an id on.
func (m *Member) Images(first cf.SnapshotID) (found []Image, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) (err error) {
		found, err = LoadImages(r, first, cf.MaxImages)
		return err
	})
	return found, err
}

// ImagesAmong returns the ids of which the member has images.
func (m *Member) ImagesAmong(ids []cf.SnapshotID) (held []cf.SnapshotID, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		held = held[:0]
		for _, id := range ids {
			if has, err := hasImage(r, id); err != nil {
				return err
			} else if has {
				held = append(held, id)
			}
		}
		return nil
	})
	return held, err
}

// ImagesAdded counts the images that this copy has applied since it started.
func (m *Member) ImagesAdded() uint64 { return m.imagesAdded.Load() }

func eraOf(r *wafl.Reader) cf.Era { return cf.Era(r.Restored().Era) }

// checkEra keeps what was decided before a restore from touching the files after it,
// and members that have restored from believing those that have not.
func checkEra(r *wafl.Reader, era cf.Era) error {
	if era != eraOf(r) {
		return cf.ErrUnavailable
	}
	return nil
}

// Era returns the era that the member is in.
func (m *Member) Era() (era cf.Era, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		era = eraOf(r)
		return nil
	})
	return era, err
}

// NewestEra is the era of this copy, and moves before any read can see a restore. It takes no lock.
func (m *Member) NewestEra() cf.Era { return cf.Era(m.newestEra.Load()) }

// viewImage is view for a snapshot.
func (m *Member) viewImage(term uint64, c *cf.Call, read func(*wafl.Reader) error) error {
	image := m.agg.Volume(ImageKey(m.ID(), c.Snapshot))
	if image == nil {
		return m.viewSettled(term, c.NoWait, func(r *wafl.Reader) error { return m.absence(r, c.Snapshot) })
	}
	return translate(image.View(!c.NoWait, read))
}

// absence explains an image that was not found. Only the table may call a snapshot stale.
func (m *Member) absence(r *wafl.Reader, id cf.SnapshotID) error {
	switch listed, err := hasImage(r, id); {
	case !listed:
		return cmp.Or(err, error(cf.ErrStale))
	case m.agg.Volume(ImageKey(m.ID(), id)) != nil: // it was taken just now
		return cf.ErrUnavailable
	default:
		return fmt.Errorf("%w: %d", ErrImageMissing, id)
	}
}

func (a *applier) addImage(op *cf.AddImage) error {
	table, err := a.tx.Edit(imagesInode)
	if err != nil {
		return err
	}
	var intents, undos wafl.Inode
	exists, err := hasImage(&a.tx.Reader, op.Snapshot)
	if err = cmp.Or(err, a.tx.Inode(intentsInode, &intents), a.tx.Inode(undoInode, &undos)); err != nil {
		return err
	}
	if exists || op.Era != eraOf(&a.tx.Reader) || intents.Blocks() > 0 || undos.Blocks() > 0 {
		return cf.ErrInterrupted
	}
	a.buffer = le.AppendUint64(a.buffer[:0], a.index)
	if err := a.tx.Put(table, uint64(op.Snapshot), a.buffer); err != nil {
		return err
	}
	return a.tx.Snapshot(ImageKey(a.member, op.Snapshot))
}

func (a *applier) dropImages(op *cf.DropImages) error {
	table, err := a.tx.Edit(imagesInode)
	for i := 0; i < len(op.Snapshots) && err == nil; i++ {
		id := op.Snapshots[i]
		if id == 0 || i > 0 && id <= op.Snapshots[i-1] {
			return cf.ErrInvalid
		}
		err = a.tx.Delete(table, uint64(id))
		if image := a.tx.Volume(ImageKey(a.member, id)); image != nil && err == nil {
			err = a.tx.Destroy(image)
		}
	}
	return err
}

// imageOf returns an image for a change to share blocks with.
func (a *applier) imageOf(id cf.SnapshotID) (*wafl.Volume, error) {
	if listed, err := hasImage(&a.tx.Reader, id); !listed {
		return nil, cmp.Or(err, error(cf.ErrStale))
	}
	image := a.tx.Volume(ImageKey(a.member, id))
	if image == nil {
		return nil, fmt.Errorf("%w: %d", ErrImageMissing, id)
	}
	return image, nil
}

func (a *applier) restoreImage(op *cf.RestoreImage) error {
	if op.Era <= eraOf(&a.tx.Reader) {
		return nil
	}
	image, err := a.imageOf(op.Snapshot)
	if err != nil {
		return err
	}
	moves, err := a.tx.Edit(movesInode)
	if err = cmp.Or(err, a.editState(noteNamesBack)); err != nil {
		return err
	}
	moves.Flags, a.released = moves.Flags&^isHeld, true
	for _, number := range []uint64{intentsInode, pendingInode, undoInode} {
		table, err := a.tx.Edit(number)
		if err == nil {
			err = a.tx.Truncate(table, 0)
		}
		if err != nil {
			return err
		}
	}
	return a.tx.Restore(image, uint64(op.Era), max(int64(a.command.Time), a.tx.Restored().Time+1))
}

// sinceRestore makes a restore count as a change of every file, without touching any.
func sinceRestore(r *wafl.Reader, in *wafl.Inode) {
	restored := r.Restored()
	if in.Change < restored.Index {
		in.Change, in.Ctime = restored.Index, max(in.Ctime, restored.Time)
	}
	if isDir(in) {
		*eraOfDir(in) = uint32(restored.Era)
	}
}

// cloneGap is more entries than a member can log while the markers stand. Reads can make
// it log and report after its own image, and a home's image may hold those indexes.
const cloneGap = 1 << 24

// CreateClone makes the volume of a new member from an image. Its log goes on after
// the image's, so that the indexes and terms in its files stay in the past.
func CreateClone(agg *wafl.Aggregate, spec Spec, image *wafl.Volume) (*wafl.Volume, error) {
	at := image.Applied()
	at.Index += cloneGap
	return agg.CreateVolume(wafl.VolumeKey{ID: uint64(spec.ID)}, at, func(tx *wafl.Tx) error {
		if err := tx.Inherit(image); err != nil {
			return err
		}
		if err := createRecords(tx, spec.NameKey, consensus.Peers{Voters: spec.Copies}); err != nil {
			return err
		}
		return noteInherited(tx, at.Index)
	})
}
