// Package member is the file system of one member: a state machine over a WAFL
// volume, driven by a Raft group.
//
// A change is applied from its logged command alone, so a replay or another copy
// reaches the same state. All that could differ between copies is settled before
// logging: the time, the space in the aggregate, and whether the blocks can be
// read. A change is one transaction together with the record of its reply, so
// after any crash it has happened once or not at all.
//
// Only the leader answers, under its lease. Reads see only applied changes, which are durable. Every rule about
// permissions, names and times is here, below all protocols.
package member

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/tokens"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// Member is this node's copy of a member, from one start of its group to the stop.
type Member struct {
	config Config
	agg    *wafl.Aggregate
	volume *wafl.Volume
	names  nameKey
	group  *consensus.Group
	tokens *tokens.Table
	// broken is why the member could not start. It then has no group.
	broken error
	// chores is set when there may be intents or pending stripes.
	chores       atomic.Bool
	imagesAdded  atomic.Uint64
	orphaned     atomic.Uint64
	newestEra    atomic.Uint32
	spansApplied atomic.Uint64
	releases     releases
	// claimed is set before the claims table has a row, and spares most members a look at it.
	claimed  atomic.Bool
	ledgered atomic.Bool // follows applier.ledgered

	// Used by one Apply at a time.
	applying applier
	watcher  func(before, after *wafl.Inode) // noteEdit, made once
	alone    bool                            // there is no other copy
}

// Spec describes a new member. All its copies must be made from the same one.
type Spec struct {
	ID      cf.MemberID
	Copies  []cf.NodeID
	NameKey [16]byte // keys the hash that orders directories
	// The root directory, which only the volume's first member has.
	Mode     cf.Mode
	UID, GID uint32
	Created  cf.Time
}

// Create makes the volume of a new member.
func Create(agg *wafl.Aggregate, spec Spec) (*wafl.Volume, error) {
	const first = 1
	return agg.CreateVolume(wafl.VolumeKey{ID: uint64(spec.ID)}, wafl.Position{Index: first, Term: first}, func(tx *wafl.Tx) error {
		if _, err := tx.NewInode(accountsInode); err != nil {
			return err
		}
		if err := createRecords(tx, spec.NameKey, consensus.Peers{Voters: spec.Copies}); err != nil || !hasRoot(spec.ID) {
			return err
		}
		root, err := tx.NewInode(cf.Root.Inode)
		if err != nil {
			return err
		}
		now := int64(spec.Created)
		root.Attributes = wafl.Attributes{
			Type: uint8(cf.Directory), Mode: uint16(spec.Mode & cf.ModeMask), Links: 2, UID: spec.UID, GID: spec.GID,
			Uniquifier: cf.Root.Uniquifier, Change: first,
			Atime: now, Mtime: now, Ctime: now, Btime: now,
		}
		setParent(root, cf.Root)
		return nil
	})
}

// createRecords makes the private inodes.
func createRecords(tx *wafl.Tx, names nameKey, peers consensus.Peers) error {
	for number := uint64(stateInode); number <= lastPrivate; number++ {
		if _, err := tx.NewInode(number); err != nil {
			return err
		}
	}
	initial := state{names: names}
	return cmp.Or(initial.store(tx), storePeers(tx, peers))
}

func hasRoot(id cf.MemberID) bool { return id == cf.MemberOf(id.Volume(), 0) }

// CreateBlank makes the volume of a copy that will be filled from another.
func CreateBlank(agg *wafl.Aggregate, id cf.MemberID) (*wafl.Volume, error) {
	return agg.CreateVolume(wafl.VolumeKey{ID: uint64(id)}, wafl.Position{}, nothing)
}

// Config is what a copy starts from.
type Config struct {
	Aggregate *wafl.Aggregate
	Volume    *wafl.Volume
	Driver    *consensus.Driver
	Scheduler sched.Scheduler
	Saved     consensus.Saved // without Applied and Peers, which the volume has
	Goal      consensus.Goal
	Tokens    *tokens.Env
	Fresh     bool
	Behind    func(leader cf.NodeID) // see consensus.Machine
}

