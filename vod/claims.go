package vod

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/paths"
)

// FindFile returns the live file at a path from a volume's root.
func (d *Daemon) FindFile(ctx context.Context, v *vldb.Volume, path string) (cf.FileID, error) {
	names, err := vldb.SplitPath([]byte(path))
	if err != nil {
		return cf.FileID{}, err
	}
	found, err := d.lookUp(ctx, v, 0, names)
	switch {
	case errors.Is(err, cf.ErrNotFound) || errors.Is(err, cf.ErrStale):
		err = vldb.Refuse(vldb.ErrNotFound, "volume %q has no file %q: write the path from the volume's root", v.Name, path)
	case err != nil:
		err = fmt.Errorf("looking for %q: %w", path, d.nameMissing(ctx, v, err))
	case found.Type == cf.Directory:
		err = vldb.Refuse(vldb.ErrInvalid, "%q is a directory: name one file", path)
	}
	return found.File, err
}

// ClaimWalk goes over the claims of one member after another. All of them together
// get leaderPatience, so that many members without a leader take no longer than one.
type ClaimWalk struct {
	daemon   *Daemon
	ask      func(cf.Blade, context.Context, cf.ClaimQuery) (cf.ClaimPage, error)
	deadline sched.Instant
}

// ListClaims starts a walk that changes nothing.
func (d *Daemon) ListClaims() ClaimWalk {
	return ClaimWalk{d, cf.Blade.ListClaims, d.config.Sched.Now() + leaderPatience}
}

// BreakClaims starts a walk that drops the claims that it visits.
func (d *Daemon) BreakClaims() ClaimWalk {
	return ClaimWalk{d, cf.Blade.BreakClaims, d.config.Sched.Now() + leaderPatience}
}

// Visit calls visit with each page of a member's claims that q selects, until that says to stop.
func (w ClaimWalk) Visit(ctx context.Context, v *vldb.Volume, member *vldb.Member, q cf.ClaimQuery, visit func([]cf.FileClaim) bool) error {
	d := w.daemon
	tree := d.treeOf(ctx, v, 0, w.deadline)
	for q.Member = member.ID; ctx.Err() == nil; {
		var page cf.ClaimPage
		err := d.router.Persist(w.deadline-d.config.Sched.Now(), ctx.Done(), func() error {
			return d.router.Try(member, func(b cf.Blade) (err error) {
				page, err = w.ask(b, ctx, q)
				return err
			})
		})
		switch {
		case errors.Is(err, cf.ErrUnavailable):
			return unavailable("%s has no leader", d.memberName(v, member))
		case err != nil:
			return fmt.Errorf("%s failed: %w", d.memberName(v, member), err)
		case !visit(withPaths(tree, page.Claims)) || page.Next == 0:
			return nil
		}
		q.From = page.Next
	}
	return ctx.Err()
}

// withPaths fills in those that lead only through members that answer.
func withPaths(tree *paths.Tree, claims []cf.FileClaim) []cf.FileClaim {
	files := make([]cf.FileID, len(claims))
	for i := range claims {
		files[i] = claims[i].File
	}
	for i, path := range tree.PathsOf(files) {
		claims[i].Path = path
	}
	return claims
}
