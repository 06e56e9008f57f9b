package vod

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// FileRequest finds a file in a snapshot, and returns the request that puts it at
// a path, by default its own, in place of what is there.
func (d *Daemon) FileRequest(ctx context.Context, volume cf.VolumeID, snapshot cf.SnapshotID, path, to string) (*vldb.RestoreFile, error) {
	v, s, err := d.config.DB.Map().FindSnapshot(volume, snapshot)
	names, malformed := vldb.SplitPath([]byte(path))
	target := []byte(cmp.Or(to, path))
	_, badTarget := vldb.SplitPath(target)
	if err = cmp.Or(err, malformed, badTarget); err != nil {
		return nil, err
	}
	found, err := d.lookUp(ctx, v, snapshot, names)
	switch {
	case errors.Is(err, cf.ErrNotFound):
		return nil, vldb.Refuse(vldb.ErrNotFound, "snapshot %q of volume %q has no file %q: write its path from the volume's root, as it is under .snapshot/%[1]s", s.Name, v.Name, path)
	case err != nil:
		return nil, fmt.Errorf("looking for %q in snapshot %q: %w", path, s.Name, d.nameMissing(ctx, v, err))
	case found.Type == cf.Directory:
		return nil, vldb.Refuse(vldb.ErrInvalid, "%q is a directory: copy it from .snapshot, or restore or clone the volume", path)
	}
	return &vldb.RestoreFile{Volume: volume, Source: cf.Source{Snapshot: snapshot, File: found.File}, Path: target}, nil
}

// lookUp follows names from the root of a snapshot or, if that is zero, of the live volume. It asks only the members that have them.
func (d *Daemon) lookUp(ctx context.Context, v *vldb.Volume, snapshot cf.SnapshotID, names [][]byte) (cf.Slot, error) {
	seen := cf.Observation{Slot: cf.Slot{File: cf.Root}}
	for _, name := range names {
		dir, call := seen.Slot.File, cf.Call{Snapshot: snapshot}
		if err := d.router.Persist(leaderPatience, ctx.Done(), func() error {
			return d.router.AtName(v, &call, dir, name, func(b cf.Blade) error { return b.Observe(&call, dir, name, &seen) })
		}); err != nil || seen.Slot.Type == 0 {
			return cf.Slot{}, cmp.Or(err, error(cf.ErrNotFound))
		}
	}
	return seen.Slot, nil
}

// fileRefusals explains the answers after which the home will never carry out the job.
var fileRefusals = map[cf.Status]vldb.EndJob{
	cf.ErrNotFound: {Error: "the directory to restore into does not exist"},
	cf.ErrNotDir:   {Error: "the path to restore to leads through something that is not a directory"},
	cf.ErrIsDir:    {Error: "the path to restore to is a directory"},
	cf.ErrTooBig:   {Error: "the volume would exceed its size", Cause: vldb.VolumeFull},
	cf.ErrNoSpace:  {Error: "an aggregate that holds the volume is full", Cause: vldb.AggregateFull},
	cf.ErrStale:    {Error: "the snapshot has no such file"},
}

// restoreFile commits the job before it asks, so that the snapshot stays until every member has its part.
func (w *worker) restoreFile() error {
	if !w.job.Committed {
		if err := w.awaitLeaders(); err != nil {
			return err
		}
		if err := w.commit(&vldb.ReportJob{Claim: w.claim(), Step: "restoring the file", Committed: true}); err != nil {
			return err
		}
	}
	v, err := w.volume(w.job.Volumes[0])
	if err != nil {
		return err
	}
	j, home := w.job, v.Home(w.job.File.Inode)
	op := cf.RestoreFile{Member: home.ID, Order: uint64(j.ID), Era: v.Restored.Era, Source: cf.Source{Snapshot: j.Source, File: j.File}, Path: j.Path}
	err = w.router.Persist(awaitPatience, w.ctx.Done(), func() error {
		return w.router.Try(home, func(b cf.Blade) error { return b.RestoreFile(w.ctx, op) })
	})
	if end, refused := fileRefusals[cf.StatusOf(err)]; refused {
		end.Claim = w.claim()
		return cmp.Or(w.commit(&end), errPaused)
	}
	return w.nameMissing(w.ctx, v, err)
}
