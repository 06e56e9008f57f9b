package dblade

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
)

// Open implements cf.Claims.
func (b *Blade) Open(c *cf.Call, file cf.FileID, op cf.Opening, res *cf.Attr) error {
	if c.Tokens != nil {
		return b.granting(c, file, nil, func() error { return b.Open(c, file, op, res) })
	}
	res.Type = 0
	return b.onMember(c, func(r *run) error { return r.arbiter.Open(c, file, op, res) })
}

// Stake implements cf.Claims.
func (b *Blade) Stake(c *cf.Call, op *cf.Stake, res *cf.Claim) error {
	if *res = (cf.Claim{}); c.Snapshot != 0 {
		return cf.ErrReadOnly
	}
	return b.onMember(c, func(r *run) error { return r.arbiter.Stake(c, op, res) })
}

// ListClaims implements cf.Claims.
func (b *Blade) ListClaims(_ context.Context, q cf.ClaimQuery) (page cf.ClaimPage, err error) {
	err = b.onMember(&cf.Call{Member: q.Member}, func(r *run) (err error) {
		page, err = r.arbiter.List(q)
		return err
	})
	return page, err
}

// BreakClaims implements cf.Claims.
func (b *Blade) BreakClaims(_ context.Context, q cf.ClaimQuery) (page cf.ClaimPage, err error) {
	err = b.onMember(&cf.Call{Member: q.Member}, func(r *run) (err error) {
		page, err = r.arbiter.Break(q)
		return err
	})
	return page, err
}
