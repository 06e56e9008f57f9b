package wafl

// Footprint is a set of inodes, in which each stands for all that hash alike.
type Footprint uint64

// FootprintOf returns the set that has one inode.
func FootprintOf(number uint64) Footprint {
	return 1 << ((number ^ number>>40) * 0x9e3779b97f4a7c15 >> 58)
}

// Footprint returns the inodes that have been read, free ones too.
func (r *Reader) Footprint() Footprint { return r.footprint }

// Watch has the transaction show each edited inode as it stores it, before any reader can see that.
// The two must not be kept. A Restore replaces inodes without showing them.
func (tx *Tx) Watch(show func(before, after *Inode)) { tx.watcher = show }

func (tx *Tx) show(in *Inode) {
	if tx.watcher != nil {
		_ = tx.unedited.decode(in.Number, in.home.Data[inodeOffset(in.Number):]) // as when it was opened
		tx.watcher(&tx.unedited, in)
	}
}

// SameData reports whether two states of an inode have the same bytes or table.
func (in *Inode) SameData(other *Inode) bool {
	return in.InUse == other.InUse && in.size == other.size && in.data == other.data && in.inline == other.inline
}
