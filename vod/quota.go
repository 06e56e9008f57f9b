package vod

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// QuotaUsage sums what the members of a volume have counted. It waits so long for one that has no leader.
func (d *Daemon) QuotaUsage(ctx context.Context, v *vldb.Volume, query cf.QuotaQuery, patience time.Duration) (page cf.QuotaPage, err error) {
	err = d.router.Persist(patience, ctx.Done(), func() (err error) {
		page, err = d.router.QuotaUsage(v, query)
		return err
	})
	if errors.Is(err, cf.ErrUnavailable) {
		return page, unavailable("the quotas of volume %q cannot be measured while one of its members has no leader", v.Name)
	}
	return page, err
}

// EachQuota visits, in order of id, the keys of a kind that have a rule or, with all, any files. It
// holds one page at a time, and stops when visit says so. Counted is that of cf.QuotaPage.
func (d *Daemon) EachQuota(ctx context.Context, v *vldb.Volume, kind cf.QuotaKind, all bool, patience time.Duration, visit func(*vldb.QuotaState) bool) (counted bool, err error) {
	rules, query := v.Quotas.RulesOf(kind), cf.QuotaQuery{From: cf.QuotaKey{Kind: kind}, Limit: cf.MaxQuotaRows}
	all = all && kind != cf.TreeQuota // a retired id is nobody's business
	for counted = true; all || len(rules) > 0; {
		for query.Keys = query.Keys[:0]; !all && len(query.Keys) < min(len(rules), cf.MaxQuotaRows); {
			query.Keys = append(query.Keys, rules[len(query.Keys)].Key)
		}
		page, err := d.QuotaUsage(ctx, v, query, patience)
		if err = errors.Join(err, ctx.Err()); err != nil {
			return false, err
		}
		rows := page.Rows
		if rules = rules[len(query.Keys):]; all {
			for ; len(rules) > 0 && (!page.More || rules[0].Key.Compare(page.Next) < 0); rules = rules[1:] {
				rows = append(rows, cf.QuotaUsage{Key: rules[0].Key})
			}
			slices.SortStableFunc(rows, func(a, b cf.QuotaUsage) int { return a.Key.Compare(b.Key) })
			rows = slices.CompactFunc(rows, func(a, b cf.QuotaUsage) bool { return a.Key == b.Key })
		}
		counted, all, query.From = counted && page.Counted, page.More, page.Next
		for i := range rows {
			if !visit(new(v.Quotas.State(&rows[i]))) {
				return counted, nil
			}
		}
	}
	return counted, nil
}

// FindDirectory returns the directory at a path from a volume's root. It follows no symbolic link.
func (d *Daemon) FindDirectory(ctx context.Context, v *vldb.Volume, path []byte) (cf.Attr, error) {
	dir, err := d.descend(ctx, v, path, false)
	switch {
	case errors.Is(err, cf.ErrNotFound), errors.Is(err, cf.ErrStale):
		return dir, vldb.Refuse(vldb.ErrNotFound, "volume %q has no directory %q: make it on a mount, and write its path from the volume's root", v.Name, path)
	case errors.Is(err, cf.ErrNotDir):
		return dir, vldb.Refuse(vldb.ErrInvalid, "%q of volume %q is not a directory, or leads through something that is none", path, v.Name)
	case err != nil && !vldb.IsRefusal(err):
		return dir, fmt.Errorf("looking for %q: %w", path, d.nameMissing(ctx, v, err))
	}
	return dir, err
}

// descend follows a path. With create, what is missing is made like a new volume's root.
func (d *Daemon) descend(ctx context.Context, v *vldb.Volume, path []byte, create bool) (cf.Attr, error) {
	_, names, err := vldb.TreePath(path)
	if err != nil {
		return cf.Attr{}, err
	}
	dir, err := d.stat(ctx, v, cf.Root)
	for ; err == nil && len(names) > 0; names = names[1:] {
		parent := dir.ID
		if dir, err = d.child(ctx, v, parent, names[0]); create && errors.Is(err, cf.ErrNotFound) {
			op := &cf.Create{Dir: parent, Name: names[0], Type: cf.Directory, Epoch: v.Epoch()}
			op.Attr = cf.NewAttr{Fields: cf.SetMode | cf.SetUID | cf.SetGID, Mode: v.Root.Mode, UID: v.Root.UID, GID: v.Root.GID}
			if err = d.router.Change(v, &cf.Call{Caller: administrator}, op, false, new(cf.Outcome)); err == nil || errors.Is(err, cf.ErrExists) {
				dir, err = d.child(ctx, v, parent, names[0])
			}
		}
		if err == nil && dir.Type != cf.Directory {
			err = cf.ErrNotDir
		}
	}
	return dir, err
}

func (d *Daemon) stat(ctx context.Context, v *vldb.Volume, file cf.FileID) (attr cf.Attr, err error) {
	err = d.router.Persist(leaderPatience/2, ctx.Done(), func() error { return d.router.GetAttr(v, &cf.Call{Caller: administrator}, file, &attr) })
	return attr, err
}

func (d *Daemon) child(ctx context.Context, v *vldb.Volume, dir cf.FileID, name []byte) (cf.Attr, error) {
	var found cf.Found
	err := d.router.Persist(leaderPatience/2, ctx.Done(), func() error { return d.router.Lookup(v, &cf.Call{Caller: administrator}, dir, name, &found) })
	return found.File, err
}
