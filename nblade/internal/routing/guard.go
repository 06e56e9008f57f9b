package routing

import "github.com/sheafnas/sheaf/cf"

// GetGuard returns a file's ACL and label. A `.snapshot` directory has neither.
func (fs *FS) GetGuard(c *Caller, f File, res *cf.Guarded) error {
	if res.Guard = (cf.Guard{}); f.isList() {
		return fs.GetAttr(c, f, &res.Attr)
	}
	return fs.send(c, &f, func() error { return fs.router.GetGuard(f.volume, &c.call, f.id, res) })
}

// GuardOf returns the guard that goes with attributes which the caller has been given, or else a newer one.
func (fs *FS) GuardOf(c *Caller, f File, attr *cf.Attr) (cf.Guard, error) {
	if g, found := fs.guards.Get(uint64(attr.Guard)); found || attr.Guard == 0 {
		return g, nil
	}
	var res cf.Guarded
	err := fs.send(c, &f, func() error {
		return fs.router.AtHome(f.volume, &c.call, f.id, func(b cf.Blade) error { return b.GetGuard(&c.call, f.id, &res) })
	})
	if err != nil {
		return cf.Guard{}, err
	}
	fs.guards.Put(uint64(res.Attr.Guard), res.Guard)
	return res.Guard, nil
}
