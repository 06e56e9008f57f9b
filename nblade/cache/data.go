package cache

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/offheap"
	"github.com/sheafnas/sheaf/vldb"
)

// All of a file's data is kept under the token of its home, which logs every change of
// any stripe before that is shown. A stripe of the node's own D-blade is kept too, since
// that would ask the home for each read.

func blockKey(g grip, file cf.FileID, offset uint64) key {
	return key{head: head{serial: g.contents, file: file, kind: ofRead, number: offset / cf.BlockSize}}
}

func (b *blade) Read(c *cf.Call, file cf.FileID, offset uint64, buf []byte, res *cf.Data) error {
	v := b.config.Volumes.Map().Volume(c.Member.Volume())
	if v == nil || offset > cf.MaxFileSize || b.local && v.Home(file.Inode).ID == c.Member {
		return b.Blade.Read(c, file, offset, buf, res)
	}
	home, buf := v.Home(file.Inode), buf[:min(len(buf), cf.MaxIO)]
	if s := b.session(home.ID); b.recallData(b.held(s, c.TokenKey(file)), c, file, offset, buf, res) {
		b.hit(s, ofRead)
		return nil
	}
	if *res = (cf.Data{}); !b.miss(c, ofRead) {
		return cf.ErrWouldBlock
	}
	first := offset &^ (cf.BlockSize - 1)
	length := (int(offset-first) + len(buf) + cf.BlockSize - 1) &^ (cf.BlockSize - 1)
	switch {
	case length > cf.MaxIO || !b.streams.admits(c, file, offset, len(buf)):
		return b.Blade.Read(c, file, offset, buf, res)
	case length == len(buf):
		return b.fetchBlocks(home, c, file, offset, buf, res)
	}
	whole := bulk.Get(length)
	defer whole.Release()
	err := b.fetchBlocks(home, c, file, first, whole.Data, res)
	if err == nil {
		res.Count = copy(buf, whole.Data[min(int(offset-first), res.Count):res.Count])
		res.EOF = offset+uint64(res.Count) >= res.Attr.Size
	}
	return err
}

func (c *Cache) recallData(g grip, call *cf.Call, file cf.FileID, offset uint64, buf []byte, res *cf.Data) bool {
	if g.contents == 0 || !load(c, callerKey(g, file, ofRead, &call.Caller), &allowed{}) ||
		!load(c, attrKey(g, file, &call.Caller), &res.Attr) || res.Attr.Layout != call.Layout {
		return false
	}
	size := res.Attr.Size
	res.Count = int(min(uint64(len(buf)), size-min(size, offset)))
	res.EOF = offset+uint64(res.Count) >= size
	for buf = buf[:res.Count]; len(buf) > 0; {
		k, within := blockKey(g, file, offset), int(offset%cf.BlockSize)
		n := min(len(buf), cf.BlockSize-within)
		if c.data.get(&k, within, buf[:n]) < within+n {
			return false
		}
		buf, offset = buf[n:], offset+uint64(n)
	}
	return true
}

// fetchBlocks reads whole blocks, and keeps them if it can have the token.
func (b *blade) fetchBlocks(home *vldb.Member, c *cf.Call, file cf.FileID, offset uint64, buf []byte, res *cf.Data) (err error) {
	var g grip
	if token := c.TokenKey(file); home.ID == c.Member {
		d := b.beginDeal(b.node, c)
		err = b.Blade.Read(&d.call, file, offset, buf, res)
		granted := d.end()
		g = granted.of(token)
	} else {
		// A token that is held before and after the read was held throughout: a new one has a new serial number.
		g = b.homeToken(home, c, file)
		if err = b.Blade.Read(c, file, offset, buf, res); b.held(b.session(home.ID), token) != g {
			g = grip{}
		}
	}
	if err != nil || g.class() != cf.AllClasses {
		return err
	}
	keep(b.Cache, attrKey(g, file, &c.Caller), &res.Attr)
	keep(b.Cache, callerKey(g, file, ofRead, &c.Caller), &allowed{})
	for at := 0; at < res.Count; at += cf.BlockSize {
		k := blockKey(g, file, offset+uint64(at))
		b.data.put(&k, buf[at:min(at+cf.BlockSize, res.Count)])
	}
	return nil
}

// homeToken returns a file's token, for which it asks the home unless that has refused just now.
func (c *Cache) homeToken(home *vldb.Member, call *cf.Call, file cf.FileID) grip {
	token, refused := call.TokenKey(file), &c.refusals[scale(mix(file.Inode, uint64(home.ID)), len(c.refusals))]
	if g := c.held(c.session(home.ID), token); g.class() == cf.AllClasses || int64(c.sched.Now()) < refused.Load() {
		return g
	}
	ask := cf.Call{Member: home.ID, Snapshot: call.Snapshot}
	_ = c.router.Try(home, func(b cf.Blade) error { // the read itself will meet any error
		return c.fetchAttr(b.(*blade).Blade, b.(*blade).node, &ask, file, new(cf.Attr))
	})
	g := c.held(c.session(home.ID), token)
	if g.class() != cf.AllClasses {
		refused.Store(int64(c.sched.Now() + askAgainAfter))
	}
	return g
}

// refusals has, by a hash of the file, the time until which its home is not asked for a token on behalf of a stripe.
type refusals [256]atomic.Int64

const askAgainAfter = 250 * time.Millisecond

// A read of streamRead bytes or more that ends past a file's start is part of a stream.
const (
	streamRead = 64 << 10
	fileStart  = 256 << 10
)

// streams keeps out of the cache what is read once, or again only after more than would fit.
type streams struct {
	mu     sync.Mutex
	recent []passage // by hash
	clock  uint64    // bytes of streams that have come from members
	reach  uint64
}

type passage struct{ hash, clock uint64 }

// reserve returns the bytes that it takes, for a cache of a size.
func (s *streams) reserve(memory *offheap.Memory, size int64) int64 {
	s.recent = offheap.Reserve[passage](memory, int(8*size/streamRead))
	return int64(16 * len(s.recent))
}

func (s *streams) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recent = nil
}

func (s *streams) admits(c *cf.Call, file cf.FileID, offset uint64, length int) bool {
	if length < streamRead || offset+uint64(length) <= fileStart {
		return true
	}
	hash := mix(mix(file.Inode, file.Uniquifier), mix(offset/streamRead, uint64(c.Member)^uint64(c.Snapshot)<<16))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.recent == nil {
		return false
	}
	last := &s.recent[scale(hash, len(s.recent))]
	again := last.hash == hash && s.clock-last.clock < s.reach
	*last = passage{hash, s.clock}
	s.clock += uint64(length)
	return again
}
