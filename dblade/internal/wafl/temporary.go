package wafl

import (
	"errors"
	"fmt"
)

// Temporary is the lowest snapshot number of a pin or a draft. These are made
// outside the log, and none outlives a restart.
const Temporary = 1 << 63

var errNoDraft = errors.New("the volume is not a draft")

// Pin returns a temporary volume that shares all that this one has now, private
// inodes too. DestroyVolume ends it.
func (v *Volume) Pin() (*Volume, error) {
	return v.temporary(func(pin *Volume) error {
		pin.root, pin.pinned = v.root, v.key.Snapshot
		return nil
	})
}

// Snapshot returns the number of the snapshot that a volume is or pins, or zero.
func (v *Volume) Snapshot() uint64 {
	if v.key.Snapshot >= Temporary {
		return v.pinned
	}
	return v.key.Snapshot
}

// Base is what a draft starts from. The zero value is nothing.
type Base struct {
	// Files is an earlier state in the history of what the draft will become.
	Files *Volume
	// RestoredAt, unless it is zero, is the index at which that history restored Files.
	RestoredAt uint64
	// Private keeps the private inodes of the volume that makes the draft.
	Private bool
	// Similar may have the bytes of a leaf in the same place. The draft then shares it.
	Similar []*Volume
	// Around returns the like of Similar for a file that was cloned from a snapshot. It may be nil.
	Around func(snapshot uint64) []*Volume
}

// Draft returns a temporary volume for Absorb to change. Install, Keep or DestroyVolume ends it.
func (v *Volume) Draft(base Base) (*Volume, error) {
	return v.temporary(func(draft *Volume) error {
		t, root := &transfer{base: base}, &draft.root
		if from := base.Files; from != nil {
			if err := from.usable(); err != nil {
				return err
			}
			root.inodes, root.foreign, t.has.Files = from.root.inodes, from.root.foreign, from.root.applied.Index
		}
		if base.RestoredAt != 0 {
			root.inodes.graft(base.RestoredAt)
			root.foreign.graft(base.RestoredAt)
			t.has.Files = base.RestoredAt
		}
		if base.Private {
			root.private, t.has.Private = v.root.private, v.root.applied.Index
		}
		draft.transfer = t
		return nil
	})
}

// Since returns where the difference that a draft needs starts.
func (v *Volume) Since() Since { return v.transfer.has }

// Finished reports whether a draft has absorbed its last chunk. Only the caller of Absorb may ask.
func (v *Volume) Finished() bool { return v.transfer.last.Next.isEnd() }

func (v *Volume) temporary(fill func(*Volume) error) (*Volume, error) {
	a := v.agg
	var made *Volume
	err := a.transact(nil, nil, func(tx *Tx) error {
		if err := v.usable(); err != nil {
			return err
		}
		key := VolumeKey{v.key.ID, Temporary + a.temporaries}
		a.temporaries++
		slot, err := tx.reserveSlot(key)
		if err != nil {
			return err
		}
		made = a.newVolume(key, slot, volumeRoot{})
		if err := fill(made); err != nil {
			return err
		}
		tx.created = append(tx.created, made)
		return tx.shareFiles(&made.root)
	})
	if err != nil {
		return nil, err
	}
	return made, nil
}

func (v *Volume) checkFinished() error {
	if v.transfer == nil {
		return errNoDraft
	}
	if err := v.usable(); err != nil || v.Finished() {
		return err
	}
	return errors.New("the draft has not absorbed its last chunk")
}

// Keep ends a finished draft by making it a snapshot, in place of any with that number.
func (v *Volume) Keep(snapshot uint64) (kept *Volume, err error) {
	if snapshot == 0 || snapshot >= Temporary {
		return nil, fmt.Errorf("%d is not the number of a snapshot", snapshot)
	}
	key := VolumeKey{v.key.ID, snapshot}
	err = v.agg.transact(nil, nil, func(tx *Tx) error {
		if err := v.checkFinished(); err != nil {
			return err
		}
		kept = v.agg.newVolume(key, v.slot, v.root)
		tx.created, tx.destroyed = append(tx.created, kept), append(tx.destroyed, v)
		return tx.vacate(key)
	})
	return kept, err
}

// Prune destroys one of the volume's snapshots if unwanted says so. The volume holds still in between.
func (v *Volume) Prune(snapshot *Volume, unwanted func(*Reader) (bool, error)) error {
	return v.agg.transact(v, nil, func(tx *Tx) error {
		if yes, err := unwanted(&tx.Reader); err != nil || !yes || snapshot.gone {
			return err
		}
		return tx.Destroy(snapshot)
	})
}

// Install gives the volume the contents and position of a finished draft, ends
// the draft, and retires the records. A consistency point sees all of that or
// none, and the caller takes one before it logs anything that builds on it.
func (v *Volume) Install(draft *Volume, retire []*Record) error {
	return v.agg.transact(v, nil, func(tx *Tx) error {
		if draft.agg != v.agg || draft == v || draft.key.ID != v.key.ID || draft.transfer == nil {
			return fmt.Errorf("%w of volume %#x", errNoDraft, v.key.ID)
		}
		if err := draft.checkFinished(); err != nil {
			return err
		}
		if have, offered := v.root.applied.Index, draft.root.applied.Index; offered < have {
			return fmt.Errorf("a volume at index %d cannot go back to a draft at index %d", have, offered)
		}
		if err := tx.discardFiles(&v.root); err != nil {
			return err
		}
		v.root, tx.retired = draft.root, retire
		return tx.unlist(draft)
	})
}

// destroyTemporaries ends the pins and drafts of the last run. One that damage
// keeps alive only holds space, which is no reason to refuse to start.
func (a *Aggregate) destroyTemporaries() {
	for _, v := range a.Volumes() {
		if v.key.Snapshot < Temporary {
			continue
		}
		if err := a.DestroyVolume(v); err != nil {
			a.options.Log.Error("the space of an unfinished catch-up cannot be freed", "error", err)
			a.temporaries = max(a.temporaries, v.key.Snapshot-Temporary+1)
		}
	}
}
