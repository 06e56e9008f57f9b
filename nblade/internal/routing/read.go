package routing

import "github.com/sheafnas/sheaf/cf"

// Each operation clears its result before each attempt, so that after a failure
// the attributes that are valid are the ones that the member just learned.

// GetAttr returns a file's attributes.
func (fs *FS) GetAttr(c *Caller, f File, res *cf.Attr) error {
	return fs.sendHome(c, &f, func(blade cf.Blade) error {
		*res = cf.Attr{}
		return blade.GetAttr(&c.call, f.id, res)
	})
}

// Lookup finds a name in a directory.
func (fs *FS) Lookup(c *Caller, dir File, name []byte, res *cf.Found) error {
	return fs.sendHome(c, &dir, func(blade cf.Blade) error {
		*res = cf.Found{}
		return blade.Lookup(&c.call, dir.id, name, res)
	})
}

// Access returns what the caller may do to a file through its export.
func (fs *FS) Access(c *Caller, f File, res *cf.Granted) error {
	return fs.sendHome(c, &f, func(blade cf.Blade) error {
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
	return fs.sendHome(c, &f, func(blade cf.Blade) error {
		*res = cf.Target{Path: res.Path[:0]}
		return blade.ReadLink(&c.call, f.id, res)
	})
}

// Read fills buf, or as much of it as one operation moves.
func (fs *FS) Read(c *Caller, f File, offset uint64, buf []byte, res *cf.Data) error {
	return fs.send(c, &f, func() error { return fs.router.Read(f.volume, &c.call, f.id, offset, buf, res) })
}

// ReadDir returns a page of a directory.
func (fs *FS) ReadDir(c *Caller, dir File, page cf.Page, res *cf.Listing) error {
	return fs.sendHome(c, &dir, func(blade cf.Blade) error {
		*res = cf.Listing{Entries: res.Entries[:0], Names: res.Names[:0]}
		return blade.ReadDir(&c.call, dir.id, page, res)
	})
}

// Usage returns the space of a file's volume.
func (fs *FS) Usage(c *Caller, f File, res *cf.Usage) error {
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	return fs.send(c, &f, func() (err error) {
		*res, err = fs.router.Usage(f.volume, nil)
		return err
	})
}
