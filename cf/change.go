package cf

import (
	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/cf/wire"
)

// Change is an operation that goes through a member's log. Clients ask for *Create,
// *SetAttr, *Write, *Remove, *Rename, *Link, *Fill and *Clone; the others are in stripes.go, spans.go and images.go.
type Change interface {
	kind() changeKind
	code(c *wire.Codec)
}

// Fields is a set of attributes to set.
type Fields uint16

// The attributes that can be set. The Now forms take the server's time.
const (
	SetMode Fields = 1 << iota
	SetUID
	SetGID
	SetSize
	SetAtime
	SetMtime
	SetAtimeNow
	SetMtimeNow
	SetACL
	SetDefaultACL
	SetLabel
	SetUmask
)

// NewAttr holds values for the attributes named in Fields.
type NewAttr struct {
	Fields       Fields
	Mode         Mode
	UID, GID     uint32
	Size         uint64
	Atime, Mtime Time
	Umask        Mode
	ACL          acl.ACL
	Label        mac.Label
}

// Has reports whether any of the fields is to be set.
func (n *NewAttr) Has(fields Fields) bool { return n.Fields&fields != 0 }

// IfExists says what Create does when the name is taken.
type IfExists uint8

// The choices. Only regular files can be reused.
const (
	Refuse          IfExists = iota // ErrExists
	Reuse                           // keep the file, and apply only SetSize
	ReuseIfVerified                 // keep the file if this Verifier created it
)

// Create makes a file of any type. It fills in Outcome.File and Outcome.Dir. If it would
// reuse a file that has another home it gives only that id, and is sent there with Found.
type Create struct {
	Dir      FileID
	Name     []byte
	Type     FileType
	Attr     NewAttr
	IfExists IfExists
	Verifier uint64
	Target   []byte // of a symbolic link
	Device   Device
	Epoch    uint32 // the volume's current striping epoch
	Share    Share  // filled in by the member's leader
	Found    FileID
}

// InodeChunk is how many consecutive inode numbers are allotted to a member at once.
const InodeChunk = 1 << 16

// Share is a member's inode numbers: of each Turns chunks, the one at Turn. The zero value is all.
type Share struct{ Turn, Turns uint64 }

// Below returns how many of the share's numbers are lower than n.
func (s Share) Below(n uint64) uint64 {
	round := max(s.Turns, 1) * InodeChunk
	return n/round*InodeChunk + min(n%round-min(n%round, s.Turn*InodeChunk), InodeChunk)
}

// SetAttr changes attributes. It fills in Outcome.File.
type SetAttr struct {
	File    FileID
	Attr    NewAttr
	Guarded bool // fail with ErrGuardFailed unless the file's ctime is Ctime
	Ctime   Time
}

// Write stores all of Data, at most MaxIO bytes, or none. It fills in Outcome.File.
type Write struct {
	File   FileID
	Offset uint64
	Data   []byte // travels beside the encoded command, not in it
	// Buffer, unless nil, holds exactly Data, and saves the member a copy.
	Buffer *bulk.Buffer
}

// Remove takes a name away. It fills in Outcome.Dir.
type Remove struct {
	Dir       FileID
	Name      []byte
	Directory bool // rmdir, not unlink
	Either    bool // whichever of the two fits
	Fate      Fate
}

// Rename moves a name. It fills in Outcome.Dir and Outcome.ToDir.
type Rename struct {
	Dir    FileID
	Name   []byte
	ToDir  FileID
	ToName []byte
	Fate   Fate // of the file that ToName stood for
}

// Link gives a file another name. It fills in Outcome.File and Outcome.Dir.
type Link struct {
	File FileID
	Dir  FileID
	Name []byte
}

// Outcome is the result of a Change. After a refusal it is empty.
type Outcome struct{ File, Dir, ToDir Delta }

// Delta is a file just before and just after one change, with nothing in between.
// It is filled in if After is valid. A new file has no Before.
type Delta struct {
	Before Stamp
	After  Attr
}

// Stamp is the attributes by which a client judges its cache.
type Stamp struct {
	Size, Change uint64
	Mtime, Ctime Time
}
