package wafl

import (
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// Errors that callers act on.
var (
	ErrWouldBlock = errors.New("the blocks are not in the cache")
	ErrNoSpace    = errors.New("the aggregate is full")
	ErrNoVolume   = errors.New("no such volume")
	ErrClosed     = errors.New("the aggregate is closed")
	ErrOtherOwner = errors.New("belongs to another cluster")
	ErrBlank      = errors.New("it holds no aggregate")
)

// errMiss ends an attempt that needs the blocks in Reader.missed.
var errMiss = errors.New("cache miss")

// DamageError is a block that could not be read, or is not what was written.
type DamageError struct {
	Disk  string
	Block disk.Addr
	Cause error
	// Volume is the one that the block was needed for, or zero for the aggregate's own files.
	Volume VolumeKey
	// Leaf is set if the block is data or a node of a table, which Mend can
	// repair. It is nil for a block that holds pointers.
	Leaf *Leaf

	through pointer // a hole unless reading the block failed
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("%s: block %d is damaged: %v", e.Disk, e.Block, e.Cause)
}

func (e *DamageError) Unwrap() error { return e.Cause }

var errChecksum = errors.New("wrong checksum")

func versionError(what string, found, known uint64) error {
	return fmt.Errorf("%s has version %d, and this release reads version %d", what, found, known)
}
