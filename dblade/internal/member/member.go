// Package member is the file system of one member: a state machine over a WAFL
// volume, driven by a Raft group.
//
// A change is applied from its logged command alone, so a replay or another copy
// reaches the same state. All that could differ between copies is settled before
// logging: the time, the space in the aggregate, and whether the blocks can be
// read. A change is one transaction together with the record of its reply, so
// after any crash it has happened once or not at all.
//
// Reads see only applied changes, which are durable. Every rule about
// permissions, names and times is here, below all protocols.
package member

import (
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/dblade/internal/raftlog"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// Member is this node's copy of a member.
type Member struct {
	agg    *wafl.Aggregate
	volume *wafl.Volume
	names  nameKey
	group  *consensus.Group
	// broken is why the member could not start. It then has no group.
	broken error

	applying applier // used by one Apply at a time
}

// Create makes the volume of a new member, with its root directory.
func Create(agg *wafl.Aggregate, spec cf.MemberSpec) (*wafl.Volume, error) {
	const first = 1
	return agg.CreateVolume(wafl.VolumeKey{ID: uint64(spec.ID)}, wafl.Position{Index: first, Term: first}, func(tx *wafl.Tx) error {
		for _, number := range []uint64{unusedInode, stateInode, replyInodes, replyInodes + 1} {
			if _, err := tx.NewInode(number); err != nil {
				return err
			}
		}
		root, err := tx.NewInode(cf.Root.Inode)
		if err != nil {
			return err
		}
		now := int64(spec.Created)
		root.Attributes = wafl.Attributes{
			Type: uint8(cf.Directory), Mode: uint16(spec.Mode & cf.ModeMask), Links: 2, UID: spec.UID, GID: spec.GID,
			Uniquifier: cf.Root.Uniquifier, Change: first, Parent: cf.Root.Inode,
			Atime: now, Mtime: now, Ctime: now, Btime: now,
		}
		initial := state{names: spec.NameKey}
		return initial.store(tx)
	})
}

// Start replays a member's log and serves it. A member that cannot do so is
// returned too, and says why in Err.
func Start(agg *wafl.Aggregate, volume *wafl.Volume, driver *consensus.Driver, saved raftlog.Saved) *Member {
	m := &Member{agg: agg, volume: volume}
	config := consensus.Config{ID: consensus.GroupID(volume.Key().ID), Machine: m, Vote: saved.Vote, Entries: saved.Entries}
	m.broken = volume.View(true, func(r *wafl.Reader) error {
		var s state
		err := s.load(r)
		m.names, config.Applied = s.names, consensus.Position(r.Applied())
		return err
	})
	if m.broken == nil {
		m.group, m.broken = driver.Start(config)
	}
	return m
}

// Stop ends the member's group.
func (m *Member) Stop() {
	if m.group != nil {
		m.group.Stop()
	}
}

// Err returns why the member does not serve, or nil.
func (m *Member) Err() error {
	if m.broken != nil {
		return m.broken
	}
	return m.group.Err()
}

// Volume returns where the member keeps its files.
func (m *Member) Volume() *wafl.Volume { return m.volume }

// view reads the member, unless it may lack changes that were acknowledged.
func (m *Member) view(c *cf.Call, read func(*wafl.Reader) error) error {
	err := m.Err()
	if err == nil {
		err = m.volume.View(!c.NoWait, read)
	}
	return translate(err)
}

// translate turns the errors of the layers below into statuses where there is
// one. The others stay as they are, to be logged.
func translate(err error) error {
	if _, isStatus := errors.AsType[cf.Status](err); isStatus || err == nil {
		return err
	}
	switch {
	case errors.Is(err, wafl.ErrWouldBlock):
		return cf.ErrWouldBlock
	case errors.Is(err, wafl.ErrNoVolume):
		return cf.ErrStale
	case errors.Is(err, wafl.ErrClosed), errors.Is(err, consensus.ErrStopped):
		return cf.ErrUnavailable
	default:
		return err
	}
}

// inFile adds to an unexpected error the inode that it was met in.
func inFile(inode uint64, err error) error {
	if err == nil || wafl.IsMiss(err) {
		return err
	}
	return fmt.Errorf("inode %d: %w", inode, err)
}
