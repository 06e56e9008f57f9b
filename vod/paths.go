package vod

import (
	"context"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/paths"
)

// FindPaths is paths.Tree.PathsOf. It does not wait for an election, and
// with an error still returns the paths that did not need the member that failed.
func (d *Daemon) FindPaths(ctx context.Context, v *vldb.Volume, snapshot cf.SnapshotID, files []cf.FileID) ([][]byte, error) {
	tree := d.treeOf(ctx, v, snapshot, 0)
	found := tree.PathsOf(files)
	return found, tree.Err()
}

// treeOf returns a tree that waits for members until a deadline.
func (d *Daemon) treeOf(ctx context.Context, v *vldb.Volume, snapshot cf.SnapshotID, deadline sched.Instant) *paths.Tree {
	ask := func(id cf.MemberID, op func(cf.Blade) error) error {
		member := &v.Members[slices.IndexFunc(v.Members, func(m vldb.Member) bool { return m.ID == id })]
		return d.router.Persist(deadline-d.config.Sched.Now(), ctx.Done(), func() error { return d.router.Try(member, op) })
	}
	return paths.NewTree(ctx, paths.Members{Volume: v, Scheduler: d.config.Sched, Ask: ask}, snapshot)
}
