package member

import (
	"encoding/binary"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The inodes that are not files.
const (
	unusedInode = 0 // taken, because programs treat a file id of zero as no file
	stateInode  = wafl.Private
	replyInodes = wafl.Private + 1 // and the next: the generations of the reply cache
)

const (
	stateVersion = 1
	stateSize    = 34
)

var le = binary.LittleEndian

// state is the member's own record.
type state struct {
	names nameKey
	// newest is the generation of the reply cache that is being filled, 0 or 1.
	newest uint8
	age    cf.Time // of that generation
	clock  cf.Time // of the last command that aged it
}

func (s *state) load(r *wafl.Reader) error {
	var in wafl.Inode
	var b [stateSize]byte
	if err := r.Inode(stateInode, &in); err != nil {
		return err
	}
	if _, err := r.Read(&in, 0, b[:]); err != nil {
		return err
	}
	if b[0] != stateVersion {
		return fmt.Errorf("the member has version %d, and this release reads version %d", b[0], stateVersion)
	}
	*s = state{newest: b[1], names: nameKey(b[2:]), age: cf.Time(le.Uint64(b[18:])), clock: cf.Time(le.Uint64(b[26:]))}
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
	return tx.Write(in, 0, b[:])
}
