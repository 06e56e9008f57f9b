package cache

import (
	"errors"
	"slices"
	"unsafe"

	"github.com/sheafnas/sheaf/cf"
)

// kind is a kind of answer. For a lookup, a read and an open the cache also keeps that the caller was let in.
type kind uint32

const (
	ofAttr kind = iota
	ofAccess
	ofLookup
	ofLink
	ofRead
	ofOpen
	kinds
)

// blade is a D-blade as the cache offers it. The node's own is asked every time, except for stripes: see Read.
type blade struct {
	cf.Blade
	*Cache
	node  cf.NodeID
	local bool
}

// attrKey names the attributes that a member gave to callers of one label. Every answer from
// the cache includes attributes, so none reaches a label that the member has not let read the file.
func attrKey(g grip, file cf.FileID, who *cf.Credentials) key {
	label := unsafe.Slice(unsafe.StringData(string(who.Label)), len(who.Label))
	return key{head{serial: g.attrs, file: file, trusted: who.Trusted}, label}
}

// callerKey names what a member said to the same credentials.
func callerKey(g grip, file cf.FileID, what kind, who *cf.Credentials) key {
	groups := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(who.Groups))), 4*len(who.Groups))
	if who.Label != "" {
		groups = append(slices.Clip(groups), who.Label...)
	}
	return key{head{
		serial: g.attrs, file: file, kind: what, detail: 1, number: uint64(who.UID)<<32 | uint64(who.GID),
		labelBytes: uint16(len(who.Label)), trusted: who.Trusted, admin: who.Admin,
	}, groups}
}

func contentsKey(g grip, file cf.FileID, what kind, name []byte) key {
	return key{head{serial: g.contents, file: file, kind: what}, name}
}

func load[T any](c *Cache, k key, into *T) bool {
	return k.serial != 0 && c.facts.get(&k, 0, bytesOf(into)) >= 0
}

func keep[T any](c *Cache, k key, value *T) {
	if k.serial != 0 {
		c.facts.put(&k, bytesOf(value))
	}
}

// allowed is the value of a callerKey that says only that.
type allowed struct{}

// miss reports whether the call may go on to the member.
func (c *Cache) miss(call *cf.Call, what kind) bool {
	if !call.NoWait {
		c.counts.misses[what].Add(1)
	}
	return !call.NoWait
}

func (b *blade) GetAttr(c *cf.Call, file cf.FileID, res *cf.Attr) error {
	if b.local {
		return b.Blade.GetAttr(c, file, res)
	}
	s := b.session(c.Member)
	if load(b.Cache, attrKey(b.held(s, c.TokenKey(file)), file, &c.Caller), res) {
		b.hit(s, ofAttr)
		return nil
	}
	if !b.miss(c, ofAttr) {
		return cf.ErrWouldBlock
	}
	return b.fetchAttr(b.Blade, b.node, c, file, res)
}

func (c *Cache) fetchAttr(real cf.Blade, node cf.NodeID, call *cf.Call, file cf.FileID, res *cf.Attr) error {
	d := c.beginDeal(node, call)
	err := real.GetAttr(&d.call, file, res)
	if granted := d.end(); err == nil {
		keep(c, attrKey(granted.of(call.TokenKey(file)), file, &call.Caller), res)
	}
	return err
}

func (b *blade) Access(c *cf.Call, file cf.FileID, res *cf.Granted) error {
	if b.local {
		return b.Blade.Access(c, file, res)
	}
	s := b.session(c.Member)
	g := b.held(s, c.TokenKey(file))
	if load(b.Cache, callerKey(g, file, ofAccess, &c.Caller), &res.Rights) && load(b.Cache, attrKey(g, file, &c.Caller), &res.Attr) {
		b.hit(s, ofAccess)
		return nil
	}
	if res.Rights = 0; !b.miss(c, ofAccess) {
		return cf.ErrWouldBlock
	}
	d := b.beginDeal(b.node, c)
	err := b.Blade.Access(&d.call, file, res)
	if granted := d.end(); err == nil {
		g = granted.of(c.TokenKey(file))
		keep(b.Cache, attrKey(g, file, &c.Caller), &res.Attr)
		keep(b.Cache, callerKey(g, file, ofAccess, &c.Caller), &res.Rights)
	}
	return err
}

