// Package vod is the volume operations daemon: it carries out the work on
// volumes that takes more than one step.
//
// The VLDB records the intent before any member is touched, and every step can
// be repeated, by any node and by several at once. A volume is Creating until
// each of its members has a leader, and Deleting until the nodes that are up have
// destroyed their copies; clients see it only in between. A node that was down
// makes or destroys its copies when its map tells it to. So whichever node leads
// the VLDB finds all unfinished work in the map, and nothing is lost with a leader.
package vod

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

const (
	// leaderPatience is how long an operation waits for a member to elect a leader.
	leaderPatience = 10 * time.Second
	inspectTimeout = 2 * time.Second
)

// Config is what a Daemon works with.
type Config struct {
	DB     vldb.Database
	Fabric cf.Fabric
	Up     func(cf.NodeID) bool // whether a node can be reached now
	Now    func() cf.Time
	Random func([]byte) // fills its argument with secret bytes
	Log    *slog.Logger
}

// Daemon runs volume operations. Its methods may be called at the same time.
type Daemon struct {
	config Config
	router *route.Router
}

// New returns a daemon.
func New(config Config) *Daemon {
	return &Daemon{config: config, router: route.New(config.Fabric, sched.System{})}
}

func (d *Daemon) volume(id cf.VolumeID) (*vldb.Volume, error) {
	v := d.config.DB.Map().Volume(id)
	if v == nil {
		return nil, vldb.Refuse(vldb.ErrNotFound, "volume %d no longer exists", id)
	}
	return v, nil
}

func (d *Daemon) onlineVolume(id cf.VolumeID) (*vldb.Volume, error) {
	v, err := d.volume(id)
	if err != nil {
		return nil, err
	}
	return v, v.CheckOnline()
}

// commitVolume commits a command, and returns the volume that it changed.
func (d *Daemon) commitVolume(id cf.VolumeID, c vldb.Command) (*vldb.Volume, error) {
	if _, err := d.config.DB.Commit(c); err != nil {
		return nil, err
	}
	return d.volume(id)
}

// onCopies runs a step on some copies of a member, all at once so that one lost
// node does not hold up the others. It returns the error of each.
func (d *Daemon) onCopies(member cf.MemberID, nodes []cf.NodeID, step func(i int, b cf.Blade) error) []error {
	failures := make([]error, len(nodes))
	var all sync.WaitGroup
	for i, node := range nodes {
		all.Go(func() {
			blade, err := d.config.Fabric.Blade(node)
			if err == nil {
				err = step(i, blade)
			}
			if err != nil {
				failures[i] = fmt.Errorf("%s: %w", d.copyName(member, node), err)
			}
		})
	}
	all.Wait()
	return failures
}

func (d *Daemon) copyName(member cf.MemberID, node cf.NodeID) string {
	return fmt.Sprintf("member %d on %s", uint32(member), d.config.DB.Map().NodeName(node))
}

// Inspect returns what a member's leader knows of it, or cf.ErrUnavailable if it has none.
func (d *Daemon) Inspect(ctx context.Context, member *vldb.Member) (status cf.CopyStatus, err error) {
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	err = d.router.Try(member, func(b cf.Blade) (err error) {
		switch status, err = b.InspectMember(ctx, member.ID); {
		case err != nil:
			return cf.ErrUnavailable
		case len(status.Current) == 0:
			return cf.Redirect(status.Leader)
		}
		return nil
	})
	if err != nil {
		return cf.CopyStatus{}, unavailable("member %d has no leader", uint32(member.ID))
	}
	return status, nil
}

// unavailable returns an error that may pass when nodes come back.
func unavailable(format string, args ...any) error {
	return &cf.RemoteError{Status: cf.ErrUnavailable, Text: fmt.Sprintf(format, args...)}
}
