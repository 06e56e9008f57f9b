package route

import (
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// ReadDir returns a page of a directory. A page ends with a part at the latest.
func (r *Router) ReadDir(v *vldb.Volume, c *cf.Call, dir cf.FileID, page cf.Page, res *cf.Listing) error {
	read := func(b cf.Blade) error {
		*res = cf.Listing{Entries: res.Entries[:0], Names: res.Names[:0]}
		return b.ReadDir(c, dir, page, res)
	}
	if page.Images {
		if err := r.AtHome(v, c, dir, read); err != nil {
			return err
		}
		return r.sumImages(v, c, res)
	}
	for {
		err := r.atKey(v, c, dir, func() uint64 { return min(page.After, cf.KeyEnd-2) + 1 }, read)
		if dropPartial(&res.Dir); err != nil {
			return err
		}
		// Each round gets further: past entries whose files have gone meanwhile, or to the next part.
		passed := len(res.Entries) > 0
		if passed {
			page.After = res.Entries[len(res.Entries)-1].Cookie
		}
		if res.EOF && res.End < cf.KeyEnd {
			page.After, res.EOF, passed = res.End-1, false, true
		}
		if res.WithAttrs {
			err = r.complete(v, c, dir, page.Hasty, res)
		}
		if err != nil || len(res.Entries) > 0 || res.EOF || !passed {
			return err
		}
	}
}

func (r *Router) sumImages(v *vldb.Volume, c *cf.Call, res *cf.Listing) error {
	dropPartial(&res.Dir)
	for i := range res.Entries {
		if entry := &res.Entries[i]; isPartial(&entry.Attr) {
			call := cf.Call{Epoch: c.Epoch, Snapshot: cf.SnapshotID(entry.Cookie), NoWait: c.NoWait}
			if err := r.GetAttr(v, &call, entry.Attr.ID, &entry.Attr); err != nil && !errors.Is(err, cf.ErrStale) {
				return err
			}
		}
	}
	return nil
}

// batch is the entries of a page whose files have one home.
type batch struct {
	home    *vldb.Member
	entries []int
	attrs   cf.Attrs
}

// batchesOf sorts the entries that lack attributes.
func batchesOf(v *vldb.Volume, entries []cf.Entry, hasty bool) (batches []batch) {
	for i := range entries {
		if attr := &entries[i].Attr; !attr.Valid() && (!hasty || entries[i].Cookie >= cf.FirstKey) {
			home := v.Home(attr.ID.Inode)
			at := slices.IndexFunc(batches, func(b batch) bool { return b.home == home })
			if at < 0 {
				at, batches = len(batches), append(batches, batch{home: home})
			}
			batches[at].entries = append(batches[at].entries, i)
		}
	}
	return batches
}

// complete fetches the attributes that the directory's member does not have, and drops the names that are gone.
func (r *Router) complete(v *vldb.Volume, c *cf.Call, dir cf.FileID, hasty bool, res *cf.Listing) error {
	if err := r.fetch(v, c, hasty, res.Entries); err != nil {
		return err
	}
	for i := range res.Entries {
		attr := &res.Entries[i].Attr
		if !isPartial(attr) {
			continue
		}
		if dropPartial(attr); hasty || res.Entries[i].Cookie < cf.FirstKey {
			continue
		}
		id, call := attr.ID, cf.Call{Caller: labelOnly(c), Epoch: c.Epoch, Snapshot: c.Snapshot, NoWait: c.NoWait}
		if err := r.GetAttr(v, &call, id, attr); errors.Is(err, cf.ErrLabel) {
			*attr = cf.Attr{ID: id}
		} else if err != nil && !errors.Is(err, cf.ErrStale) {
			return err
		}
	}
	return r.dropGone(v, c, dir, res)
}

// dropGone looks up again the names whose files are gone. One that a rename has given to another file was there all the time.
func (r *Router) dropGone(v *vldb.Volume, c *cf.Call, dir cf.FileID, res *cf.Listing) error {
	isGone := func(e cf.Entry) bool { return e.Attr.ID == cf.FileID{} }
	for i, entry := range res.Entries {
		if !isGone(entry) {
			continue
		}
		var found cf.Found
		call := cf.Call{Caller: c.Caller, Epoch: c.Epoch, Snapshot: c.Snapshot, NoWait: c.NoWait}
		if err := r.Lookup(v, &call, dir, entry.Name, &found); err == nil || errors.Is(err, cf.ErrIO) || errors.Is(err, cf.ErrLabel) { // a fault must not hide
			res.Entries[i].Attr = found.File
		} else if errors.Is(err, cf.ErrUnavailable) || errors.Is(err, cf.ErrWouldBlock) {
			return err
		}
	}
	res.Entries = slices.DeleteFunc(res.Entries, isGone)
	return nil
}

func (r *Router) fetch(v *vldb.Volume, c *cf.Call, hasty bool, entries []cf.Entry) error {
	batches := batchesOf(v, entries, hasty)
	if len(batches) == 0 {
		return nil
	}
	if c.NoWait && len(v.Members) > 1 {
		return cf.ErrWouldBlock
	}
	failures := make([]error, len(batches))
	r.each(c, len(batches), func(n int) {
		b := &batches[n]
		call := cf.Call{Member: b.home.ID, Caller: labelOnly(c), Snapshot: c.Snapshot, NoWait: c.NoWait}
		err := r.Try(b.home, func(blade cf.Blade) error {
			b.attrs = b.attrs[:0]
			for _, i := range b.entries {
				b.attrs = append(b.attrs, cf.Attr{ID: entries[i].Attr.ID})
			}
			return blade.GetAttrs(&call, &b.attrs)
		})
		for at := 0; err == nil && at < min(len(b.entries), len(b.attrs)); at++ {
			if entry := &entries[b.entries[at]]; b.attrs[at].Valid() || entry.Cookie >= cf.FirstKey {
				entry.Attr = b.attrs[at]
			}
		}
		if !hasty || !errors.Is(err, cf.ErrUnavailable) {
			failures[n] = err
		}
	})
	return worst(failures)
}