// meaning is what a name stands for. The file is zero if it is absent.
type meaning struct {
	file cf.FileID
	here bool // the member has the file's attributes too
}

// foundKey is the token of a file that a lookup leads to.
func foundKey(c *cf.Call, file cf.FileID) cf.TokenKey {
	return (&cf.Call{Snapshot: c.Snapshot}).TokenKey(file)
}

// Lookup leaves ".." to the member, since it follows a rename that changes no name in the directory.
func (b *blade) Lookup(c *cf.Call, dir cf.FileID, name []byte, res *cf.Found) error {
	if b.local || string(name) == ".." {
		return b.Blade.Lookup(c, dir, name, res)
	}
	if s := b.session(c.Member); b.recallName(s, c, dir, name, res) {
		if b.hit(s, ofLookup); res.File.ID == (cf.FileID{}) {
			return cf.ErrNotFound
		}
		return nil
	}
	if *res = (cf.Found{}); !b.miss(c, ofLookup) {
		return cf.ErrWouldBlock
	}
	d := b.beginDeal(b.node, c)
	err := b.Blade.Lookup(&d.call, dir, name, res)
	granted := d.end()
	var means meaning
	if err == nil {
		means = meaning{res.File.ID, res.File.Valid()}
	} else if !errors.Is(err, cf.ErrNotFound) {
		return err
	}
	g := granted.of(c.TokenKey(dir))
	keep(b.Cache, attrKey(g, dir, &c.Caller), &res.Dir)
	keep(b.Cache, callerKey(g, dir, ofLookup, &c.Caller), &allowed{})
	if keep(b.Cache, contentsKey(g, dir, ofLookup, name), &means); means.here {
		keep(b.Cache, attrKey(granted.of(foundKey(c, means.file)), means.file, &c.Caller), &res.File)
	}
	return err
}

func (c *Cache) recallName(s *session, call *cf.Call, dir cf.FileID, name []byte, res *cf.Found) bool {
	var means meaning
	g := c.held(s, call.TokenKey(dir))
	if !load(c, contentsKey(g, dir, ofLookup, name), &means) || !load(c, callerKey(g, dir, ofLookup, &call.Caller), &allowed{}) ||
		!load(c, attrKey(g, dir, &call.Caller), &res.Dir) {
		return false
	}
	if res.File = (cf.Attr{ID: means.file}); !means.here {
		return true
	}
	// The directory's token is looked at again, so that both were held at one moment.
	return load(c, attrKey(c.held(s, foundKey(call, means.file)), means.file, &call.Caller), &res.File) && c.held(s, call.TokenKey(dir)) == g
}

func (b *blade) ReadLink(c *cf.Call, file cf.FileID, res *cf.Target) error {
	if b.local {
		return b.Blade.ReadLink(c, file, res)
	}
	s := b.session(c.Member)
	if g := b.held(s, c.TokenKey(file)); g.contents != 0 && load(b.Cache, attrKey(g, file, &c.Caller), &res.Attr) && res.Attr.Type == cf.Symlink {
		k := contentsKey(g, file, ofLink, nil)
		if res.Path = slices.Grow(res.Path[:0], int(res.Attr.Size))[:res.Attr.Size]; b.facts.get(&k, 0, res.Path) >= 0 {
			b.hit(s, ofLink)
			return nil
		}
	}
	if *res = (cf.Target{Path: res.Path[:0]}); !b.miss(c, ofLink) {
		return cf.ErrWouldBlock
	}
	d := b.beginDeal(b.node, c)
	err := b.Blade.ReadLink(&d.call, file, res)
	granted := d.end()
	if g := granted.of(c.TokenKey(file)); err == nil && g.contents != 0 {
		k := contentsKey(g, file, ofLink, nil)
		keep(b.Cache, attrKey(g, file, &c.Caller), &res.Attr)
		b.facts.put(&k, res.Path)
	}
	return err
}

// Change has its recalls come back with its answer. Those of the node's own D-blade are function calls.
func (b *blade) Change(c *cf.Call, change cf.Change, res *cf.Outcome) error {
	if b.local || b.session(c.Member) == nil {
		return b.Blade.Change(c, change, res)
	}
	d := b.beginDeal(b.node, c)
	err := b.Blade.Change(&d.call, change, res)
	d.end()
	return err
}
