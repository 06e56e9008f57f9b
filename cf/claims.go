package cf

import (
	"context"
	"crypto/sha256"
	"math"

	"github.com/sheafnas/sheaf/cf/wire"
)

// ClientID names a client from one of its reboots to the next. It is never reused. Zero is no client.
type ClientID uint64

// Turn counts the times that a client has come to an N-blade which knew nothing of it.
type Turn uint32

// Holder is a client during one stay at one N-blade. Once a member has heard of a
// turn, it refuses whatever is still on its way from an earlier one.
type Holder struct {
	Client ClientID `json:"client"`
	Turn   Turn     `json:"turn"`
}

// Use is what an open allows, or denies. The values are those of NFSv4 and NLM.
type Use uint8

// The uses.
const (
	Reading Use = 1 << iota
	Writing
)

// ClaimKind is stored in members: add new ones at the end.
type ClaimKind uint8

// The kinds. Only those from Reservation on can stand in the way of I/O.
const (
	ReadLock ClaimKind = iota + 1
	WriteLock
	Reservation // of an open that denies some use to all others
	ReadDelegation
	WriteDelegation
)

// IsLock reports whether the kind is a byte-range lock.
func (k ClaimKind) IsLock() bool { return k == ReadLock || k == WriteLock }

// IsDelegation reports whether the kind can be recalled.
func (k ClaimKind) IsDelegation() bool { return k == ReadDelegation || k == WriteDelegation }

// Bounds of claims. Past them a Stake is ErrTooManyClaims.
const (
	MaxFileLocks        = 1 << 14 // ranges in one file
	MaxFileReservations = 1 << 12 // reservations and delegations of one file
	MaxClientClaims     = 1 << 16 // of one client in one member
	MaxOwner            = 128     // bytes in an owner: see Shorten
	// ToTheEnd is the Last of a lock that covers a file however it grows.
	ToTheEnd = math.MaxUint64
)

// Shorten returns a name of at most MaxOwner bytes that stands for one of any length, and for itself.
func Shorten(name []byte) []byte {
	if len(name) <= MaxOwner {
		return name
	}
	sum := sha256.Sum256(name)
	return append(name[:MaxOwner-len(sum):MaxOwner-len(sum)], sum[:]...)
}

// Claim is something that could let two clients conflict if it were forgotten. The
// file's home logs it. A lock or a reservation belongs to an owner within a client,
// and a delegation to the client.
type Claim struct {
	Kind   ClaimKind `json:"kind"`
	Holder Holder    `json:"holder"`
	Owner  []byte    `json:"owner"`
	First  uint64    `json:"first"` // the bytes of a lock
	Last   uint64    `json:"last"`
	Use    Use       `json:"use"` // of a reservation
	Deny   Use       `json:"deny"`
	// The member fills these in.
	Index uint64 `json:"index"` // of the log entry that made it
	Since Time   `json:"since"`
}

// Action is what a Stake does. The numbers are stored in logs.
type Action uint8

// The actions.
const (
	// Take replaces what the owner had: of a lock within its range, as in POSIX, and otherwise all.
	Take Action = iota + 1
	// Reclaim is Take for what the client had in an earlier turn, or could have granted
	// itself under a delegation. Anything else is ErrNotHeld.
	Reclaim
	// Surrender gives up the owner's locks of both kinds within a range, its reservation, or the
	// client's delegation of either kind. It is no error if there is none, or the file is gone.
	Surrender
	// Narrow takes from the owner's reservation the uses and denials that the claim lacks.
	Narrow
	// Test says whether Take of a lock would succeed. It needs no holder, and is not logged.
	Test
)

// Stake changes the claims on a file. The claim's holder is that of the Call.
type Stake struct {
	File   FileID
	Action Action
	Claim  Claim
	// Watcher, unless zero, gets one Holders.Freed after a refused lock may have become free.
	// That can be lost, and an expired holder causes none, so it also has to try every second.
	Watcher NodeID
	// AsOf, unless zero, is the Index of a lock that is being undone. The Stake is ErrNotHeld unless
	// the owner has all of its range and has not locked any of it since. What is left keeps its Index.
	AsOf uint64
}

// Opening asks whether a client may open a file. The N-blade has counted the open
// already, and forgets it after a refusal or at the close, which no member hears of.
type Opening struct {
	Use Use
	// Node is the N-blade. Zero asks only about one read or write that comes under no open.
	Node NodeID
	// Trusted lets the file's owner in whatever the mode is, as one who created it or had it open.
	Trusted bool
}

// Claims is what a file's home does about opens and claims.
//
// ErrDenied means that another's open or claim is in the way, and that its lease runs: the
// state of an expired client has been dropped by then. ErrRecalling means that a delegation is.
type Claims interface {
	Open(c *Call, file FileID, op Opening, res *Attr) error
	// Stake fills in res with the lock that is in the way, if it is still there. A delegation that
	// cannot be given at once is ErrDenied, and recalls nothing. A reservation is ErrGrace while
	// the opens of some client are unknown.
	Stake(c *Call, op *Stake, res *Claim) error
	// ListClaims returns a bounded page of the claims whose clients are not known to be gone.
	ListClaims(ctx context.Context, query ClaimQuery) (ClaimPage, error)
	// BreakClaims drops claims on the word of an administrator, tells their holders, and returns them.
	BreakClaims(ctx context.Context, query ClaimQuery) (ClaimPage, error)
}

