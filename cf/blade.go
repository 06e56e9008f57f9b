package cf

import (
	"context"
	"net/netip"
)

// Call is what every file operation carries.
type Call struct {
	Member MemberID
	Caller Credentials
	Epoch  uint32 // the file's striping epoch, from its handle
	// Layout is the one by which a read, write, Seek or Fill was routed. If it is not the file's, that is ErrMisrouted.
	Layout Layout
	// Part says that the member is asked for its part of a split directory, whose home is another.
	Part bool
	// Snapshot, unless zero, is read in place of the live volume. A Change of one is ErrReadOnly.
	Snapshot SnapshotID
	// Request makes a Change happen once however often it is sent. Reads ignore it.
	Request RequestID
	// Home, unless nil, is what the file's home said of it after this request began.
	// It spares a Write to another member the question.
	Home *Home
	// Holder is the client, if its protocol says. Its own delegations are not in its way.
	Holder Holder
	// Opened says that an open or a delegation allows this read or write, so that no claim is in its way.
	Opened bool
	// Peek has GetAttr ask the holder of a write delegation for the size and for changes.
	Peek bool
	// NoWait asks for ErrWouldBlock in place of waiting for a disk. A Change always waits.
	NoWait bool
	// Tokens, unless nil, comes from an N-blade's cache. The D-blade takes it out, and for a change sets Via.
	Tokens *Dealing
	Via    Via
}

// RequestID is the same for a request and its retransmissions, and for nothing
// else. The zero value asks for no protection.
type RequestID struct {
	Client   [16]byte // client address, or session id
	Sequence uint32   // xid
	Checksum uint64   // of the procedure, the caller and the arguments
}

// ClientAt returns the RequestID.Client of an address. The port is left out
// because it changes when a client reconnects.
func ClientAt(addr netip.Addr) [16]byte { return addr.As16() }

// Files is the file operations of a D-blade. Results are written through the
// last argument so that callers can reuse them, and no method keeps an argument
// after it returns. Only a member's leader answers: any other node says
// ErrUnavailable or Redirect. Read and Write stay within one stripe.
//
// A member tells only what it has. Of a file that has another home it gives the id alone, and of a
// split directory its own part; a name outside that is ErrMisrouted. Package route puts the rest together.
type Files interface {
	GetAttr(c *Call, file FileID, res *Attr) error
	// GetAttrs fills in the attributes of up to MaxEntries files, of which it gets the ids. One that is
	// gone loses its id, and one that is damaged stays as it is.
	GetAttrs(c *Call, files *Attrs) error
	// Lookup also resolves "." and "..". The parent of the root is the root.
	Lookup(c *Call, dir FileID, name []byte, res *Found) error
	Access(c *Call, file FileID, res *Granted) error
	GetGuard(c *Call, file FileID, res *Guarded) error
	ReadLink(c *Call, file FileID, res *Target) error
	// Read fills buf, which holds at most MaxIO bytes, up to the end of the file.
	Read(c *Call, file FileID, offset uint64, buf []byte, res *Data) error
	// Seek looks only at the stripes that the member holds.
	Seek(c *Call, file FileID, op Sought, res *Position) error
	ReadDir(c *Call, dir FileID, page Page, res *Listing) error
	Usage(c *Call, res *Usage) error
	// Change returns once the change is on stable storage.
	Change(c *Call, change Change, res *Outcome) error
}

// Members is the operations of a D-blade on its own copies. Each is durable on
// return, and can be repeated after a crash. A D-blade creates and destroys copies
// only on the word of its own map, and does so by itself within a moment: the
// first two wait for that, and say why it fails.
type Members interface {
	CreateMember(ctx context.Context, member MemberID) error
	DestroyMember(ctx context.Context, member MemberID) error
	// CheckMember fails only if it could not look. What it finds is in the report.
	CheckMember(ctx context.Context, order CheckOrder) (CheckReport, error)
	InspectMember(ctx context.Context, member MemberID) (CopyStatus, error)
}

