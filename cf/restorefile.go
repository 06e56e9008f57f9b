package cf

import "github.com/sheafnas/sheaf/cf/wire"

// RestoreFile makes a path stand for a file of a snapshot, whose blocks it shares.
// The file's home logs it.
type RestoreFile struct {
	Member MemberID `json:"member"`
	// Order grows from each restore of a file in the volume to the next. The member
	// gives a repeat the first answer, and ignores an earlier one.
	Order  uint64 `json:"order"`
	Era    Era    `json:"era"`
	Source Source `json:"source"`
	Path   []byte `json:"path"`
	// The member's leader fills these in. Inode numbers that are Stride apart have their stripes in the same places.
	Share  Share  `json:"-"`
	Stride uint64 `json:"-"`
	// Full says that some member has no room for its part, so that only the refusal is logged.
	Full bool `json:"-"`
}

// Source is a file in a snapshot. The zero value is none.
type Source struct {
	Snapshot SnapshotID `json:"snapshot"`
	File     FileID     `json:"file"`
}

func (s *Source) code(c *wire.Codec) {
	if wire.Number(c, &s.Snapshot); s.Snapshot != 0 {
		s.File.code(c)
	} else if c.Reading() {
		s.File = FileID{}
	}
}

func (*RestoreFile) kind() changeKind { return kindRestoreFile }

func (op *RestoreFile) code(c *wire.Codec) {
	for _, n := range [...]*uint64{&op.Order, &op.Share.Turn, &op.Share.Turns, &op.Stride} {
		wire.Number(c, n)
	}
	wire.Number(c, &op.Era)
	c.Flag(&op.Full)
	op.Source.code(c)
	c.Bytes(&op.Path)
}
