package routing

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// AwaitMap parks the caller until the map is known to be recent.
func (fs *FS) AwaitMap(c *Caller) error { return fs.park(c, func() error { return nil }) }

// ClaimsOf returns one client's claims on a file.
func (fs *FS) ClaimsOf(ctx context.Context, c *Caller, f File, client cf.ClientID) (claims []cf.Claim, err error) {
	if !f.isLive() {
		return nil, nil
	}
	err = fs.sendHome(c, &f, func(blade cf.Blade) error {
		claims = nil
		return eachClaim(ctx, blade, cf.ClaimQuery{Member: c.call.Member, Client: client, Inode: f.id.Inode}, func(held *cf.FileClaim) {
			if held.File == f.id {
				claims = append(claims, held.Claim)
			}
		})
	})
	return claims, err
}

// Claimants returns the clients that have a claim in any member. It fails unless all answer.
func (fs *FS) Claimants(ctx context.Context) (map[cf.ClientID]bool, error) {
	if !fs.isCurrent() {
		return nil, cf.ErrUnavailable
	}
	clients := map[cf.ClientID]bool{}
	for _, volume := range fs.volumes.Map().Volumes {
		if volume.State == vldb.Creating || volume.State == vldb.Deleting {
			continue
		}
		for i := range volume.Members {
			member := &volume.Members[i]
			if err := fs.router.Try(member, func(blade cf.Blade) error {
				return eachClaim(ctx, blade, cf.ClaimQuery{Member: member.ID}, func(held *cf.FileClaim) { clients[held.Holder.Client] = true })
			}); err != nil {
				return nil, err
			}
		}
	}
	return clients, nil
}

func eachClaim(ctx context.Context, blade cf.Blade, query cf.ClaimQuery, visit func(*cf.FileClaim)) error {
	for {
		page, err := blade.ListClaims(ctx, query)
		if err != nil {
			return err
		}
		for i := range page.Claims {
			visit(&page.Claims[i])
		}
		if query.From = page.Next; page.Next == 0 {
			return nil
		}
	}
}
