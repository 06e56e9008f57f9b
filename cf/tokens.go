package cf

import (
	"context"
	"time"
)

// TokenKey names what a token covers within a member: a file, its part of a split directory, or a whole snapshot.
type TokenKey uint64

const (
	partKeys     = 1 << 62 // as members number the inodes of their parts
	snapshotKeys = 3 << 62
)

// TokenKey returns the key of the token that covers a call's answers about a file.
func (c *Call) TokenKey(file FileID) TokenKey {
	switch {
	case c.Snapshot != 0:
		return SnapshotKey(c.Snapshot)
	case c.Part:
		return TokenKey(partKeys + file.Inode)
	default:
		return TokenKey(file.Inode)
	}
}

// SnapshotKey returns the key of the one token that covers a member's image.
func SnapshotKey(id SnapshotID) TokenKey { return snapshotKeys + TokenKey(id) }

// Hash spreads keys over all 64 bits, best over the high ones.
func (k TokenKey) Hash() uint64 { return (uint64(k) ^ uint64(k)>>40) * 0x9e3779b97f4a7c15 }

// Class is a set of things that a token lets an N-blade believe.
type Class uint8

// The classes. They are granted together, and can be recalled apart.
const (
	// OfAttrs covers a file's attributes, who may do what to it, and that no claim keeps readers out.
	OfAttrs Class = 1 << iota
	// OfContents covers a directory's names, a link's target, and a file's bytes on every member.
	OfContents

	AllClasses = OfAttrs | OfContents
)

// Token is the right to answer for a member without asking it, while the session's lease runs.
type Token struct {
	Key   TokenKey
	Class Class
}

// Bounds of tokens.
const (
	TokenLease  = time.Second // the longest
	MaxTokens   = 1 << 18     // that one D-blade has given out, and that one N-blade holds
	MaxRecalled = 1024        // in one Statement
	MaxRenewals = 4096        // in one call
)

// Standing is a place in a session, which is what one N-blade holds of one member. The
// member's leaders number a session's recalls from one.
type Standing struct {
	Term    uint64 // of the leader
	Session uint64 // zero for none; a later one is higher
	Through uint64 // the number of the last recall
}

// Receipt tells a leader which recalls an N-blade has obeyed.
type Receipt struct {
	Member MemberID
	Node   NodeID
	Life   uint64 // differs between two starts of the N-blade
	Standing
}

// Statement is all that a leader ever tells an N-blade about tokens. It repeats every recall that has
// no receipt, so it can be lost, repeated or overtaken, and no lease arrives without them.
type Statement struct {
	Member MemberID
	Standing
	// Recalled ends with number Through. An N-blade that has missed an earlier one drops all.
	Recalled []Token
	// Index is a place in the log, up to which every change has had its recalls numbered.
	Index uint64
	// Lease runs from when the call that this answers was sent.
	Lease time.Duration
	// Granted counts only at an N-blade that has obeyed no recall after Through.
	Granted []TokenKey
	// Leader, in an answer without a session, is the node to ask.
	Leader NodeID
}

// Dealing rides on a file operation. A read asks by it for tokens on the files in its answer. With a
// change the N-blade promises to obey the statement before it tells its client, which spares it a recall.
type Dealing struct {
	Receipt   Receipt
	Statement Statement // the result
}

// Via names an N-blade that gets its recalls from one member with the answer to a change. It is not on the wire.
type Via struct {
	Node   NodeID
	Member MemberID
}

// Renewal asks for the leases of some sessions, or gives them up.
type Renewal struct {
	Receipts []Receipt
	Leaving  bool
}

// Succession announces a member's new leader.
type Succession struct {
	Member MemberID
	Term   uint64
}

// Holding is one session, on its way to a new leader.
type Holding struct {
	Node NodeID
	Standing
	Index  uint64 // as in Statement
	Tokens []Token
	// The rest comes only from a former leader.
	Recalled []Token
	Lease    time.Duration // what is left of it
	Owing    bool          // some change waits for its receipt
}

// Legacy is a former leader's table.
type Legacy struct {
	Holdings []Holding
	Opens    []OpenTokens
}

// OpenTokens has the inode of every file that an N-blade may have open in a member.
type OpenTokens struct {
	Node   NodeID
	Inodes []uint64
}

// Grantor is a D-blade as it gives out tokens.
type Grantor interface {
	// Renew returns a statement for each receipt. It never waits.
	Renew(ctx context.Context, renewal Renewal) ([]Statement, error)
	// Bequeath returns the table of the term before, and works once.
	Bequeath(ctx context.Context, heir Succession) (Legacy, error)
}

// Grantee is an N-blade as it holds tokens.
type Grantee interface {
	// Recall obeys a statement. It never waits.
	Recall(ctx context.Context, statement Statement) (Receipt, error)
	// Gather returns a session, whose lease it ends. The N-blade then heeds no earlier leader.
	Gather(ctx context.Context, leader Succession) (Holding, error)
}

// TokenFabric reaches both. Each answers ErrUnavailable for a node that cannot be reached, or lacks the role.
type TokenFabric interface {
	Grantor(node NodeID) Grantor
	Grantee(node NodeID) Grantee
}
