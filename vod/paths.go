package vod

import (
	"context"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// FindPaths is cf.Paths at the leader of the files' home. It does not wait for an election.
func (d *Daemon) FindPaths(ctx context.Context, home *vldb.Member, snapshot cf.SnapshotID, files []cf.FileID) (paths [][]byte, err error) {
	err = d.router.Try(home, func(b cf.Blade) (err error) {
		paths, err = b.FindPaths(ctx, cf.PathQuery{Member: home.ID, Snapshot: snapshot, Files: files})
		return err
	})
	if err == nil && len(paths) != len(files) {
		err = fmt.Errorf("%d paths were found in place of %d", len(paths), len(files))
	}
	return paths, err
}
