package dblade

import "github.com/sheafnas/sheaf/cf"

// GetXattr implements cf.Xattrs.
func (b *Blade) GetXattr(c *cf.Call, file cf.FileID, name []byte, res *cf.XattrValue) error {
	res.Value = res.Value[:0]
	return b.onMember(c, func(r *run) error { return r.member.GetXattr(c, file, name, res) })
}

// ListXattrs implements cf.Xattrs.
func (b *Blade) ListXattrs(c *cf.Call, file cf.FileID, after uint64, res *cf.XattrList) error {
	res.Names = res.Names[:0]
	return b.onMember(c, func(r *run) error { return r.member.ListXattrs(c, file, after, res) })
}
