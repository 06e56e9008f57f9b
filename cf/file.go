package cf

import "github.com/sheafnas/sheaf/cf/mac"

// NodeID names a node for the life of its cluster. Zero is no node.
type NodeID uint64

// VolumeID names a volume. It is never reused.
type VolumeID uint32

// MemberID names one member of one volume. It is never reused.
type MemberID uint64

// MemberOf returns the id of the member that was the nth to join a volume.
func MemberOf(volume VolumeID, n uint32) MemberID { return MemberID(volume)<<32 | MemberID(n) }

// Volume returns the volume that the member belongs to.
func (m MemberID) Volume() VolumeID { return VolumeID(m >> 32) }

// FileID names a file within a volume. Inode numbers are reused; the pair is not.
type FileID struct {
	Inode      uint64
	Uniquifier uint64
}

// Root is the root directory of every volume.
var Root = FileID{Inode: 1, Uniquifier: 1}

// Limits that every member enforces.
const (
	MaxName     = 255       // bytes in one name
	MaxSymlink  = 4095      // bytes in a symbolic link's target
	MaxIO       = 1 << 20   // bytes in one Read or Write
	MaxFileSize = 1<<63 - 1 // bytes in a file
	MaxLinks    = 1<<31 - 1 // names of one file, or subdirectories of one directory
	MaxGroups   = 1024      // supplementary groups of one caller
	MaxEntries  = 4096      // entries in one Listing
	BlockSize   = 4096      // unit of allocation
	InodeBytes  = 512       // what a file takes beside its data
)

// FileType is the kind of a file. The values are those of NFSv3 and NFSv4.
type FileType uint8

// The file types.
const (
	Regular FileType = iota + 1
	Directory
	BlockDevice
	CharDevice
	Symlink
	Socket
	FIFO
)

// Mode holds the twelve POSIX permission bits.
type Mode uint16

// The mode bits with a meaning beyond read, write and execute.
const (
	ModeSetUID Mode = 0o4000
	ModeSetGID Mode = 0o2000
	ModeSticky Mode = 0o1000
	ModeMask   Mode = 0o7777
)

// Time is nanoseconds since 1970.
type Time int64

// TreeID names a quota tree within a volume. Zero is none.
type TreeID uint32

// Device is the number of a block or character device.
type Device struct{ Major, Minor uint32 }

// Attr is the attributes of a file.
type Attr struct {
	ID       FileID
	Type     FileType
	Mode     Mode
	Links    uint32
	UID, GID uint32
	Epoch    uint32 // striping epoch at creation
	Layout   Layout
	Device   Device
	Size     uint64
	Used     uint64 // bytes of storage
	Change   uint64 // grows with every change, whatever the clock does
	Atime    Time
	Mtime    Time
	Ctime    Time
	Btime    Time
	Split    Split // of a directory
	// One part of a split directory counts its changes, and those of them that moved Links.
	Changes  uint64
	Nestings uint32
	Tree     TreeID
	Guard    GuardID
}

// Valid reports whether the attributes were filled in. A failed operation fills
// in those that it learned before it failed.
func (a *Attr) Valid() bool { return a.Type != 0 }

// SameRules reports whether two states of a file let the same callers do the same, and charge the same quotas.
func (a *Attr) SameRules(b *Attr) bool {
	return a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID && a.Guard == b.Guard && a.Tree == b.Tree
}

// Credentials say who is calling, after the export's squashing.
type Credentials struct {
	UID, GID uint32
	Groups   []uint32
	Label    mac.Label // none while the volume has labels off
	Trusted  bool      // the client may say what label a file gets
	Admin    bool      // it is an administrator's command, and no client
}

// Rights is a set of things that a caller may do to a file. The values are
// those of ACCESS in NFSv3 and NFSv4.
type Rights uint32

// The rights.
const (
	MayRead Rights = 1 << iota
	MayLookup
	MayModify
	MayExtend
	MayDelete
	MayExecute
	MayReadXattrs // these three are only in NFSv4.2 (RFC 8276, 8.5)
	MayWriteXattrs
	MayListXattrs
	MayReadACL // is in no protocol, and only for a file that has one
)
