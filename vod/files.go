package vod

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// filePatience is how long an administrator's call waits for a leader, or for a delegation to come back.
const filePatience = 2 * time.Minute

// Files reaches the live files of a volume as an administrator, whom no mode, ACL or label keeps out.
// Its methods may be called at the same time.
type Files struct {
	daemon *Daemon
	ctx    context.Context
	volume *vldb.Volume
}

// FilesOf returns the files of an online volume. Their calls stop waiting when ctx ends.
func (d *Daemon) FilesOf(ctx context.Context, v *vldb.Volume) (*Files, error) {
	return &Files{d, ctx, v}, v.CheckOnline()
}

func (f *Files) send(attempt func(*cf.Call) error) error {
	call := cf.Call{Caller: cf.Credentials{Admin: true}, Request: cf.RequestID{Sequence: 1}}
	f.daemon.config.Random(call.Request.Client[:])
	var err error
	_ = f.daemon.router.Persist(filePatience, f.ctx.Done(), func() error {
		if err = f.daemon.router.Persist(leaderPatience, f.ctx.Done(), func() error { return attempt(new(call)) }); errors.Is(err, cf.ErrRecalling) {
			return cf.ErrUnavailable
		}
		return nil
	})
	return f.daemon.nameMissing(f.ctx, f.volume, err)
}

// Resolve follows a path from the volume's root, which is "/". It follows no symbolic link.
func (f *Files) Resolve(path string) (file cf.FileID, err error) {
	if strings.Trim(path, "/") == "" || path == "." {
		return cf.Root, nil
	}
	names, err := vldb.SplitPath([]byte(strings.TrimRight(path, "/")))
	if err != nil {
		return file, err
	}
	switch found, err := f.daemon.lookUp(f.ctx, f.volume, 0, names); {
	case errors.Is(err, cf.ErrNotFound):
		return file, vldb.Refuse(vldb.ErrNotFound, "volume %q has no %.200q: write its path from the volume's root, through no symbolic link", f.volume.Name, path)
	case err != nil:
		return file, fmt.Errorf("looking for %.200q: %w", path, f.daemon.nameMissing(f.ctx, f.volume, err))
	default:
		return found.File, nil
	}
}

// Guard returns a file's ACL and label, and its attributes as its home has them: of a split directory, without the other parts.
func (f *Files) Guard(file cf.FileID) (res cf.Guarded, err error) {
	err = f.send(func(c *cf.Call) error {
		return f.daemon.router.AtHome(f.volume, c, file, func(b cf.Blade) error { return b.GetGuard(c, file, &res) })
	})
	return res, err
}

// List returns a page of a directory, with attributes.
func (f *Files) List(dir cf.FileID, after uint64, entries int) (res cf.Listing, err error) {
	page := cf.Page{After: after, EntryCost: 1 << 16, Budget: entries * (1<<16 + cf.MaxName + 1), WithAttrs: true}
	err = f.send(func(c *cf.Call) error { return f.daemon.router.ReadDir(f.volume, c, dir, page, &res) })
	return res, err
}

// Change makes a change once.
func (f *Files) Change(change cf.Change) (res cf.Outcome, err error) {
	err = f.send(func(c *cf.Call) error { return f.daemon.router.Change(f.volume, c, change, false, &res) })
	return res, err
}