// Start replays a member's log and joins its group. A member that cannot do so is
// returned too, and says why in Err.
func Start(config Config) *Member {
	m := &Member{config: config, agg: config.Aggregate, volume: config.Volume}
	m.tokens, m.watcher = tokens.New(config.Tokens, m, m.Applied()), m.noteEdit
	m.chores.Store(true)
	saved := &m.config.Saved
	m.broken = m.volume.View(true, func(r *wafl.Reader) (err error) {
		if saved.Applied = consensus.Position(r.Applied()); saved.Applied.Index == 0 {
			return nil
		}
		m.newestEra.Store(uint32(eraOf(r)))
		var s state
		if err = s.load(r); err == nil {
			m.names = s.names
			saved.Peers, err = LoadPeers(r)
		}
		if err == nil {
			var ledger wafl.Inode
			err = r.Inode(ledgerInode, &ledger)
			m.applying.ledgered = ledger.InUse
			m.ledgered.Store(ledger.InUse)
		}
		if err == nil {
			var claimed bool
			claimed, err = hasClaims(r, allClaims)
			m.claimed.Store(claimed)
		}
		return err
	})
	if m.broken == nil {
		m.alone = isAlone(saved.Peers)
		m.group = config.Driver.Start(consensus.Config{ID: consensus.GroupID(m.ID()), Machine: m, Saved: *saved, Goal: config.Goal, Fresh: config.Fresh})
		*saved = consensus.Saved{}
	}
	return m
}

func isAlone(p consensus.Peers) bool { return len(p.Voters)+len(p.Learners) == 1 }

// Stop ends the member's group, and returns what the next Start needs.
func (m *Member) Stop() consensus.Saved {
	defer m.tokens.Close()
	if m.group == nil {
		return m.config.Saved
	}
	return m.group.Stop()
}

// Behind implements consensus.Machine.
func (m *Member) Behind(leader cf.NodeID) { m.config.Behind(leader) }

// Err returns why the member has stopped, or nil.
func (m *Member) Err() error {
	if m.broken != nil {
		return m.broken
	}
	return m.group.Err()
}

// ID returns the member's id.
func (m *Member) ID() cf.MemberID { return cf.MemberID(m.volume.Key().ID) }

// Group returns the member's Raft group, or nil if it could not start.
func (m *Member) Group() *consensus.Group { return m.group }

// Lease returns the term in which this copy may answer for the member.
func (m *Member) Lease() (term uint64, err error) {
	if m.broken != nil {
		return 0, m.broken
	}
	term, err = m.group.Lease()
	return term, translate(err)
}

// view reads the member, unless it may lack changes that were acknowledged. It waits for what spans hold.
func (m *Member) view(c *cf.Call, read func(*wafl.Reader) error) error {
	return m.pastHolds(c.NoWait, func() error { return m.viewNow(c, read) })
}

func (m *Member) viewNow(c *cf.Call, read func(*wafl.Reader) error) error {
	term, err := m.Lease()
	if err != nil {
		return err
	}
	if c.Snapshot != 0 {
		return m.viewImage(term, c, read)
	}
	return m.viewSettled(term, c.NoWait, read)
}

// Applied returns this copy's index in the log.
func (m *Member) Applied() uint64 { return m.volume.Applied().Index }

// Checkpoint takes a consistency point of this copy's aggregate.
func (m *Member) Checkpoint() error { return translate(m.agg.Checkpoint()) }

// translate turns the errors of the layers below into statuses where there is
// one. The others stay as they are, to be logged.
func translate(err error) error {
	if err == nil {
		return nil
	}
	if _, isStatus := errors.AsType[cf.Status](err); isStatus {
		return err
	}
	switch {
	case errors.Is(err, wafl.ErrWouldBlock):
		return cf.ErrWouldBlock
	case errors.Is(err, wafl.ErrNoVolume), errors.Is(err, wafl.ErrClosed), errors.Is(err, consensus.ErrStopped):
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
