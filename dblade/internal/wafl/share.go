package wafl

import "fmt"

// Snapshot adds a volume that shares the inodes of this one as they are now, in place
// of any that a transfer has brought. Inodes from Edit must not be used afterwards.
func (tx *Tx) Snapshot(key VolumeKey) error {
	tx.closeInodes()
	if err := tx.vacate(key); err != nil {
		return err
	}
	slot, err := tx.reserveSlot(key)
	if err != nil {
		return err
	}
	root := *tx.root
	root.private, root.applied.Index = pointer{}, tx.birth
	tx.created = append(tx.created, tx.agg.newVolume(key, slot, root))
	return tx.shareFiles(&root)
}

func (tx *Tx) shareFiles(root *volumeRoot) error {
	for _, file := range root.files() {
		if err := tx.share(*file); err != nil {
			return err
		}
	}
	return nil
}

// Restored is the last Restore in a volume's history, or zero.
type Restored struct {
	Index    uint64 // at which it happened
	Snapshot uint64 // that it took the inodes of; zero if that was another id's
	// The engine keeps these for its caller.
	Era  uint64
	Time int64
}

func (r *Restored) store(b []byte) {
	for i, n := range [...]uint64{r.Index, r.Snapshot, r.Era, uint64(r.Time)} {
		le.PutUint64(b[8*i:], n)
	}
}

func loadRestored(b []byte) Restored {
	return Restored{Index: le.Uint64(b), Snapshot: le.Uint64(b[8:]), Era: le.Uint64(b[16:]), Time: int64(le.Uint64(b[24:]))}
}

// Restored returns the volume's last restore.
func (r *Reader) Restored() *Restored { return &r.root.restored }

func (tx *Tx) checkSource(from *Volume) error {
	if from.root.applied.Index > tx.birth {
		return fmt.Errorf("a volume at index %d cannot take the inodes of one at index %d", tx.birth, from.root.applied.Index)
	}
	return from.usable()
}

// Restore replaces this volume's inodes with those of another, and shares them.
// Inodes from Edit must not be used afterwards.
func (tx *Tx) Restore(from *Volume, era uint64, time int64) error {
	if err := tx.checkSource(from); err != nil {
		return err
	}
	tx.closeInodes()
	tx.root.blocks, tx.root.restored = from.root.blocks, Restored{Index: tx.birth, Era: era, Time: time}
	if from.key.ID == tx.key.ID {
		tx.root.restored.Snapshot = from.key.Snapshot
	}
	if err := tx.replaceTree(&tx.root.inodes, from.root.inodes); err != nil {
		return err
	}
	return tx.replaceTree(&tx.root.foreign, from.root.foreign)
}

// Inherit makes a new, empty volume a writable clone of a snapshot. The blocks keep
// their births, since the clone's history goes on from the snapshot's.
func (tx *Tx) Inherit(from *Volume) error {
	if err := tx.checkSource(from); err != nil {
		return err
	}
	tx.root.inodes, tx.root.foreign, tx.root.blocks = from.root.inodes, from.root.foreign, from.root.blocks
	tx.root.restored = Restored{Index: from.root.restored.Index, Time: from.root.restored.Time}
	return tx.shareFiles(&from.root)
}

// CloneData replaces the data of a file with that of another, and shares it.
func (tx *Tx) CloneData(to, from *Inode) error {
	to.size, to.inline, to.clonedFrom = from.size, from.inline, source{from.snapshot, from.Number}
	if from.Number >= Private {
		to.clonedFrom = from.clonedFrom // it only kept the data for a while
	}
	if err := tx.replaceTree(&to.data, from.data); err != nil {
		return err
	}
	return tx.yieldInline(to)
}

func (tx *Tx) replaceTree(tree *pointer, with pointer) error {
	if err := tx.share(with); err != nil {
		return err
	}
	old := *tree
	*tree = with
	tree.graft(tx.birth)
	return tx.discard(old)
}
