package nfs4

import (
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

const (
	// The cookies up to lastReservedCookie are those of "." and "..", which NFSv4 does not list.
	lastReservedCookie = 2
	// cookieVerifier never changes, because a cookie is never out of date.
	cookieVerifier = 0

	// pageEntries bounds the entries that are fetched at once, which take far
	// more memory than they do on the wire.
	pageEntries = 128
	// entrySize is the least of an entry without its name: a flag, the cookie, the name's length and no attributes.
	entrySize = 4 + 8 + 4 + 8
	// listingEnd is the flag after the last entry, and eof.
	listingEnd = 8
)

// ofNames are the attributes that one who may list a directory, but not search it, can have.
var ofNames = bitmapOf(attrReadDirError, attrFileID, attrMountedOnFileID, attrFSID)

var pages = sync.Pool{New: func() any { return new(cf.Listing) }}

// listing is a READDIR that is being answered.
type listing struct {
	cookie  uint64
	asked   bitmap
	dirRoom int // for cookies and names
	end     int // the offset in the reply that no entry may pass
	listed  int
	cost    int // of the last entry, without its name
}

func (l *listing) needsAttrs() bool { return !l.asked.without(ofNames).isEmpty() }

// readDir implements READDIR (RFC 8881, 18.23).
func (c *compound) readDir() error {
	cookie, _, dirCount, maxCount := c.args.Uint64(), c.args.Uint64(), c.args.Uint32(), int(min(c.args.Uint32(), maxListing))
	list := listing{cookie: cookie, asked: c.attrRequest().without(ofQuotas), dirRoom: maxListing, cost: entrySize}
	if dirCount > 0 {
		list.dirRoom = int(min(dirCount, maxListing))
	}
	if cookie != 0 && cookie <= lastReservedCookie {
		c.reject(errBadCookie)
	}
	dir, err := c.fileOf(&c.current, nil)
	if err != nil {
		return err
	}
	tooSmall := errTooSmall
	if maxCount > c.room() {
		maxCount, tooSmall = c.room(), c.overLimit
	}
	list.end = c.out.Len() + maxCount - listingEnd
	c.out.Uint64(cookieVerifier)
	var eof bool
	if c.current.kind == pseudoRoot {
		eof, err = c.listVolumes(&list)
	} else {
		eof, err = c.listNames(dir, &list)
	}
	if err == nil && (c.out.Overflowed() || c.out.Len() > list.end || list.listed == 0 && !eof) {
		return tooSmall
	}
	c.out.Bool(false) // no further entry
	c.out.Bool(eof)
	return err
}

// listNames fetches and writes pages until the reply is full.
func (c *compound) listNames(dir routing.File, list *listing) (eof bool, err error) {
	if err := c.learnUsage(&c.current, list.asked); err != nil {
		return false, err
	}
	res, _ := pages.Get().(*cf.Listing)
	defer pages.Put(res)
	page := cf.Page{After: max(list.cookie, lastReservedCookie), WithAttrs: list.needsAttrs()}
	for {
		// The budget always has room for one name, so that an empty page is the end.
		page.EntryCost = list.cost
		page.Budget = max(min(list.end-c.out.Len(), pageEntries*(list.cost+4)), list.cost+xdr.Padded(cf.MaxName))
		if err := c.fs.ReadDir(&c.caller, dir, page, res); err != nil {
			return false, err
		}
		for i := range res.Entries {
			entry := &res.Entries[i]
			var failure error
			if page.WithAttrs && !entry.Attr.Valid() {
				failure = errAccess
			}
			c.entry.set(dir.Listed(entry), &entry.Attr)
			if fits, err := c.putEntry(list, entry.Cookie, entry.Name, failure); !fits {
				return false, err
			}
			page.After = entry.Cookie
		}
		if res.EOF || len(res.Entries) == 0 {
			return res.EOF, nil
		}
	}
}

// putEntry writes c.entry if it fits. After a failure to learn its attributes it has only those of its name.
func (c *compound) putEntry(list *listing, cookie uint64, name []byte, failure error) (fits bool, err error) {
	if failure == nil {
		if failure = c.learnACL(&c.entry, list.asked); failure != nil && cf.StatusOf(failure) == cf.ErrStale {
			return true, nil // it has just been removed
		}
	}
	if failure != nil && (!list.asked.has(attrReadDirError) || routing.Unanswerable(failure) != nil) {
		return false, failure
	}
	start := c.out.Len()
	c.out.Bool(true)
	c.out.Uint64(cookie)
	c.out.Opaque(name)
	if failure == nil {
		err = c.putAttrs(&c.entry, list.asked)
	} else {
		c.entry.failure = statusOf(failure)
		err = c.putAttrs(&c.entry, list.asked.and(ofNames))
		c.entry.failure = statusOK
	}
	list.dirRoom -= 12 + xdr.Padded(len(name))
	if err != nil || c.out.Overflowed() || c.out.Len() > list.end || list.dirRoom < 0 && list.listed > 0 {
		c.out.Truncate(start)
		return false, err
	}
	list.listed, list.cost = list.listed+1, c.out.Len()-start-xdr.Padded(len(name))
	return true, nil
}
