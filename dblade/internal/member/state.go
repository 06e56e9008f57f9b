package member

import (
	"encoding/binary"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/wire"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The inodes that are not files.
const (
	// accountsInode is a table of what other members have reported of our files. It
	// takes the number that programs treat as no file, and is in every snapshot.
	accountsInode = 0
	stateInode    = wafl.Private
	peersInode    = wafl.Private + 1
	replyInodes   = wafl.Private + 2  // and the next: the generations of the reply cache
	intentsInode  = wafl.Private + 4  // a table of truncations and deletions that other members must obey
	pendingInode  = wafl.Private + 5  // a table of stripes whose home may not know their state
	imagesInode   = wafl.Private + 6  // a table of the member's images
	claimsInode   = wafl.Private + 7  // a table of locks, reservations and delegations
	holdersInode  = wafl.Private + 8  // a table of the clients that have logged something
	undoInode     = wafl.Private + 9  // a table of the inodes that spans hold
	spansInode    = wafl.Private + 10 // a table of the spans whose epochs are not purged
	movesInode    = wafl.Private + 11 // at the MDV, its Change counts the directories that changed parents
	lastPrivate   = movesInode
)

const (
	stateVersion = 1
	stateSize    = 61
)

var le = binary.LittleEndian

// state is the member's own record.
type state struct {
	names nameKey
	// newest is the generation of the reply cache that is being filled, 0 or 1.
	newest   uint8
	age      cf.Time // of that generation
	clock    cf.Time // of the last command that aged it
	restored fileRestore
	epochs   epochs
	// hasSplit says that it has handed names over. A restore can bring them back, and the replies stay where
	// they went. namesBack counts the generations of the reply cache for which that still matters.
	hasSplit  bool
	namesBack uint8
}

func (s *state) load(r *wafl.Reader) error {
	var in wafl.Inode
	if err := r.Inode(stateInode, &in); err != nil {
		return err
	}
	return s.read(r, &in)
}

// open is load for a transaction that will store the record. Unlike load, it sees what that has stored before.
func (s *state) open(tx *wafl.Tx) error {
	in, err := tx.Edit(stateInode)
	if err != nil {
		return err
	}
	return s.read(&tx.Reader, in)
}

func (s *state) read(r *wafl.Reader, in *wafl.Inode) error {
	var b [stateSize]byte
	if _, err := r.Read(in, 0, b[:]); err != nil {
		return err
	}
	if b[0] != stateVersion {
		return fmt.Errorf("the member has version %d, and this release reads version %d", b[0], stateVersion)
	}
	*s = state{newest: b[1], names: nameKey(b[2:]), age: cf.Time(le.Uint64(b[18:])), clock: cf.Time(le.Uint64(b[26:]))}
	s.restored = fileRestore{le.Uint64(b[34:]), le.Uint64(b[42:]), cf.Status(b[50])}
	s.epochs = epochs{cf.Epoch(le.Uint32(b[51:])), cf.Epoch(le.Uint32(b[55:]))}
	s.hasSplit, s.namesBack = b[59] != 0, b[60]
	return nil
}

func (s *state) store(tx *wafl.Tx) error {
	in, err := tx.Edit(stateInode)
	if err != nil {
		return err
	}
	b := [stateSize]byte{stateVersion, s.newest}
	copy(b[2:], s.names[:])
	le.PutUint64(b[18:], uint64(s.age))
	le.PutUint64(b[26:], uint64(s.clock))
	le.PutUint64(b[34:], s.restored.order)
	le.PutUint64(b[42:], s.restored.index)
	b[50] = byte(s.restored.status)
	le.PutUint32(b[51:], uint32(s.epochs.current))
	le.PutUint32(b[55:], uint32(s.epochs.floor))
	if b[60] = s.namesBack; s.hasSplit {
		b[59] = 1
	}
	return tx.Write(in, 0, b[:])
}

// editState stores what edit makes of the member's record.
func (a *applier) editState(edit func(*state)) error {
	var s state
	if err := s.open(a.tx); err != nil {
		return err
	}
	edit(&s)
	return s.store(a.tx)
}

// LoadPeers returns the copies of the member that a volume holds.
func LoadPeers(r *wafl.Reader) (peers consensus.Peers, err error) {
	var in wafl.Inode
	if err := r.Inode(peersInode, &in); err != nil {
		return peers, err
	}
	encoded := make([]byte, min(in.Size(), wafl.BlockSize))
	if _, err := r.Read(&in, 0, encoded); err != nil {
		return peers, err
	}
	c := wire.Reader(encoded)
	peers.Code(&c)
	return peers, c.Finish()
}

func storePeers(tx *wafl.Tx, peers consensus.Peers) error {
	in, err := tx.Edit(peersInode)
	if err != nil {
		return err
	}
	c := wire.Writer(nil)
	peers.Code(&c)
	if err := tx.Truncate(in, 0); err != nil {
		return err
	}
	return tx.Write(in, 0, c.Written())
}
