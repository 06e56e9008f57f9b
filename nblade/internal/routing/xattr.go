package routing

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
)

// GetXattr returns the value of an extended attribute. A `.snapshot` directory has none.
func (fs *FS) GetXattr(c *Caller, f File, name []byte, res *cf.XattrValue) error {
	if f.isList() {
		return cmp.Or(fs.GetAttr(c, f, new(cf.Attr)), error(cf.ErrNoXattr))
	}
	return fs.sendHome(c, &f, func(blade cf.Blade) error { return blade.GetXattr(&c.call, f.id, name, res) })
}

// ListXattrs returns the names of a file's extended attributes that come after a cookie.
func (fs *FS) ListXattrs(c *Caller, f File, after uint64, res *cf.XattrList) error {
	if res.Names = res.Names[:0]; f.isList() {
		return fs.GetAttr(c, f, new(cf.Attr))
	}
	return fs.sendHome(c, &f, func(blade cf.Blade) error { return blade.ListXattrs(&c.call, f.id, after, res) })
}

// SetXattr stores an extended attribute.
func (fs *FS) SetXattr(c *Caller, f File, op *cf.SetXattr, res *cf.Outcome) error {
	op.File = f.id
	return fs.change(c, f, op, res)
}

// RemoveXattr deletes an extended attribute.
func (fs *FS) RemoveXattr(c *Caller, f File, op *cf.RemoveXattr, res *cf.Outcome) error {
	op.File = f.id
	return fs.change(c, f, op, res)
}
