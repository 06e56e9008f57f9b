// Package vod is the volume operations daemon: it carries out the work on
// volumes that takes more than one step.
//
// The VLDB records the intent before any member is touched, and every step can
// be repeated. A volume is Creating until all its members exist, and Deleting
// until none does; clients see it only in between. So after a crash Resume
// finds all unfinished work in the map, and no member is ever left without a
// record or destroyed without one.
package vod

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Config is what a Daemon works with.
type Config struct {
	DB     vldb.Database
	Fabric cf.Fabric
	Now    func() cf.Time
	Random func([]byte) // fills its argument with secret bytes
	Log    *slog.Logger
}

// Daemon runs volume operations. Its methods may be called at the same time.
type Daemon struct {
	config Config
	// lifecycle keeps a deletion from overtaking the creation of a member.
	lifecycle sync.Mutex
}

// New returns a daemon. Call Resume before giving it new work.
func New(config Config) *Daemon { return &Daemon{config: config} }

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

// onCopies runs a step on some copies of a member, and goes on after a failure
// so that one lost node does not hold up the others.
func (d *Daemon) onCopies(member cf.MemberID, nodes []cf.NodeID, step func(cf.Blade) error) error {
	var failures []error
	for _, node := range nodes {
		blade, err := d.config.Fabric.Blade(node)
		if err == nil {
			err = step(blade)
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("member %d on %s: %w", uint32(member), d.nodeName(node), err))
		}
	}
	return errors.Join(failures...)
}

func (d *Daemon) nodeName(id cf.NodeID) string {
	if n := d.config.DB.Map().Node(id); n != nil {
		return n.Name
	}
	return fmt.Sprintf("node %d", id)
}
