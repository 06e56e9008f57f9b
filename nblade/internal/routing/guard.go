package routing

import "github.com/sheafnas/sheaf/cf"

// GuardOf returns the guard that goes with attributes which the caller has been given, or else a newer one.
func (fs *FS) GuardOf(c *Caller, f File, attr *cf.Attr) (cf.Guard, error) {
	if g, found := fs.guards.Get(uint64(attr.Guard)); found || attr.Guard == 0 {
		return g, nil
	}
	var res cf.Guarded
	err := fs.sendHome(c, &f, func(b cf.Blade) error { return b.GetGuard(&c.call, f.id, &res) })
	if err != nil {
		return cf.Guard{}, err
	}
	fs.guards.Put(uint64(res.Attr.Guard), res.Guard)
	return res.Guard, nil
}
