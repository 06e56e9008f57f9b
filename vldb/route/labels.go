package route

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// A snapshot has the labels of its moment. So that a relabel also protects a file's past, a
// reader of a snapshot has to be let in by the live file's label too, for as long as that file exists.

// labelOnly is the caller of a question that no mode or ACL has a say in.
func labelOnly(c *cf.Call) cf.Credentials {
	return cf.Credentials{Label: c.Caller.Label, Trusted: c.Caller.Trusted}
}

// getReadable is getAttr for attributes that an error or a count would give away.
func (r *Router) getReadable(v *vldb.Volume, c *cf.Call, file cf.FileID) (cf.Attr, error) {
	return r.getAttrAs(labelOnly(c), v, c, file)
}

// CheckLive returns cf.ErrLabel if a file exists now, and the caller may not read it.
func (r *Router) CheckLive(v *vldb.Volume, c *cf.Call, file cf.FileID) error {
	live := cf.Call{Caller: labelOnly(c), Epoch: c.Epoch, NoWait: c.NoWait}
	err := r.AtHome(v, &live, file, func(b cf.Blade) error { return b.GetAttr(&live, file, new(cf.Attr)) })
	if errors.Is(err, cf.ErrStale) {
		return nil
	}
	return err
}

// HideByLive takes their attributes from the entries that CheckLive would refuse.
func (r *Router) HideByLive(v *vldb.Volume, c *cf.Call, entries []cf.Entry) error {
	live := make([]cf.Entry, len(entries))
	for i := range entries {
		live[i] = cf.Entry{Cookie: cf.FirstKey, Attr: cf.Attr{ID: entries[i].Attr.ID}}
	}
	if err := r.fetch(v, &cf.Call{Caller: labelOnly(c), NoWait: c.NoWait}, false, live); err != nil {
		return err
	}
	for i := range live {
		if now := &live[i].Attr; !now.Valid() && now.ID != (cf.FileID{}) {
			entries[i].Attr = *now
		}
	}
	return nil
}
