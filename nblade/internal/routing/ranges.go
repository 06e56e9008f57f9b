package routing

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb/route"
)

// Seek finds the next data or hole of a file.
func (fs *FS) Seek(c *Caller, f File, op cf.Sought, res *cf.Position) error {
	if f.isList() {
		return cmp.Or(fs.GetAttr(c, f, &res.Attr), error(cf.ErrIsDir))
	}
	return fs.send(c, &f, func() error { return fs.router.Seek(f.volume, &c.call, f.id, op, res) })
}

// Holes returns the first holes among bytes that were just read.
func (fs *FS) Holes(c *Caller, f File, offset uint64, data []byte) (holes []route.Extent, err error) {
	err = fs.send(c, &f, func() (err error) {
		holes, err = fs.router.Holes(f.volume, &c.call, f.id, offset, data)
		return err
	})
	return holes, err
}

// Allocate makes a range count as used, and the file at least that long.
func (fs *FS) Allocate(c *Caller, f File, e route.Extent) error {
	return fs.sendSteps(c, &f, func() error { return fs.router.Allocate(f.volume, &c.call, f.id, &e) })
}

// Deallocate makes a range a hole.
func (fs *FS) Deallocate(c *Caller, f File, e route.Extent) error {
	return fs.sendSteps(c, &f, func() error { return fs.router.Deallocate(f.volume, &c.call, f.id, e) })
}

// Source is where a copy comes from.
type Source struct {
	File   File
	Offset uint64
	Opened bool // Caller.Opened is about the other file
}

// Copy copies or clones a range to an offset in a file, and leaves the count in op.Done.
func (fs *FS) Copy(c *Caller, from Source, to File, offset uint64, op *route.Copying) error {
	if from.File.isList() {
		return cf.ErrIsDir
	}
	if !from.Opened && from.File.isLive() {
		unopened := *c
		unopened.Opened, unopened.squashed = false, nil
		if err := fs.Open(&unopened, from.File, cf.Opening{Use: cf.Reading}, new(cf.Attr)); err != nil {
			return err
		}
	}
	reader := c.Detached() // the other volume may squash otherwise
	return fs.sendSteps(c, &to, func() error {
		f := &from.File
		if err := fs.refresh(c, f); err != nil {
			return err
		}
		read := cf.Call{Epoch: f.epoch, Snapshot: f.tree, Holder: c.Holder, Opened: from.Opened}
		if err := fs.credentials(&reader, f, &read.Caller); err != nil {
			return err
		}
		return fs.router.Copy(
			route.Place{Volume: f.volume, Call: &read, File: f.id, Offset: from.Offset},
			route.Place{Volume: to.volume, Call: &c.call, File: to.id, Offset: offset}, op)
	})
}

// sendSteps is send for a change of contents that the router takes to several members.
func (fs *FS) sendSteps(c *Caller, f *File, attempt func() error) error {
	return fs.send(c, f, func() error {
		switch {
		case !f.writable():
			return cf.ErrReadOnly
		case c.NoWait:
			return cf.ErrWouldBlock
		default:
			return attempt()
		}
	})
}
