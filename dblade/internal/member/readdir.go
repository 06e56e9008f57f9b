package member

import (
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// ReadDir implements cf.Files.
func (m *Member) ReadDir(c *cf.Call, dir cf.FileID, page cf.Page, res *cf.Listing) error {
	if page.Images {
		return m.listImages(c, dir, page, res)
	}
	return m.viewFile(c, dir, &res.Dir, func(r *wafl.Reader, in wafl.Inode) error {
		res.Entries, res.Names, res.EOF = res.Entries[:0], res.Names[:0], false
		if !isDir(&in) {
			return cf.ErrNotDir
		}
		if err := checkMode(&c.Caller, &in, canRead); err != nil {
			return err
		}
		if err := list(r, &in, page, res); err != nil {
			return inFile(in.Number, err)
		}
		if !page.WithAttrs || permitted(&c.Caller, &in)&canExecute == 0 {
			return nil
		}
		return addAttrs(r, res.Entries)
	})
}

func list(r *wafl.Reader, dir *wafl.Inode, page cf.Page, res *cf.Listing) error {
	res.EOF = true
	add := func(name []byte, cookie uint64, file cf.FileID) bool {
		page.Budget -= page.EntryCost + (len(name)+3)&^3
		if res.EOF = page.Budget >= 0 && len(res.Entries) < cf.MaxEntries; res.EOF {
			// If Names moves as it grows, earlier names keep their old array.
			res.Names = append(res.Names, name...)
			res.Entries = append(res.Entries, cf.Entry{Name: res.Names[len(res.Names)-len(name):], Cookie: cookie, Attr: cf.Attr{ID: file}})
		}
		return res.EOF
	}
	if page.After < dotCookie && !add([]byte("."), dotCookie, idOf(dir)) {
		return nil
	}
	if page.After < dotDotCookie {
		var parent wafl.Inode
		if err := r.Inode(dir.Parent, &parent); err != nil || !add([]byte(".."), dotDotCookie, idOf(&parent)) {
			return err
		}
	}
	if page.After >= lastCookie {
		return nil
	}
	return r.Scan(dir, page.After+1, lastCookie, func(key uint64, value []byte) bool {
		e, name := decodeEntry(key, value)
		return add(name, key, e.file)
	})
}

// addAttrs goes on past a miss, so that all the inodes are loaded together, and
// past damage, so that one bad inode does not hide the other names.
func addAttrs(r *wafl.Reader, entries []cf.Entry) (missed error) {
	var in wafl.Inode
	for i := range entries {
		attr := &entries[i].Attr
		err := load(r, attr.ID, &in)
		if err == nil {
			attrOf(&in, attr)
		} else if wafl.IsMiss(err) {
			missed = cmp.Or(missed, err)
		} else if _, damaged := errors.AsType[*wafl.DamageError](err); !damaged {
			return err
		}
	}
	return missed
}
