package nfs3

import (
	"math"
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

const (
	// maxListing bounds the results of READDIR and READDIRPLUS.
	maxListing = 64 << 10
	// pageEntries bounds the entries that are fetched at once, which take far
	// more memory than they do on the wire.
	pageEntries = 128

	// cookieVerifier is never checked, because a cookie is never out of date.
	cookieVerifier = 0

	// An entry without its name: a flag, the file id, the name's length and the
	// cookie, and in READDIRPLUS also attributes and a handle.
	entrySize     = 4 + 8 + 4 + 8
	plusEntrySize = entrySize + postOpAttrSize + 8 // without the handle's bytes
	// listingFrame is the results without entries. The status counts too, which
	// is the stricter reading of the RFC.
	listingFrame = 4 + postOpAttrSize + 8 + 4 + 4
)

var listings = sync.Pool{New: func() any { return new(cf.Listing) }}

type listArgs struct {
	handle   []byte
	cookie   uint64
	dirCount int // bounds the entries without their attributes and handles
	maxCount int // bounds the results
	plus     bool
}

func decodeList(args *xdr.Reader, plus bool) listArgs {
	list := listArgs{handle: args.Opaque(), cookie: args.Uint64(), dirCount: math.MaxInt, plus: plus}
	args.Uint64() // the cookie verifier
	if plus {
		if count := args.Uint32(); count > 0 && count < maxListing {
			list.dirCount = int(count)
		}
	}
	list.maxCount = int(min(args.Uint32(), maxListing))
	return list
}

func readDirSize(args xdr.Reader) int     { return decodeList(&args, false).maxCount }
func readDirPlusSize(args xdr.Reader) int { return decodeList(&args, true).maxCount }

// readDir implements READDIR (RFC 1813, 3.3.16).
func (r *request) readDir() error { return r.list(decodeList(r.args, false)) }

// readDirPlus implements READDIRPLUS (RFC 1813, 3.3.17).
func (r *request) readDirPlus() error { return r.list(decodeList(r.args, true)) }

func (r *request) list(args listArgs) error {
	start := r.out.Len()
	dir, err := r.resolve(args.handle)
	if err == nil {
		listing, _ := listings.Get().(*cf.Listing)
		listing.Dir = cf.Attr{}
		err = r.putListing(dir, args, listing)
		r.attr = listing.Dir
		listings.Put(listing)
	}
	if err != nil {
		r.out.Truncate(start)
		r.putPostOp(dir, &r.attr)
	}
	return err
}

// putListing fetches and writes pages until the reply is full. The directory's
// attributes are the first page's, so they are never newer than an entry.
func (r *request) putListing(dir routing.File, args listArgs, listing *cf.Listing) error {
	page := cf.Page{After: args.cookie, EntryCost: entrySize, WithAttrs: args.plus, Hasty: true}
	if args.plus {
		page.EntryCost = plusEntrySize + dir.HandleSize()
	}
	pageBudget := pageEntries * (page.EntryCost + 4)
	room, dirRoom, listed := args.maxCount-listingFrame, args.dirCount, 0
	for {
		page.Budget = min(max(room, 0), pageBudget)
		if err := r.fs.ReadDir(&r.caller, dir, page, listing); err != nil {
			return err
		}
		if listed == 0 {
			if room < 0 || len(listing.Entries) == 0 && !listing.EOF {
				return errTooSmall
			}
			r.putPostOp(dir, &listing.Dir)
			r.out.Uint64(cookieVerifier)
		}
		for i := range listing.Entries {
			entry := &listing.Entries[i]
			name := xdr.Padded(len(entry.Name))
			if dirRoom -= entrySize + name; dirRoom < 0 && listed > 0 {
				return r.endListing(false)
			}
			r.putEntry(dir.Listed(entry), entry, args.plus)
			room, listed, page.After = room-page.EntryCost-name, listed+1, entry.Cookie
		}
		if listing.EOF || len(listing.Entries) == 0 || page.Budget < pageBudget {
			return r.endListing(listing.EOF)
		}
	}
}

func (r *request) putEntry(file routing.File, entry *cf.Entry, plus bool) {
	r.out.Bool(true)
	r.out.Uint64(file.Number(entry.Attr.ID))
	r.out.Opaque(entry.Name)
	r.out.Uint64(entry.Cookie)
	if !plus {
		return
	}
	r.putPostOp(file, &entry.Attr)
	// Without attributes the caller may not search the directory, and a handle
	// would let it in.
	r.out.Bool(entry.Attr.Valid())
	if entry.Attr.Valid() {
		r.putHandle(file)
	}
}

func (r *request) endListing(eof bool) error {
	r.out.Bool(false) // no further entry
	r.out.Bool(eof)
	return nil
}
