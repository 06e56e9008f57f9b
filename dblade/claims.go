package dblade

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
)

// Open implements cf.Claims.
func (b *Blade) Open(*cf.Call, cf.FileID, cf.Opening, *cf.Attr) error { return cf.ErrInvalid }

// Stake implements cf.Claims.
func (b *Blade) Stake(*cf.Call, *cf.Stake, *cf.Claim) error { return cf.ErrInvalid }

// ListClaims implements cf.Claims.
func (b *Blade) ListClaims(context.Context, cf.ClaimQuery) (cf.ClaimPage, error) {
	return cf.ClaimPage{}, cf.ErrInvalid
}

// BreakClaims implements cf.Claims.
func (b *Blade) BreakClaims(context.Context, cf.ClaimQuery) (cf.ClaimPage, error) {
	return cf.ClaimPage{}, cf.ErrInvalid
}
