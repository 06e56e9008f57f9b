package cf

import "github.com/sheafnas/sheaf/cf/wire"

// RestoreFile makes a path stand for a file of a snapshot, whose blocks it shares. That file's
// home leads it, as a Span. Logged by itself it records a Refusal, or else reserves a Target.
type RestoreFile struct {
	Member MemberID `json:"member"`
	// Order grows from each restore of a file in the volume to the next. The member
	// gives a repeat the first answer, and ignores an earlier one.
	Order  uint64 `json:"order"`
	Era    Era    `json:"era"`
	Source Source `json:"source"`
	Path   []byte `json:"path"` // is not logged

	// The member's leader fills in the rest. Dir and Name are where the path leads.
	Dir  FileID `json:"-"`
	Name []byte `json:"-"`
	// Target gets the contents: the source's own inode if that still has the name, and otherwise a reserved one.
	Target FileID   `json:"-"`
	Type   FileType `json:"-"`
	// Inode numbers that are Stride apart have their stripes in the same places.
	Share   Share  `json:"-"`
	Stride  uint64 `json:"-"`
	Refusal Status `json:"-"`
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
	wire.Number(c, &op.Type)
	wire.Number(c, &op.Refusal)
	op.Source.code(c)
	op.Dir.code(c)
	c.Bytes(&op.Name)
	op.Target.code(c)
}
