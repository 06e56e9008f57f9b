package cache

import (
	"context"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
)

// A client may open a file for reading again without the home being asked. The first open
// left an open token there, so before the home relies on the file being closed it asks this
// N-blade, and before it forgets that token it gathers. Either question ends the right, before
// it is answered. An open is counted before it comes here, so it is in the answer or goes to the home.

// openings counts those questions, for all files and by a hash of the file.
type openings struct {
	all    atomic.Uint32
	byFile [1024]atomic.Uint32
}

func (o *openings) of(file cf.FileID) *atomic.Uint32 {
	return &o.byFile[scale(mix(file.Inode, file.Uniquifier), len(o.byFile))]
}

func openKey(g grip, call *cf.Call, file cf.FileID, questions uint32) key {
	k := callerKey(g, file, ofOpen, &call.Caller)
	k.client, k.detail = call.Holder, questions
	return k
}

func (b *blade) Open(c *cf.Call, file cf.FileID, op cf.Opening, res *cf.Attr) error {
	if b.local || op.Use != cf.Reading || op.Node == 0 || op.Trusted {
		return b.Blade.Open(c, file, op, res)
	}
	s, questions := b.session(c.Member), b.openings.all.Load()+b.openings.of(file).Load()
	g := b.held(s, c.TokenKey(file))
	if load(b.Cache, openKey(g, c, file, questions), &allowed{}) && load(b.Cache, attrKey(g, file, &c.Caller), res) {
		b.hit(s, ofOpen)
		return nil
	}
	if !b.miss(c, ofOpen) {
		return cf.ErrWouldBlock
	}
	d := b.beginDeal(b.node, c)
	err := b.Blade.Open(&d.call, file, op, res)
	if granted := d.end(); err == nil {
		g = granted.of(c.TokenKey(file))
		keep(b.Cache, attrKey(g, file, &c.Caller), res)
		keep(b.Cache, openKey(g, c, file, questions), &allowed{})
	}
	return err
}

// Guard returns the N-blade's holders as the homes must reach them.
func (c *Cache) Guard(h cf.Holders) cf.Holders { return guarded{h, &c.openings} }

type guarded struct {
	cf.Holders
	openings *openings
}

func (g guarded) Openers(ctx context.Context, query cf.OpenQuery) (cf.Openers, error) {
	g.openings.of(query.File).Add(1)
	return g.Holders.Openers(ctx, query)
}

func (g guarded) OpenFiles(ctx context.Context, query cf.OpenFilesQuery) (cf.OpenFiles, error) {
	g.openings.all.Add(1)
	return g.Holders.OpenFiles(ctx, query)
}