// Blade is all that a D-blade offers.
type Blade interface {
	Files
	Claims
	Xattrs
	Stripes
	Spans
	Members
	Snapshots
	Paths
	Census
	Quotas
}

// Attrs is the argument and the result of GetAttrs.
type Attrs []Attr

// Found is the result of Lookup.
type Found struct{ File, Dir Attr }

// Granted is the result of Access.
type Granted struct {
	Attr   Attr
	Rights Rights
}

// Target is the result of ReadLink.
type Target struct {
	Attr Attr
	Path []byte
}

// Data is the result of Read.
type Data struct {
	Attr  Attr
	Count int
	EOF   bool
}

// Page selects a part of a directory. Entries are taken while their costs,
// EntryCost plus the name's length rounded up to four, fit in Budget, and up
// to MaxEntries. If not even one fits, the listing is empty and not at EOF.
type Page struct {
	After     uint64 // cookie of the last entry seen, or zero
	Budget    int
	EntryCost int
	WithAttrs bool
	// Hasty has a router leave out the attributes that a member cannot give now, in place of waiting.
	Hasty bool
	// Images asks for the member's images in place of names, in order. Each cookie is a
	// SnapshotID, and each entry the directory as that image has it: without valid
	// attributes if it lacks it. Images older than the directory are left out.
	Images bool
}

// Listing is the result of ReadDir. It starts with "." and "..", whose cookies
// are 1 and 2. A cookie is below 2^63, and stays valid when its entry is gone.
type Listing struct {
	Dir     Attr
	Entries []Entry
	Names   []byte // backs the entries' names
	EOF     bool
	// From a member: the first key past its part, and whether the caller gets attributes.
	End       uint64
	WithAttrs bool
}

// Entry is one name in a directory. Attr.ID is always set. The rest of Attr is
// set if it was asked for and the caller may search the directory.
type Entry struct {
	Name   []byte
	Cookie uint64
	Attr   Attr
}

// Usage is the space of a member. Free is also limited by its aggregate.
type Usage struct {
	Size, Used, Free uint64 // bytes
	Files, FreeFiles uint64
}

// CopyStatus is what one copy knows of its member.
type CopyStatus struct {
	Leader  NodeID   `json:"leader"` // zero if it knows of none
	Voters  []NodeID `json:"voters"`
	Applied uint64   `json:"applied"` // its index in the log; zero in a blank copy
	// Current is the copies that are there and keep up. Only the leader fills it in.
	Current    []NodeID `json:"current"`
	CatchingUp bool     `json:"catching_up"`
	Fault      string   `json:"fault"` // why the copy has stopped
}

// MaxProblems bounds CheckReport.Problems.
const MaxProblems = 100

// CheckOrder is the argument of CheckMember.
type CheckOrder struct {
	Member MemberID `json:"member"`
	Budget uint64   `json:"budget"` // the inodes of snapshots after which it walks no older one
}

// SnapshotBudget is the usual CheckOrder.Budget.
const SnapshotBudget = 1 << 18

// CheckReport is the result of checking a member.
type CheckReport struct {
	Files       uint64   `json:"files"` // everything but directories
	Directories uint64   `json:"directories"`
	Snapshots   uint64   `json:"snapshots"` // whose checksums were verified
	Unwalked    uint64   `json:"unwalked"`  // the oldest of them, whose directories and counts were not
	Blocks      uint64   `json:"blocks"`    // read from disk and verified
	Repaired    uint64   `json:"repaired"`  // damaged blocks that another copy made good
	Faults      uint64   `json:"faults"`    // zero if every invariant and checksum holds
	Problems    []string `json:"problems"`  // the first MaxProblems faults; names are quoted
	// Digest is a hash of the names and attributes that one copy had at the index Applied, or zero if it could not read them.
	Digest  uint64 `json:"digest,omitzero"`
	Applied uint64 `json:"applied,omitzero"`
}

// Contradicts reports whether two copies of a member had different files at one place in its log.
func (r *CheckReport) Contradicts(other *CheckReport) bool {
	return r.Applied == other.Applied && r.Digest != other.Digest && r.Digest != 0 && other.Digest != 0
}
