package cf

import "context"

// Paths names files for people.
type Paths interface {
	// FindPaths returns a path from the volume's root for each file. It searches nothing: a file
	// that is gone, or that has lost the name it was given last, gets an empty one.
	FindPaths(ctx context.Context, query PathQuery) ([][]byte, error)
}

// MaxPathsSought bounds the files of a PathQuery.
const MaxPathsSought = 256

// PathQuery is some files that have one home.
type PathQuery struct {
	Member   MemberID   `json:"member"`
	Snapshot SnapshotID `json:"snapshot"` // zero for the live volume
	Files    []FileID   `json:"files"`
}
