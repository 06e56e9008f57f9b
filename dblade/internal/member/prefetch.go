package member

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// prefetch reads what a change will touch, so that applying it does not keep
// other changes waiting for the disk. Whether the change is allowed is not its concern,
// but it spares the log one that would get no answer.
func (m *Member) prefetch(r *wafl.Reader, command *cf.Command) (err error) {
	var in wafl.Inode
	switch op := command.Change.(type) {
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
		if err = load(r, op.File, &in); err == nil && isSplit(&in) {
			err = cf.ErrSpans
		} else if err == nil && op.Attr.Has(cf.SetSize) {
			if mustWaitToCut(&in, op.Attr.Size) {
				return cf.ErrUnavailable
			}
			err = inFile(in.Number, r.PrepareTruncate(&in, op.Attr.Size))
		}
	case *cf.Create:
		err = m.prefetchCreate(r, command.Part, op)
	case *cf.Remove:
		if err = m.prefetchName(r, op.Dir, command.Part, op.Name, &in); err == nil && isSplit(&in) {
			err = cf.ErrSpans
		} else if ignoresACL(command) {
			err = unlessLostACL(err)
		}
	case *cf.Rename:
		err = m.prefetchRename(r, command, op)
	case *cf.Span:
		if err = m.checkWaits(r, op); err == nil {
			err = m.prefetchRestore(r, op)
		}
	case *cf.CountUsage:
		err = prefetchCount(r, op)
	case *cf.SetXattr:
		err = prefetchXattr(r, op.File, op.Name)
	case *cf.RemoveXattr:
		err = prefetchXattr(r, op.File, op.Name)
	case *cf.Link:
		if err = m.prefetchName(r, op.Dir, command.Part, op.Name, &in); err == nil {
			err = spansIfAbsent(load(r, op.File, &in))
		}
	}
	if status, refused := errors.AsType[cf.Status](unlessAlone(command, err)); refused && !isNoAnswer(status) {
		err = nil
	}
	return err
}

func (m *Member) prefetchCreate(r *wafl.Reader, part bool, op *cf.Create) error {
	var in wafl.Inode
	free, err := firstFreeInode(r, op.Share)
	if err == nil {
		err = r.Inode(free, &in)
	}
	switch {
	case err != nil:
	case op.Found != (cf.FileID{}):
		err = load(r, op.Found, &in)
	default:
		err = m.prefetchName(r, op.Dir, part, op.Name, &in)
	}
	if err == nil && op.IfExists == cf.Reuse && op.Attr.Has(cf.SetSize) && mustWaitToCut(&in, op.Attr.Size) {
		return cf.ErrUnavailable
	} else if err != nil && errors.Is(err, cf.ErrSpans) { // the name says enough
		return nil
	}
	return err
}

func (m *Member) prefetchRename(r *wafl.Reader, command *cf.Command, op *cf.Rename) error {
	var in wafl.Inode
	if err := m.prefetchName(r, op.Dir, command.Part, op.Name, &in); err != nil {
		return err
	}
	if isDir(&in) && op.Dir != op.ToDir && command.Spread {
		return cf.ErrSpans
	}
	if err := m.names.loadIfHere(r, op.ToDir, op.ToName, &in); err != nil {
		return err
	}
	return m.prefetchEntry(r, op.ToName, &in)
}

// prefetchName leaves in the named file, or else nothing.
func (m *Member) prefetchName(r *wafl.Reader, dir cf.FileID, part bool, name []byte, in *wafl.Inode) error {
	if err := m.names.loadAtName(r, dir, part, name, in); err != nil {
		return err
	}
	return m.prefetchEntry(r, name, in)
}

// prefetchEntry is prefetchName for the directory that is in in.
func (m *Member) prefetchEntry(r *wafl.Reader, name []byte, in *wafl.Inode) error {
	if !isDir(in) {
		return cf.ErrNotDir
	}
	e, err := m.names.find(r, in, name)
	if in.Attributes = (wafl.Attributes{}); err != nil || !e.exists() {
		return err
	}
	return spansIfAbsent(load(r, e.file, in))
}
