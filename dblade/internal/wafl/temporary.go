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
func (v *Volume) Pin() (*Volume, error) { return v.temporary(false, nil) }

// Draft returns a temporary volume for Absorb to change: a Pin, or an empty one
// at position zero. Install or DestroyVolume ends it.
func (v *Volume) Draft(empty bool) (*Volume, error) { return v.temporary(empty, new(transfer)) }

func (v *Volume) temporary(empty bool, t *transfer) (*Volume, error) {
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
		if made.transfer = t; !empty {
			made.root = v.root
		}
		tx.created = append(tx.created, made)
		return tx.shareFiles(&made.root)
	})
	if err != nil {
		return nil, err
	}
	return made, nil
}

// Install gives the volume the contents and position of a finished draft, ends
// the draft, and retires the records. A consistency point sees all of that or
// none, and the caller takes one before it logs anything that builds on it.
func (v *Volume) Install(draft *Volume, retire []*Record) error {
	return v.agg.transact(v, nil, func(tx *Tx) error {
		if draft.agg != v.agg || draft == v || draft.key.ID != v.key.ID || draft.transfer == nil {
			return fmt.Errorf("%w of volume %#x", errNoDraft, v.key.ID)
		}
		if err := draft.usable(); err != nil {
			return err
		}
		if !draft.transfer.last.Next.isEnd() {
			return errors.New("the draft has not absorbed its last chunk")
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
