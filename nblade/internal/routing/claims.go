package routing

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
)

// Ref names a file to package holders. Only a live one has opens and claims that count.
func (f File) Ref() (ref cf.FileRef, live bool) {
	return cf.FileRef{Volume: f.volume.ID, File: f.id}, f.isLive()
}

// Open asks a file's home whether the caller may open it: see cf.Opening.
func (fs *FS) Open(c *Caller, f File, op cf.Opening, res *cf.Attr) error {
	if f.isList() {
		return cmp.Or(fs.GetAttr(c, f, res), error(cf.ErrIsDir))
	}
	return fs.sendHome(c, &f, func(blade cf.Blade) error {
		if *res = (cf.Attr{}); op.Use&cf.Writing != 0 && !f.writable() {
			return cf.ErrReadOnly
		}
		return blade.Open(&c.call, f.id, op, res)
	})
}

// Stake changes or tests the claims on a file. Nothing can change a snapshot, so a
// lock or reservation there is granted without a record, and a delegation is not.
func (fs *FS) Stake(c *Caller, f File, op *cf.Stake, res *cf.Claim) error {
	if op.File, *res = f.id, (cf.Claim{}); !f.isLive() {
		if op.Claim.Kind.IsDelegation() && op.Action != cf.Surrender {
			return cf.ErrDenied
		}
		return nil
	}
	err := fs.sendHome(c, &f, func(blade cf.Blade) error { return blade.Stake(&c.call, op, res) })
	if f.volume != nil && f.volume.Labels {
		hideReader(c, &op.Claim, res)
	}
	return err
}
