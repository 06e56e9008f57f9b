package routing

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// The list of a directory's snapshots. The map has the names, and the directory's
// member knows which images hold it. A list lasts as long as its live directory.

const (
	// The cookie of a snapshot is its id after these, so it outlasts any change.
	dotCookie    = 1
	dotDotCookie = 2

	// imageBatch is how many images a member looks into for one call.
	imageBatch = 128

	listRights = cf.MayRead | cf.MayLookup | cf.MayReadXattrs | cf.MayListXattrs
)

// attrOfList comes from the map alone, so every N-blade agrees on it.
func attrOfList(dir File) cf.Attr {
	changed := max(dir.volume.Created, dir.volume.SnapshotsChanged)
	return cf.Attr{
		ID: dir.id, Epoch: dir.epoch, Type: cf.Directory, Mode: 0o555, Size: cf.BlockSize,
		Links:  1, // tells find that the subdirectories are not counted
		Change: uint64(changed), Atime: changed, Mtime: changed, Ctime: changed, Btime: dir.volume.Created,
	}
}

// statList also returns the attributes of the live directory.
func (fs *FS) statList(c *Caller, list File, res, live *cf.Attr) error {
	*res = cf.Attr{}
	if err := fs.GetAttr(c, list.in(liveTree), live); err != nil {
		return err
	}
	*res = attrOfList(list)
	return nil
}

// enterList looks up listName, which takes the rights that any other name does.
func (fs *FS) enterList(c *Caller, dir File, res *cf.Found) (File, error) {
	if err := fs.lookupStored(c, dir, []byte("."), res); err != nil {
		return File{}, err
	}
	res.File = attrOfList(dir)
	return dir.in(listTree), nil
}

func (fs *FS) lookupInList(c *Caller, list File, name []byte, res *cf.Found) (File, error) {
	if err := fs.statList(c, list, &res.Dir, &res.File); err != nil {
		return File{}, err
	}
	switch {
	case string(name) == "..":
		return list.in(liveTree), nil
	case string(name) == ".":
		res.File = res.Dir
		return list, nil
	case len(name) > cf.MaxName:
		return File{}, cf.ErrNameTooLong
	}
	snapshot, err := fs.snapshotNamed(c, &list, string(name))
	if err != nil {
		return File{}, err
	}
	top := list.in(snapshot.ID)
	if err = fs.GetAttr(c, top, &res.File); errors.Is(err, cf.ErrStale) {
		err = cf.ErrNotFound
	}
	return top, err
}

// snapshotNamed also finds one that was taken a moment ago through another node.
func (fs *FS) snapshotNamed(c *Caller, list *File, name string) (*vldb.Snapshot, error) {
	if s := list.volume.SnapshotNamed(name); s != nil {
		return s, nil
	}
	var newest cf.SnapshotID
	if known := list.volume.Snapshots; len(known) > 0 {
		newest = known[len(known)-1].ID
	}
	if err := fs.images(c, list, newest, new(cf.Listing)); err != nil {
		return nil, err
	}
	if s := list.volume.SnapshotNamed(name); s != nil {
		return s, nil
	}
	return nil, cf.ErrNotFound
}

// images fetches a batch of those after an id, and then a map that has heard of them.
func (fs *FS) images(c *Caller, list *File, after cf.SnapshotID, res *cf.Listing) error {
	if c.NoWait {
		return cf.ErrWouldBlock // too much work for a connection's reader
	}
	page := cf.Page{Images: true, After: uint64(after), Budget: imageBatch, EntryCost: 1}
	if err := fs.readStored(c, list.in(liveTree), page, res); err != nil {
		return err
	}
	if n := len(res.Entries); n > 0 {
		if err := fs.awaitSnapshot(c, list.Volume(), cf.SnapshotID(res.Entries[n-1].Cookie)); err != nil {
			return err
		}
	}
	return fs.refresh(c, list)
}

func (fs *FS) readList(c *Caller, list File, page cf.Page, res *cf.Listing) error {
	*res = cf.Listing{Entries: res.Entries[:0], Names: res.Names[:0]}
	var live cf.Attr
	if err := fs.statList(c, list, &res.Dir, &live); err != nil {
		return err
	}
	// add reports whether the page has room for more.
	add := func(name string, cookie uint64, attr *cf.Attr) bool {
		if cookie <= page.After {
			return true
		}
		if page.Budget -= page.EntryCost + (len(name)+3)&^3; page.Budget < 0 || len(res.Entries) == cf.MaxEntries {
			return false
		}
		res.Names = append(res.Names, name...) // if it moves, earlier names keep their old array
		res.Entries = append(res.Entries, cf.Entry{Name: res.Names[len(res.Names)-len(name):], Cookie: cookie, Attr: *attr})
		return true
	}
	if !add(".", dotCookie, &res.Dir) || !add("..", dotDotCookie, &live) {
		return nil
	}
	after := cf.SnapshotID(min(max(page.After, dotDotCookie)-dotDotCookie, uint64(cf.MaxSnapshotID)))
	for batch := new(cf.Listing); !batch.EOF; {
		if err := fs.images(c, &list, after, batch); err != nil {
			return err
		}
		for i := range batch.Entries {
			image := &batch.Entries[i]
			after = cf.SnapshotID(image.Cookie)
			if s := list.volume.Snapshot(after); s != nil && image.Attr.Valid() && !add(s.Name, image.Cookie+dotDotCookie, &image.Attr) {
				return nil
			}
		}
	}
	res.EOF = true
	return nil
}

// reserve refuses a change that would take or give listName in a live directory.
// What is wrong with the directory itself comes first.
func (fs *FS) reserve(c *Caller, dir File, name []byte, refusal cf.Status) error {
	if string(name) != listName || !dir.writable() {
		return nil
	}
	if _, err := fs.enterList(c, dir, new(cf.Found)); err != nil {
		return err
	}
	return refusal
}
