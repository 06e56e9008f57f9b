package routing

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
)

// The caller of a change fills in all of it but the files, and owns it, so that
// it can be reused.

// Create makes a file in dir.
func (fs *FS) Create(c *Caller, dir File, op *cf.Create, res *cf.Outcome) error {
	if err := fs.reserve(c, dir, op.Name, cf.ErrExists); err != nil {
		return err
	}
	op.Dir, op.Epoch = dir.id, dir.volume.Epoch()
	return fs.change(c, dir, op, res)
}

// SetAttr changes a file's attributes.
func (fs *FS) SetAttr(c *Caller, f File, op *cf.SetAttr, res *cf.Outcome) error {
	op.File = f.id
	return fs.change(c, f, op, res)
}

// Remove takes a name out of dir.
func (fs *FS) Remove(c *Caller, dir File, op *cf.Remove, res *cf.Outcome) error {
	if err := fs.reserve(c, dir, op.Name, cf.ErrReadOnly); err != nil {
		return err
	}
	op.Dir = dir.id
	return fs.change(c, dir, op, res)
}

// Rename moves a name within a volume. Each snapshot counts as another, so that mv falls back on copying.
func (fs *FS) Rename(c *Caller, from, to File, op *cf.Rename, res *cf.Outcome) error {
	if from.Volume() != to.Volume() || from.tree != to.tree {
		return cf.ErrCrossVolume
	}
	if err := cmp.Or(fs.reserve(c, from, op.Name, cf.ErrReadOnly), fs.reserve(c, to, op.ToName, cf.ErrReadOnly)); err != nil {
		return err
	}
	op.Dir, op.ToDir = from.id, to.id
	return fs.change(c, from, op, res)
}

// Link gives a file another name in its volume.
func (fs *FS) Link(c *Caller, f, dir File, op *cf.Link, res *cf.Outcome) error {
	if f.Volume() != dir.Volume() || dir.isLive() && !f.isLive() {
		return cf.ErrCrossVolume
	}
	if err := fs.reserve(c, dir, op.Name, cf.ErrExists); err != nil {
		return err
	}
	op.File, op.Dir = f.id, dir.id
	return fs.change(c, dir, op, res)
}

// Write stores op.Data, and shortens it if it could store only its start.
func (fs *FS) Write(c *Caller, f File, op *cf.Write, res *cf.Outcome) error {
	op.File = f.id
	return fs.send(c, &f, func() error {
		if *res = (cf.Outcome{}); !f.writable() {
			return cf.ErrReadOnly
		}
		return fs.router.Write(f.volume, &c.call, op, res)
	})
}

func (fs *FS) change(c *Caller, f File, op cf.Change, res *cf.Outcome) error {
	return fs.send(c, &f, func() error {
		if *res = (cf.Outcome{}); !f.writable() {
			return cf.ErrReadOnly
		}
		return fs.router.Change(f.volume, &c.call, op, c.Forestall, res)
	})
}
