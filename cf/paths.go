package cf

import "context"

// Paths is the steps from a file up to the root, which package vldb/paths takes from member to member.
type Paths interface {
	// Trace searches nothing, checks no permission and waits for no operation under way.
	Trace(ctx context.Context, query TraceQuery) (Traces, error)
}

// MaxTraced bounds each list in a TraceQuery.
const MaxTraced = 1024

// TraceQuery asks a member about inodes whose home it is, and about names that it would hold.
type TraceQuery struct {
	Member   MemberID   `json:"member"`
	Snapshot SnapshotID `json:"snapshot"` // zero for the live volume
	Inodes   []uint64   `json:"inodes"`
	Places   []Place    `json:"places"`
}

// Traces has an answer for each inode and each place, which is zero if there is nothing.
type Traces struct {
	Notes []Note `json:"notes"`
	Names []Name `json:"names"`
}

// Place is where a name is. As a question, it is found by its name if it has one, and otherwise by its key.
type Place struct {
	Dir  FileID `json:"dir"`
	Key  uint64 `json:"key"`
	Name []byte `json:"name,omitempty"`
}

// Name is an entry of a directory.
type Name struct {
	Place
	File FileID   `json:"file"`
	Type FileType `json:"type"`
}

// Exists reports whether there is such an entry.
func (n *Name) Exists() bool { return n.Type != 0 }

// Note is what a file's home knows of its names.
type Note struct {
	ID    FileID   `json:"id"`
	Type  FileType `json:"type"`
	Links uint32   `json:"links"`
	// Parent and Key are the place of the name that it was given last, which may be gone.
	Parent uint64 `json:"parent"`
	Key    uint64 `json:"key"`
	Split  Split  `json:"split,omitzero"`
	State  State  `json:"state"`
}

// State differs between two snapshots of a file that counts as Modified.
type State struct {
	Mode   Mode    `json:"mode"`
	UID    uint32  `json:"uid,omitzero"`
	GID    uint32  `json:"gid,omitzero"`
	Guard  GuardID `json:"guard,omitzero"`
	Xattrs uint64  `json:"xattrs,omitzero"` // the index of their last change
	// These are zero in a directory.
	Data  uint64 `json:"data,omitzero"` // likewise
	Mtime Time   `json:"mtime,omitzero"`
	Size  uint64 `json:"size,omitzero"`
}

// IsSameFile reports whether two notes are of one file.
func (n *Note) IsSameFile(other *Note) bool { return n.Type != 0 && n.ID == other.ID }

// IsModified reports whether two notes are of one file in different states.
func (n *Note) IsModified(other *Note) bool { return n.IsSameFile(other) && n.State != other.State }