// ClaimQuery selects claims of one member.
type ClaimQuery struct {
	Member MemberID `json:"member"`
	Client ClientID `json:"client"` // unless zero, only this one's
	Inode  uint64   `json:"inode"`  // unless zero, only this file's
	Index  uint64   `json:"index"`  // unless zero, only what this log entry made
	From   uint64   `json:"from"`   // the Next of the last page
}

// ClaimPage may be empty without being the last.
type ClaimPage struct {
	Claims []FileClaim `json:"claims"`
	Next   uint64      `json:"next"` // zero at the end
}

// FileClaim is a claim and its file.
type FileClaim struct {
	Claim
	File FileID `json:"file"`
	Path []byte `json:"path"` // one of the file's, from the volume's root, if the VOD has found one
}

// DropClaims ends claims that their holders did not release.
type DropClaims struct {
	Claims  []ClaimRef
	Clients []ClientID // that are gone, and are forgotten unless they still have claims
}

// ClaimRef names a row of a member's table, for as long as it is unchanged.
type ClaimRef struct{ Key, Index uint64 }

// MaxDropped bounds the lists in DropClaims.
const MaxDropped = 256

// FreeOrphan deletes a file that has no name, and that nobody has open any more.
type FreeOrphan struct {
	File FileID
	Term uint64 // in which that was found
}

// Forestall stands in for a change whose sender cannot finish it. It returns the
// first answer to its request. If there is none, that is ErrFenced from now on.
// It goes where the change would, by the directory and name if that has them.
type Forestall struct {
	Dir  FileID
	Name []byte
}

// Fate says what becomes of a regular file that loses its last name. The member's
// leader fills it in. The zero value deletes the file.
type Fate struct {
	// Term, unless zero, keeps the file as an orphan, but for Unopened if it is logged in that term.
	Term     uint64
	Unopened FileID
}

// FileChange is a Change of one file that its home logs, and that has to wait for
// the file's delegations. One of contents also yields to reservations.
type FileChange interface {
	Change
	Touches() (file FileID, contents bool)
}

// Touches implements FileChange.
func (op *Write) Touches() (FileID, bool) { return op.File, true }

// Touches implements FileChange.
func (op *SetAttr) Touches() (FileID, bool) { return op.File, op.Attr.Has(SetSize) }

// Touches implements FileChange.
func (op *Link) Touches() (FileID, bool) { return op.File, false }

func (*Stake) kind() changeKind      { return kindStake }
func (*DropClaims) kind() changeKind { return kindDropClaims }
func (*FreeOrphan) kind() changeKind { return kindFreeOrphan }
func (*Forestall) kind() changeKind  { return kindForestall }

func (h *Holder) code(c *wire.Codec) {
	if wire.Number(c, &h.Client); h.Client != 0 {
		wire.Number(c, &h.Turn)
	} else if c.Reading() {
		h.Turn = 0
	}
}

// code copies the owner, because a result outlives its message.
func (m *Claim) code(c *wire.Codec) {
	wire.Number(c, &m.Kind)
	m.Holder.code(c)
	var memory []byte
	codeCopy(c, &m.Owner, &memory)
	for _, n := range [...]*uint64{&m.First, &m.Last, &m.Index} {
		wire.Number(c, n)
	}
	wire.Number(c, &m.Use)
	wire.Number(c, &m.Deny)
	wire.Number(c, &m.Since)
}

func (op *Stake) code(c *wire.Codec) {
	op.File.code(c)
	wire.Number(c, &op.Action)
	op.Claim.code(c)
	wire.Number(c, &op.Watcher)
	wire.Number(c, &op.AsOf)
}

func (op *Opening) code(c *wire.Codec) {
	wire.Number(c, &op.Use)
	wire.Number(c, &op.Node)
	c.Flag(&op.Trusted)
}

func (op *DropClaims) code(c *wire.Codec) {
	for i := range wire.Sized(c, &op.Claims, MaxDropped) {
		wire.Number(c, &op.Claims[i].Key)
		wire.Number(c, &op.Claims[i].Index)
	}
	wire.Numbers(c, &op.Clients, MaxDropped)
}

func (op *FreeOrphan) code(c *wire.Codec) {
	op.File.code(c)
	wire.Number(c, &op.Term)
}

func (op *Forestall) code(c *wire.Codec) {
	op.Dir.code(c)
	c.Bytes(&op.Name)
}

func (f *Fate) code(c *wire.Codec) {
	if wire.Number(c, &f.Term); f.Term != 0 {
		f.Unopened.code(c)
	}
}
