package cf

import "context"

// Census shows a check what one member has at an instant. Package vldb/census compares the members.
type Census interface {
	// Count is answered for an image by the member's leader, and for a pin by the copy that has it.
	Count(ctx context.Context, query CensusQuery) (CensusPage, error)
	// TendPin renews or ends a pin. A copy that does not have it does nothing.
	TendPin(ctx context.Context, pin PinOrder) error
}

// PinID names one attempt to hold a live volume's files still for a check. It is random, and never zero.
// A pin is like an image, but only the member's leader takes it, and no log and no map knows of it.
type PinID uint64

// PinOrder is the argument of TendPin.
type PinOrder struct {
	Member MemberID `json:"member"`
	Pin    PinID    `json:"pin"`
	End    bool     `json:"end"`
}

// Instant is a snapshot or a pin.
type Instant struct {
	Snapshot SnapshotID `json:"snapshot"`
	Pin      PinID      `json:"pin"`
}

// Bounds of a census.
const (
	CensusBuckets = 4096    // into which files are dealt
	MaxRecords    = 4096    // in a page, and in CensusQuery.Inodes
	MaxCounted    = 1 << 14 // records that are read for one page
)

// Question says what a CensusPage is to have. The numbers are on the wire.
type Question uint8

// The questions.
const (
	AskSums        Question = iota + 1 // of all records, by bucket
	AskRecords                         // of CensusQuery.Buckets
	AskDirectories                     // all whose home is the member, in order, as Parents
	AskParents                         // of those among CensusQuery.Inodes that are directories
	AskSame                            // whether the image shares all its files with CensusQuery.Like
)

// CensusQuery asks for one page.
type CensusQuery struct {
	Member   MemberID     `json:"member"`
	Instant  Instant      `json:"instant"`
	Question Question     `json:"question"`
	From     CensusCursor `json:"from"`
	Buckets  []uint16     `json:"buckets,omitzero"` // in order
	Inodes   []uint64     `json:"inodes,omitzero"`
	Like     SnapshotID   `json:"like,omitzero"`
}

// CensusCursor is a place in a member. The zero value is the start.
type CensusCursor struct {
	Inode uint64 `json:"inode"`
	Key   uint64 `json:"key"` // in its table, or zero for the inode itself
}

// CensusPage is the answer to a CensusQuery. It can be empty before the end.
type CensusPage struct {
	Sums    []BucketSum  `json:"sums,omitzero"` // but for those that are zero
	Records []Record     `json:"records,omitzero"`
	Parents []Parent     `json:"parents,omitzero"`
	Same    bool         `json:"same,omitzero"`
	Inodes  uint64       `json:"inodes"` // that were read
	Next    CensusCursor `json:"next"`
	End     bool         `json:"end"`
}

// BucketSum is what a page adds to a bucket.
type BucketSum struct {
	Bucket uint16 `json:"b"`
	Sum    uint64 `json:"s"`
}

// Parent is the inode numbers of a directory and of its parent.
type Parent struct {
	Of uint64 `json:"o"`
	Is uint64 `json:"i"`
}

// RecordKind says what a Record is of. The numbers are on the wire.
type RecordKind uint8

// The kinds, each with the fields that it has beside File.
const (
	FileRecord    RecordKind = iota + 1 // at its home: Type and Links; of a directory also its parent as Dir, and what a part has
	NameRecord                          // Type, Dir, Name
	OrphanRecord                        // its home lists it as one
	PartRecord                          // Split, Mode, UID, GID, Guard
	StripesRecord                       // Blocks
	AccountRecord                       // its home has heard of the stripes at Holder: Blocks
)

// Record is one thing that a member says about a file.
type Record struct {
	Kind   RecordKind `json:"kind"`
	File   FileID     `json:"file"`
	Holder MemberID   `json:"holder"` // of the thing; the member itself, except in an account
	Type   FileType   `json:"type,omitzero"`
	Links  uint32     `json:"links,omitzero"`
	Dir    FileID     `json:"dir,omitzero"`
	Name   []byte     `json:"name,omitzero"`
	Split  Split      `json:"split,omitzero"`
	Mode   Mode       `json:"mode,omitzero"`
	UID    uint32     `json:"uid,omitzero"`
	GID    uint32     `json:"gid,omitzero"`
	Guard  GuardID    `json:"guard,omitzero"`
	Blocks uint64     `json:"blocks,omitzero"`
}

const (
	countRecords Method[CensusQuery, CensusPage] = "census.count"
	tendPin      Method[PinOrder, struct{}]      = "census.pin"
)

func (r *remote) Count(ctx context.Context, query CensusQuery) (CensusPage, error) {
	return countRecords.Ask(ctx, r.control, r.node, 0, query)
}

func (r *remote) TendPin(ctx context.Context, pin PinOrder) error {
	_, err := tendPin.Ask(ctx, r.control, r.node, inspectTimeout, pin)
	return err
}
