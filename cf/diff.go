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

// DiffQuery asks a member for the next differences among the files whose home it is.
type DiffQuery struct {
	Member MemberID   `json:"member"`
	From   SnapshotID `json:"from"`
	To     SnapshotID `json:"to"`
	Cursor DiffCursor `json:"cursor"`
}

// DiffCursor is a place in a comparison, the same on every copy. The zero value is the start.
type DiffCursor struct {
	Pass  uint8  `json:"pass"`
	Inode uint64 `json:"inode"`
	Node  uint64 `json:"node"` // in a directory
	Key   uint64 `json:"key"`  // in that node
	// The modified files whose names have to be searched for are among these inodes.
	FirstNameless uint64 `json:"first_nameless"`
	LastNameless  uint64 `json:"last_nameless"`
}

// DiffPage is a bounded part of a comparison. It may be empty without being the last.
type DiffPage struct {
	Differences []Difference `json:"differences"`
	Next        DiffCursor   `json:"next"`
	Done        bool         `json:"done"`
}
