package routing

import "github.com/sheafnas/sheaf/cf"

// Each operation clears its result before each attempt, so that after a failure
// the attributes that are valid are the ones that the member just learned.

// GetAttr returns a file's attributes.
func (fs *FS) GetAttr(c *Caller, f File, res *cf.Attr) error {
	return fs.send(c, &f, 0, func(blade cf.Blade, _ uint64) error {
		*res = cf.Attr{}
		return blade.GetAttr(&c.call, f.id, res)
	})
}

// Lookup finds a name in a directory.
func (fs *FS) Lookup(c *Caller, dir File, name []byte, res *cf.Found) error {
	return fs.send(c, &dir, 0, func(blade cf.Blade, _ uint64) error {
		*res = cf.Found{}
		return blade.Lookup(&c.call, dir.id, name, res)
	})
}

// Access returns what the caller may do to a file through its export.
func (fs *FS) Access(c *Caller, f File, res *cf.Granted) error {
	return fs.send(c, &f, 0, func(blade cf.Blade, _ uint64) error {
		*res = cf.Granted{}
		err := blade.Access(&c.call, f.id, res)
		if f.export.ReadOnly {
			res.Rights &^= cf.MayModify | cf.MayExtend | cf.MayDelete
		}
		return err
	})
}

// ReadLink returns the target of a symbolic link.
func (fs *FS) ReadLink(c *Caller, f File, res *cf.Target) error {
	return fs.send(c, &f, 0, func(blade cf.Blade, _ uint64) error {
		*res = cf.Target{Path: res.Path[:0]}
		return blade.ReadLink(&c.call, f.id, res)
	})
}

// Read fills buf, or as much of it as one member holds and one operation moves.
func (fs *FS) Read(c *Caller, f File, offset uint64, buf []byte, res *cf.Data) error {
	return fs.send(c, &f, offset, func(blade cf.Blade, length uint64) error {
		*res = cf.Data{}
		return blade.Read(&c.call, f.id, offset, buf[:min(uint64(len(buf)), length, cf.MaxIO)], res)
	})
}

// ReadDir returns a page of a directory.
func (fs *FS) ReadDir(c *Caller, dir File, page cf.Page, res *cf.Listing) error {
	return fs.send(c, &dir, 0, func(blade cf.Blade, _ uint64) error {
		*res = cf.Listing{Entries: res.Entries[:0], Names: res.Names[:0]}
		return blade.ReadDir(&c.call, dir.id, page, res)
	})
}

// Usage returns the space of the member that is a file's home.
func (fs *FS) Usage(c *Caller, f File, res *cf.Usage) error {
	return fs.send(c, &f, 0, func(blade cf.Blade, _ uint64) error {
		*res = cf.Usage{}
		return blade.Usage(&c.call, res)
	})
}
