package member

import (
	"cmp"
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// viewFile reads one file, whose attributes it puts in attr.
func (m *Member) viewFile(c *cf.Call, file cf.FileID, attr *cf.Attr, read func(*wafl.Reader, wafl.Inode) error) error {
	return m.view(c, func(r *wafl.Reader) error {
		var in wafl.Inode
		attr.Type = 0
		if err := loadPart(r, file, c.Part, &in); err != nil && (!isRoot(&c.Caller) || unlessLostACL(err) != nil) {
			return err
		}
		if err := checkLabelToRead(&c.Caller, &in); err != nil {
			return err
		}
		if attrOf(&in, attr); read == nil {
			return nil
		}
		return read(r, in) // by value, or it would move to the heap
	})
}

// GetAttr implements cf.Files. To a Call that peeks, a write delegation is an Obstacle.
func (m *Member) GetAttr(c *cf.Call, file cf.FileID, res *cf.Attr) error {
	if !c.Peek || c.Snapshot != 0 || !m.claimed.Load() {
		return m.viewFile(c, file, res, nil)
	}
	return m.viewFile(c, file, res, func(r *wafl.Reader, _ wafl.Inode) error { return checkUse(r, file, c.Holder.Client, cf.Reading, false) })
}

// Access implements cf.Files.
func (m *Member) Access(c *cf.Call, file cf.FileID, res *cf.Granted) error {
	return m.viewFile(c, file, &res.Attr, func(_ *wafl.Reader, in wafl.Inode) error {
		res.Rights = rightsOf(&c.Caller, &in) | xattrRights(&c.Caller, &in)
		res.Rights = withinLabel(&c.Caller, &in, res.Rights)
		return nil
	})
}

// Lookup implements cf.Files.
func (m *Member) Lookup(c *cf.Call, dir cf.FileID, name []byte, res *cf.Found) error {
	return m.viewFile(c, dir, &res.Dir, func(r *wafl.Reader, in wafl.Inode) error {
		if err := cmp.Or(m.names.checkHas(&in, name), checkSearch(&c.Caller, &in, name)); err != nil {
			return err
		}
		switch string(name) {
		case ".":
			res.File = cf.Attr{ID: dir}
		case "..":
			res.File = cf.Attr{ID: parentOf(&in)}
		default:
			e, err := m.names.find(r, &in, name)
			if err != nil || !e.exists() {
				return cmp.Or(err, error(cf.ErrNotFound))
			}
			res.File = cf.Attr{ID: e.file}
		}
		err := unlessLostACL(load(r, res.File.ID, &in))
		if err == nil {
			err = checkLabelToRead(&c.Caller, &in)
		}
		if err == nil {
			attrOf(&in, &res.File)
		} else if errors.Is(err, cf.ErrStale) { // it has another home
			return nil
		}
		return err
	})
}

// GetAttrs implements cf.Files.
func (m *Member) GetAttrs(c *cf.Call, files cf.Attrs) error {
	return m.view(c, func(r *wafl.Reader) (again error) {
		for i := range files {
			err := fillAttr(r, &c.Caller, &files[i])
			switch {
			case errors.Is(err, cf.ErrStale):
				files[i] = cf.Attr{}
			case wafl.IsMiss(err), errors.Is(err, cf.ErrHeld):
				again = cmp.Or(again, err) // so that all the inodes are loaded together
			case err != nil:
				return err
			}
		}
		return again
	})
}

// fillAttr passes over damage, and a file whose label the caller may not read, so that neither hides the other names of a directory.
func fillAttr(r *wafl.Reader, who *cf.Credentials, attr *cf.Attr) error {
	var in wafl.Inode
	err := load(r, attr.ID, &in)
	if err == nil && checkLabelToRead(who, &in) == nil {
		attrOf(&in, attr)
	} else if _, damaged := errors.AsType[*wafl.DamageError](err); damaged {
		return nil
	}
	return err
}

// ReadLink implements cf.Files.
func (m *Member) ReadLink(c *cf.Call, file cf.FileID, res *cf.Target) error {
	return m.viewFile(c, file, &res.Attr, func(r *wafl.Reader, in wafl.Inode) error {
		if typeOf(&in) != cf.Symlink {
			return cf.ErrInvalid
		}
		res.Path = slices.Grow(res.Path[:0], int(in.Size()))[:in.Size()]
		_, err := r.Read(&in, 0, res.Path)
		return inFile(in.Number, err)
	})
}

// Read implements cf.Files. It leaves atime alone, which would turn each read into a write.
func (m *Member) Read(c *cf.Call, file cf.FileID, offset uint64, buf []byte, res *cf.Data) error {
	return m.viewFile(c, file, &res.Attr, func(r *wafl.Reader, in wafl.Inode) (err error) {
		if err := checkRegular(&in); err != nil {
			return err
		}
		if err := checkRead(&c.Caller, &in); err != nil {
			return err
		}
		if err := cmp.Or(CheckLayout(c.Layout, layoutOf(&in)), m.checkIO(r, c, file, cf.Reading)); err != nil {
			return err
		}
		res.Count, err = r.Read(&in, offset, buf[:min(len(buf), cf.MaxIO)])
		res.EOF = offset+uint64(res.Count) >= in.Size()
		return inFile(in.Number, err)
	})
}

// Usage returns the member's space, given the size of its volume.
func (m *Member) Usage(c *cf.Call, size uint64, res *cf.Usage) error {
	return m.view(c, func(r *wafl.Reader) error {
		inodes, used := r.Usage()
		*res = cf.Usage{Size: size, Used: used, Free: min(size-min(size, used), m.group.Room()), Files: inodes - 1}
		return nil
	})
}
