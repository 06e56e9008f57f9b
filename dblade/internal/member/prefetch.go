package member

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// prefetch reads what a change will touch, so that applying it does not keep
// other changes waiting for the disk. Whether the change is allowed is not its concern.
func (m *Member) prefetch(r *wafl.Reader, change cf.Change) (err error) {
	var in wafl.Inode
	switch op := change.(type) {
	case *cf.Write:
		if err = load(r, op.File, &in); err == nil {
			err = inFile(in.Number, r.PrepareWrite(&in, op.Offset, len(op.Data)))
		}
	case *cf.WriteStripe:
		if err = r.Inode(wafl.Foreign+op.File.Inode, &in); err == nil {
			err = inFile(op.File.Inode, r.PrepareWrite(&in, op.Offset, len(op.Data)))
		}
	case *cf.Fill:
		err = prefetchFill(r, op.File.Inode, op)
	case *cf.FillStripes:
		err = prefetchFill(r, wafl.Foreign+op.File.Inode, &op.Fill)
	case *cf.CutStripes:
		if err = r.Inode(wafl.Foreign+op.File.Inode, &in); err == nil {
			err = inFile(op.File.Inode, r.PrepareTruncate(&in, op.Size))
		}
	case *cf.SetAttr:
		if err = load(r, op.File, &in); err == nil && op.Attr.Has(cf.SetSize) {
			if mustWaitToCut(&in, op.Attr.Size) {
				return cf.ErrUnavailable
			}
			err = inFile(in.Number, r.PrepareTruncate(&in, op.Attr.Size))
		}
	case *cf.Create:
		var free uint64
		if free, err = firstFreeInode(r, op.Share); err == nil {
			err = r.Inode(free, &in)
		}
		if err == nil {
			err = m.prefetchName(r, op.Dir, op.Name, &in)
		}
		if err == nil && op.IfExists == cf.Reuse && op.Attr.Has(cf.SetSize) && mustWaitToCut(&in, op.Attr.Size) {
			err = cf.ErrUnavailable
		}
	case *cf.Remove:
		err = m.prefetchName(r, op.Dir, op.Name, &in)
	case *cf.Rename:
		if err = m.prefetchName(r, op.Dir, op.Name, &in); err == nil {
			err = m.prefetchName(r, op.ToDir, op.ToName, &in)
		}
	case *cf.RestoreFile:
		var e entry
		if e, _, err = m.names.findPath(r, op.Path, &in); err == nil && e.exists() {
			err = load(r, e.file, &in)
		}
		if err == nil && !op.Full && e.file == op.Source.File && in.Flags&isCutting != 0 {
			err = cf.ErrUnavailable
		}
	case *cf.SetXattr:
		err = prefetchXattr(r, op.File, op.Name)
	case *cf.RemoveXattr:
		err = prefetchXattr(r, op.File, op.Name)
	case *cf.Link:
		if err = load(r, op.File, &in); err == nil {
			err = m.prefetchName(r, op.Dir, op.Name, &in)
		}
	}
	if status, refused := errors.AsType[cf.Status](err); refused && status != cf.ErrUnavailable {
		err = nil
	}
	return err
}

// prefetchName leaves in the named file, or else its directory.
func (m *Member) prefetchName(r *wafl.Reader, dir cf.FileID, name []byte, in *wafl.Inode) error {
	if err := loadDir(r, dir, in); err != nil {
		return err
	}
	e, err := m.names.find(r, in, name)
	if err != nil || !e.exists() {
		return err
	}
	return load(r, e.file, in)
}
