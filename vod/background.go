package vod

import (
	"context"
	"time"

	"github.com/sheafnas/sheaf/cf"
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
	defer d.StartJobs(ctx)()
	ticker := time.NewTicker(passEvery)
	defer ticker.Stop()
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
		if err := d.drain(ctx, voters); err != nil && ctx.Err() == nil && time.Now().After(quietUntil) {
			quietUntil = time.Now().Add(complainEvery)
			d.config.Log.Warn("unfinished work failed, and is tried again", "error", err)
		}
	}
}
