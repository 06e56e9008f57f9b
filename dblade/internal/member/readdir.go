package member

import (
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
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
		split := splitOf(&in)
		if !split.Has(min(page.After, lastCookie-1)+1, isPart(&in)) {
			return cf.ErrMisrouted
		}
		_, res.End = split.Keys(isPart(&in))
		if err := checkRight(&c.Caller, &in, acl.ListDirectory); err != nil {
			return err
		}
		if err := list(r, &in, page, res); err != nil {
			return inFile(in.Number, err)
		}
		if res.WithAttrs = page.WithAttrs && may(&c.Caller, &in, acl.Execute); !res.WithAttrs {
			return nil
		}
		return addAttrs(r, &c.Caller, res.Entries)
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
	if page.After < dotDotCookie && !add([]byte(".."), dotDotCookie, parentOf(dir)) {
		return nil
	}
	if page.After >= lastCookie {
		return nil
	}
	return r.Scan(dir, page.After+1, lastCookie, func(key uint64, value []byte) bool {
		e, name := decodeEntry(key, value)
		return add(name, key, e.file)
	})
}

// addAttrs goes on past a miss, so that all the inodes are loaded together. It leaves
// to the router the files that have another home or are held.
func addAttrs(r *wafl.Reader, who *cf.Credentials, entries []cf.Entry) (missed error) {
	for i := range entries {
		switch err := fillAttr(r, who, &entries[i].Attr); {
		case err == nil, errors.Is(err, cf.ErrStale), errors.Is(err, cf.ErrHeld):
		case wafl.IsMiss(err):
			missed = cmp.Or(missed, err)
		default:
			return err
		}
	}
	return missed
}
