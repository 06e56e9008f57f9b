package cf

import "github.com/sheafnas/sheaf/cf/wire"

// These are the changes that a member's leader logs for the sake of snapshots.

// AddImage keeps the member's files as they are now.
type AddImage struct {
	Snapshot SnapshotID
	Era      Era
}

// DropImages frees those of some images that exist.
type DropImages struct{ Snapshots []SnapshotID }

// RestoreImage starts an era with the files of an image, unless the member has reached that era.
type RestoreImage struct {
	Snapshot SnapshotID
	Era      Era
}

func (*AddImage) kind() changeKind     { return kindAddImage }
func (*DropImages) kind() changeKind   { return kindDropImages }
func (*RestoreImage) kind() changeKind { return kindRestoreImage }

func (op *AddImage) code(c *wire.Codec) {
	wire.Number(c, &op.Snapshot)
	wire.Number(c, &op.Era)
}

func (op *DropImages) code(c *wire.Codec) { wire.Numbers(c, &op.Snapshots, MaxImages) }

func (op *RestoreImage) code(c *wire.Codec) { (*AddImage)(op).code(c) }
