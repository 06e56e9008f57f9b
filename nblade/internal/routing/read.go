package routing

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
)

// Each operation clears its result before each attempt, so that after a failure
// the attributes that are valid are the ones that the member just learned.

// GetAttr returns a file's attributes.
func (fs *FS) GetAttr(c *Caller, f File, res *cf.Attr) error {
	if f.isList() {
		return fs.statList(c, f, res, res)
	}
	return fs.send(c, &f, func() error { return fs.router.GetAttr(f.volume, &c.call, f.id, res) })
}

// Lookup finds a name in a directory. What it leads to may be in another tree.
func (fs *FS) Lookup(c *Caller, dir File, name []byte, res *cf.Found) (File, error) {
	switch {
	case dir.isList():
		return fs.lookupInList(c, dir, name, res)
	case dir.isLive() && string(name) == listName, dir.isTop() && string(name) == "..":
		return fs.enterList(c, dir, res)
	}
	err := fs.lookupStored(c, dir, name, res)
	return dir.Sibling(&res.File), err
}

func (fs *FS) lookupStored(c *Caller, dir File, name []byte, res *cf.Found) error {
	return fs.send(c, &dir, func() error {
		if err := fs.router.Lookup(dir.volume, &c.call, dir.id, name, res); err != nil {
			return err
		}
		return fs.checkFound(c, &dir, res)
	})
}

// Access returns what the caller may do to a file through its export.
func (fs *FS) Access(c *Caller, f File, res *cf.Granted) error {
	if f.isList() {
		res.Rights = listRights
		return fs.GetAttr(c, f, &res.Attr)
	}
	return fs.send(c, &f, func() error {
		err := fs.router.Access(f.volume, &c.call, f.id, res)
		if !f.writable() {
			res.Rights &^= cf.MayModify | cf.MayExtend | cf.MayDelete | cf.MayWriteXattrs
		}
		return err
	})
}

// ReadLink returns the target of a symbolic link.
func (fs *FS) ReadLink(c *Caller, f File, res *cf.Target) error {
	if f.isList() {
		return cmp.Or(fs.GetAttr(c, f, &res.Attr), error(cf.ErrInvalid))
	}
	return fs.send(c, &f, func() error { return fs.router.ReadLink(f.volume, &c.call, f.id, res) })
}

// Read fills buf, or as much of it as one operation moves.
func (fs *FS) Read(c *Caller, f File, offset uint64, buf []byte, res *cf.Data) error {
	if f.isList() {
		return cmp.Or(fs.GetAttr(c, f, &res.Attr), error(cf.ErrIsDir))
	}
	return fs.send(c, &f, func() error { return fs.router.Read(f.volume, &c.call, f.id, offset, buf, res) })
}

// ReadDir returns a page of a directory. File.Listed gives the file of each entry.
func (fs *FS) ReadDir(c *Caller, dir File, page cf.Page, res *cf.Listing) error {
	if dir.isList() {
		return fs.readList(c, dir, page, res)
	}
	err := fs.readStored(c, dir, page, res)
	if dir.isTop() {
		for i := range min(len(res.Entries), dotDotCookie) {
			if parent := &res.Entries[i]; parent.Cookie == dotDotCookie {
				if parent.Attr.ID = dir.id; parent.Attr.Valid() {
					parent.Attr = attrOfList(dir)
				}
			}
		}
	}
	return err
}

func (fs *FS) readStored(c *Caller, dir File, page cf.Page, res *cf.Listing) error {
	return fs.send(c, &dir, func() error {
		if err := fs.router.ReadDir(dir.volume, &c.call, dir.id, page, res); err != nil {
			return err
		}
		return fs.screenListing(c, &dir, res)
	})
}

// Usage returns the space of a file's volume, or of its quota tree.
func (fs *FS) Usage(c *Caller, f File, res *cf.Usage) error {
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	return fs.send(c, &f, func() (err error) {
		if *res, err = fs.router.RecentUsage(f.volume); err != nil {
			return err
		}
		return fs.narrowToTree(c, f, res)
	})
}
