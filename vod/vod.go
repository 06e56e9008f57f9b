// Package vod is the volume operations daemon: it carries out the work on
// volumes that takes more than one step.
//
// The VLDB records the intent before any member is touched, and every step can
// be repeated, by any node and by several at once. A volume is Creating until
// each of its members has a leader, and Deleting until the nodes that are up have
// destroyed their copies; clients see it only in between. A node that was down
// makes or destroys its copies when its map tells it to. So whichever node leads
// the VLDB finds all unfinished work in the map, and nothing is lost with a leader.
//
// That work is recorded as jobs. A job takes effect in one command, which is refused
// if the job was cancelled or another runner has taken it, and the members follow
// their maps from there. So a runner may die or be deposed at any step. An attempt at
// a snapshot is ordered only once, and only by the runner that the map gave it to.
package vod

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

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

	// The rest is for jobs.
	Self    cf.NodeID
	Replica Replica
	Sched   sched.Scheduler       // nil for the system's
	Metrics prometheus.Registerer // may be nil
}

// Replica is what jobs need to know of this node's copy of the VLDB.
type Replica interface {
	// Leads reports whether this node leads the VLDB. Being wrong costs time, and nothing else.
	Leads() bool
	// InTouch reports whether the copy has followed or been a leader within a time.
	InTouch(within time.Duration) bool
	// Watch has a signal notified after each change of the map, until stop is called.
	Watch(s sched.Signal) (stop func())
}

// Daemon runs volume operations. Its methods may be called at the same time.
type Daemon struct {
	config  Config
	router  *route.Router
	metrics *metrics
	tally   tally
}

// New returns a daemon.
func New(config Config) *Daemon {
	if config.Sched == nil {
		config.Sched = sched.System{}
	}
	return &Daemon{
		config: config, router: route.New(config.Fabric, config.Sched), metrics: newMetrics(config.DB, config.Replica, config.Metrics),
		tally: tally{members: map[vldb.JobID][]cf.MemberID{}},
	}
}

func (d *Daemon) volume(id cf.VolumeID) (*vldb.Volume, error) {
	v := d.config.DB.Map().Volume(id)
	if v == nil {
		return nil, vldb.Refuse(vldb.ErrNotFound, "volume %d no longer exists: `sheaf volume list` shows those that do", id)
	}
	return v, nil
}

func (d *Daemon) onlineVolume(id cf.VolumeID) (*vldb.Volume, error) {
	return d.config.DB.Map().OnlineVolume(id)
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
	sched.Each(d.config.Sched, len(nodes), func(i int) {
		blade, err := d.config.Fabric.Blade(nodes[i])
		if err == nil {
			err = step(i, blade)
		}
		if err != nil {
			failures[i] = fmt.Errorf("%s: %w", d.copyName(member, nodes[i]), err)
		}
	})
	return failures
}

func (d *Daemon) copyName(member cf.MemberID, node cf.NodeID) string {
	return fmt.Sprintf("member %d on %s", uint32(member), d.config.DB.Map().NodeName(node))
}

// Inspect returns what a member's leader knows of it, or cf.ErrUnavailable if it has none.
func (d *Daemon) Inspect(ctx context.Context, member *vldb.Member) (cf.CopyStatus, error) {
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	return d.inspect(ctx, member)
}

// inspect is Inspect within the fabric's own timeouts, and so without a timer of the runtime.
func (d *Daemon) inspect(ctx context.Context, member *vldb.Member) (status cf.CopyStatus, err error) {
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

// onMembers runs a step on all members of some volumes at once, and returns the first one's error.
func (d *Daemon) onMembers(volumes []*vldb.Volume, step func(*vldb.Volume, *vldb.Member) error) error {
	var steps []func() error
	for _, v := range volumes {
		for i := range v.Members {
			steps = append(steps, func() error { return step(v, &v.Members[i]) })
		}
	}
	failures := make([]error, len(steps))
	sched.Each(d.config.Sched, len(steps), func(i int) { failures[i] = steps[i]() })
	return cmp.Or(failures...)
}

// checkLeaders returns an error that names a member without a leader, if there is one.
func (d *Daemon) checkLeaders(ctx context.Context, volumes ...*vldb.Volume) error {
	return d.onMembers(volumes, func(v *vldb.Volume, member *vldb.Member) error {
		if _, err := d.inspect(ctx, member); err != nil {
			return unavailable("%s has no leader", d.memberName(v, member))
		}
		return nil
	})
}

// nameMissing replaces the fabric's word for an outage, which knows nodes only by their ids.
func (d *Daemon) nameMissing(ctx context.Context, v *vldb.Volume, err error) error {
	if errors.Is(err, cf.ErrUnavailable) {
		return cmp.Or(d.checkLeaders(ctx, v), err)
	}
	return err
}

// memberName also says where to look for the trouble.
func (d *Daemon) memberName(v *vldb.Volume, member *vldb.Member) string {
	nodes := make([]string, len(member.Copies))
	for i, node := range member.Copies {
		if nodes[i] = d.config.DB.Map().NodeName(node); !d.config.Up(node) {
			nodes[i] += " (down)"
		}
	}
	return fmt.Sprintf("member %d of volume %q, on %s,", uint32(member.ID), v.Name, strings.Join(nodes, " and "))
}

// unavailable returns an error that may pass when nodes come back.
func unavailable(format string, args ...any) error {
	return &cf.RemoteError{Status: cf.ErrUnavailable, Text: fmt.Sprintf(format, args...)}
}
