package vod

import (
	"context"
	"errors"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	passEvery = 200 * time.Millisecond
	// resumeAfter leaves a creation or deletion to the node that began it, while that may be at work.
	resumeAfter   = 5 * time.Second
	complainEvery = time.Minute
)

// Run does the cluster's unfinished work until ctx ends. leading reports whether
// this node leads the VLDB, and who votes in that.
func (d *Daemon) Run(ctx context.Context, leading func() (voters []cf.NodeID, leads bool)) {
	ticker := time.NewTicker(passEvery)
	defer ticker.Stop()
	var seen map[*vldb.Volume]time.Time
	for quietUntil := time.Now().Add(resumeAfter); ; {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		voters, leads := leading()
		if !leads {
			continue
		}
		var err error
		seen, err = d.resumeStalled(ctx, seen)
		if err = errors.Join(err, d.drain(ctx, voters)); err != nil && ctx.Err() == nil && time.Now().After(quietUntil) {
			quietUntil = time.Now().Add(complainEvery)
			d.config.Log.Warn("unfinished work failed, and is tried again", "error", err)
		}
	}
}

// resumeStalled takes and returns when each unfinished volume was first seen as it is.
func (d *Daemon) resumeStalled(ctx context.Context, last map[*vldb.Volume]time.Time) (map[*vldb.Volume]time.Time, error) {
	seen := map[*vldb.Volume]time.Time{}
	var failures []error
	for _, v := range d.config.DB.Map().Volumes {
		switch since, known := last[v]; {
		case v.State == vldb.Online:
		case !known:
			seen[v] = time.Now()
		case time.Since(since) < resumeAfter:
			seen[v] = since
		default:
			err := d.Finish(ctx, v)
			if failures = append(failures, err); err == nil {
				d.config.Log.Info("finished interrupted work", "volume", v.Name, "work", v.State)
			}
		}
	}
	return seen, errors.Join(failures...)
}
