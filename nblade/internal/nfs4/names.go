package nfs4

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
)

// create implements CREATE (RFC 8881, 18.4), which makes anything but a regular file.
func (c *compound) create() error {
	kind, op := c.args.Uint32(), &c.op.create
	*op = cf.Create{Type: cf.FileType(kind)}
	switch {
	case kind <= uint32(cf.Regular) || kind > uint32(cf.FIFO):
		c.reject(errBadType)
	case op.Type == cf.Symlink:
		if op.Target = c.args.Opaque(); len(op.Target) == 0 {
			c.reject(errInval)
		} else if len(op.Target) > cf.MaxSymlink {
			c.reject(errNameTooLong)
		}
	case op.Type == cf.BlockDevice || op.Type == cf.CharDevice:
		op.Device = cf.Device{Major: c.args.Uint32(), Minor: c.args.Uint32()}
	}
	op.Name = c.name()
	var given bitmap
	op.Attr, given = c.newAttr()
	dir, err := c.fileToChange()
	if err != nil {
		return err
	}
	c.identify(0)
	if err := c.fs.Create(&c.caller, dir, op, &c.outcome); err != nil {
		return err
	}
	c.current.set(dir.Sibling(&c.outcome.File.After), &c.outcome.File.After)
	c.putChangeInfo(&c.outcome.Dir)
	c.putBitmap(given)
	return nil
}

// remove implements REMOVE (RFC 8881, 18.25).
func (c *compound) remove() error {
	c.op.remove = cf.Remove{Name: c.name(), Either: true}
	dir, err := c.fileToChange()
	if err != nil {
		return err
	}
	c.identify(0)
	if err := c.fs.Remove(&c.caller, dir, &c.op.remove, &c.outcome); err != nil {
		return err
	}
	c.current.know(&c.outcome.Dir.After)
	c.putChangeInfo(&c.outcome.Dir)
	return nil
}

// rename implements RENAME (RFC 8881, 18.26), from the saved directory to the current one.
func (c *compound) rename() error {
	c.op.rename = cf.Rename{Name: c.name(), ToName: c.name()}
	to, err := c.fileToChange()
	from, fromErr := c.fileOf(&c.saved, errXDev)
	if err = cmp.Or(err, fromErr); err != nil {
		return err
	}
	c.identify(0)
	switch err := c.fs.Rename(&c.caller, from, to, &c.op.rename, &c.outcome); cf.StatusOf(err) {
	case cf.OK:
	case cf.ErrIsDir, cf.ErrNotDir:
		return c.explainRename(err)
	default:
		return err
	}
	c.putChangeInfo(&c.outcome.Dir)
	c.putChangeInfo(&c.outcome.ToDir)
	return nil
}

// explainRename tells a handle that is no directory from a target of the wrong type, which is EXIST (RFC 8881, 18.26.3).
func (c *compound) explainRename(refusal error) error {
	if err := cmp.Or(c.stat(&c.saved), c.stat(&c.current)); err != nil {
		return err
	}
	if c.saved.attr.Type == cf.Directory && c.current.attr.Type == cf.Directory {
		return errExist
	}
	return refusal
}

// link implements LINK (RFC 8881, 18.9), of the saved file into the current directory.
func (c *compound) link() error {
	c.op.link = cf.Link{Name: c.name()}
	dir, err := c.fileToChange()
	file, fileErr := c.fileOf(&c.saved, errIsDir)
	if err = cmp.Or(err, fileErr); err != nil {
		return err
	}
	c.identify(0)
	if err := c.fs.Link(&c.caller, file, dir, &c.op.link, &c.outcome); err != nil {
		if cf.StatusOf(err) == cf.ErrNotOwner && c.stat(&c.saved) == nil && c.saved.attr.Type == cf.Directory {
			return errIsDir // POSIX says EPERM
		}
		return c.explain(&c.current, err)
	}
	c.saved.know(&c.outcome.File.After)
	c.putChangeInfo(&c.outcome.Dir)
	return nil
}
