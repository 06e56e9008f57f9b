package cf

// DifferenceKind says how a path differs between two snapshots.
type DifferenceKind uint8

// The kinds. A file that was renamed and modified has one of each.
const (
	Added DifferenceKind = iota
	Removed
	// Modified is a change of owner or mode or, except in a directory, of contents or mtime.
	// A file with several names is reported under at least one.
	Modified
	Renamed
)

func (k DifferenceKind) String() string {
	return [...]string{"added", "removed", "modified", "renamed", "unknown"}[min(k, Renamed+1)]
}

// MaxPath bounds a path. In a Difference, a longer one has "..." in place of its start.
const MaxPath = 4096

// Difference is one path that differs. Path is that in the first snapshot for Removed
// and Renamed, and otherwise that in the second.
type Difference struct {
	Kind DifferenceKind `json:"kind"`
	Type FileType       `json:"type"`
	Path []byte         `json:"path"`
	To   []byte         `json:"to,omitempty"` // of Renamed
}

// DiffQuery asks a member for the next of what one of its images has and another lacks.
type DiffQuery struct {
	Member MemberID   `json:"member"`
	Image  SnapshotID `json:"image"`
	Other  SnapshotID `json:"other"`
	// Modified also asks for the files whose states differ.
	Modified bool `json:"modified"`
	// Sought, unless empty, asks instead for all names in the image whose files pass it.
	Sought InodeFilter `json:"sought,omitempty"`
	Cursor DiffCursor  `json:"cursor"`
}

// DiffCursor is a place in a comparison, the same on every copy. The zero value is the start.
type DiffCursor struct {
	Inode uint64 `json:"inode"`
	Node  uint64 `json:"node"` // in a directory
	Key   uint64 `json:"key"`  // in that node
}

// DiffPage is a part of a comparison, with at most MaxTraced items. It may be empty without being the last.
type DiffPage struct {
	Names    []Name     `json:"names"` // which the other snapshot may have on another member
	Modified []Note     `json:"modified"`
	Next     DiffCursor `json:"next"`
	Done     bool       `json:"done"`
}

// InodeFilter is a set of a fixed size. It has all that was added, and may have more.
type InodeFilter []byte

const filterBits = 17

func filterBit(inode uint64) uint64 { return inode * 0x9e3779b97f4a7c15 >> (64 - filterBits) }

// Add puts a number in the set.
func (f *InodeFilter) Add(inode uint64) {
	if len(*f) == 0 {
		*f = make(InodeFilter, 1<<filterBits/8)
	}
	(*f)[filterBit(inode)/8] |= 1 << (filterBit(inode) % 8)
}

// Passes reports whether a number may have been added.
func (f InodeFilter) Passes(inode uint64) bool {
	bit := filterBit(inode)
	return bit/8 < uint64(len(f)) && f[bit/8]&(1<<(bit%8)) != 0
}
