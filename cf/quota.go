package cf

import (
	"cmp"
	"context"
	"math"
	"strconv"

	"github.com/sheafnas/sheaf/cf/wire"
)

// Quotas is what a member's leader answers about the usage of users, groups and trees.
type Quotas interface {
	// QuotaUsage returns what the member's own files take. It also reads snapshots.
	QuotaUsage(c *Call, query *QuotaQuery, res *QuotaPage) error
	// QuotaCredit returns what the member may still add to a meter without asking.
	// Package dblade/internal/quotas explains the protocol.
	QuotaCredit(c *Call, query CreditQuery, res *Outstanding) error
	// SetTree returns how many inodes it changed.
	SetTree(ctx context.Context, op SetTree) (int, error)
}

// QuotaKind is what a quota is for. The numbers are stored.
type QuotaKind uint8

// The kinds.
const (
	UserQuota QuotaKind = iota + 1
	GroupQuota
	TreeQuota
)

func (k QuotaKind) String() string {
	if k < UserQuota || k > TreeQuota {
		return "kind " + strconv.Itoa(int(k))
	}
	return [...]string{"user", "group", "tree"}[k-1]
}

// QuotaKey names a user, a group or a tree within a volume.
type QuotaKey struct {
	Kind QuotaKind `json:"kind"`
	ID   uint32    `json:"id"`
}

func (k QuotaKey) String() string {
	return k.Kind.String() + " " + strconv.FormatUint(uint64(k.ID), 10)
}

// Number orders keys by kind and then by id.
func (k QuotaKey) Number() uint64 { return uint64(k.Kind)<<32 | uint64(k.ID) }

// QuotaKeyAt is the inverse of Number.
func QuotaKeyAt(number uint64) QuotaKey { return QuotaKey{QuotaKind(number >> 32), uint32(number)} }

// Compare orders keys as Number does.
func (k QuotaKey) Compare(other QuotaKey) int { return cmp.Compare(k.Number(), other.Number()) }

// Owners is whom a file is charged to.
type Owners struct {
	UID, GID uint32
	Tree     TreeID
}

// Owners returns whom the file is charged to.
func (a *Attr) Owners() Owners { return Owners{a.UID, a.GID, a.Tree} }

// Keys yields the user, the group and, if there is one, the tree.
func (o Owners) Keys(yield func(QuotaKey) bool) {
	if yield(QuotaKey{UserQuota, o.UID}) && yield(QuotaKey{GroupQuota, o.GID}) && o.Tree != 0 {
		yield(QuotaKey{TreeQuota, uint32(o.Tree)})
	}
}

// Resource is one of the two things that a quota limits.
type Resource uint8

// The resources.
const (
	QuotaBytes Resource = iota // the sum of Attr.Used, which is what du shows
	QuotaFiles                 // of any type, each once however many names it has
	Resources
)

func (r Resource) String() string { return [...]string{"bytes", "files"}[r] }

// QuotaLimits are those of one key. Zero is no limit.
type QuotaLimits struct {
	SoftBytes uint64 `json:"soft_bytes,omitzero"`
	HardBytes uint64 `json:"hard_bytes,omitzero"`
	SoftFiles uint64 `json:"soft_files,omitzero"`
	HardFiles uint64 `json:"hard_files,omitzero"`
}

// Of returns the limits of one resource.
func (l QuotaLimits) Of(r Resource) (soft, hard uint64) {
	if r == QuotaBytes {
		return l.SoftBytes, l.HardBytes
	}
	return l.SoftFiles, l.HardFiles
}

// Excess records when usage went over a soft limit. Any member may log one, and the highest Serial counts.
type Excess struct {
	Serial uint64
	Since  Time // zero if usage has been seen below the limit again
	Soft   uint64
}

// QuotaUsage is what the files of one key take, on one member or on all.
type QuotaUsage struct {
	Key    QuotaKey
	Used   [Resources]uint64
	Excess [Resources]Excess
}

// Add adds another member's part.
func (u *QuotaUsage) Add(part *QuotaUsage) {
	for r := range Resources {
		ours, theirs := &u.Excess[r], part.Excess[r]
		if u.Used[r] += part.Used[r]; cmp.Or(cmp.Compare(theirs.Serial, ours.Serial), cmp.Compare(theirs.Since, ours.Since)) > 0 {
			*ours = theirs
		}
	}
}

// OverSince returns when the grace period of a soft limit began, or zero if none is running.
// If usage is over a limit that has just been set, it begins when usage next grows.
func (u *QuotaUsage) OverSince(r Resource, soft uint64) Time {
	if e := &u.Excess[r]; soft != 0 && e.Soft == soft && u.Used[r] > soft {
		return e.Since
	}
	return 0
}

// MaxQuotaRows bounds a QuotaQuery and its answer.
const MaxQuotaRows = 1024

// QuotaQuery asks for some keys or, without any, for up to Limit keys of From's kind from its id on.
type QuotaQuery struct {
	Keys  []QuotaKey
	From  QuotaKey
	Limit int
}

// QuotaPage answers a QuotaQuery. It has a row for each of Keys in their order, or else for the keys that have files, by id.
type QuotaPage struct {
	Rows []QuotaUsage
	// With More, there may be further keys from Next on.
	More bool
	Next QuotaKey
	// Counted is false while the volume has no quotas, and until its files have been counted. The figures are too low then.
	Counted bool
}

// Meter is one resource of one key.
type Meter struct {
	Key      QuotaKey
	Resource Resource
}

// CreditQuery is the argument of QuotaCredit. With Recall the member first gives up what no change is waiting for.
type CreditQuery struct {
	Meter
	From   MemberID
	Recall bool
}

// Outstanding is the result of QuotaCredit.
type Outstanding struct {
	Amount    uint64
	Unsettled bool // the member may have stripes that are in no ledger, and have no credit
}

// Unlimited is an amount that nothing exceeds.
const Unlimited = math.MaxUint64

// Credit is what one change may add to a meter. More than Held is ErrNoCredit, and more than Left is ErrQuota.
type Credit struct {
	Meter
	Held, Left uint64
}

// Growth is what a change adds to a meter.
type Growth struct {
	Meter
	Amount uint64
}

// MaxCredits is more meters than any change adds to.
const MaxCredits = 64

// Allowance is the part of a Command that holds it to quotas. A meter that it does not list may not grow.
type Allowance struct {
	Credits []Credit
	Stripes Owners // of the file, if the change is of stripes
	// Growth is not logged. The leader learns in it what the change added, or with ErrNoCredit would have.
	Growth []Growth
}

// MaxTreeFiles bounds SetTree.Files.
const MaxTreeFiles = 256

// SetTree moves files from one tree to another, either of which may be none. It passes over those that are
// gone or not in From, and is never refused for a quota. Times and change attributes stay as they are.
type SetTree struct {
	Member MemberID `json:"member"`
	Era    Era      `json:"era"` // in any other it is ErrInterrupted
	From   TreeID   `json:"from"`
	To     TreeID   `json:"to"`
	Files  []FileID `json:"files"`
	Parts  bool     `json:"parts"` // they are directories with other homes, and the member may have parts of them
}

// CountUsage counts the next few of the member's inodes or, with Stop, forgets all usage.
type CountUsage struct{ Stop bool }

// NoteExcess stores an Excess.
type NoteExcess struct {
	Meter
	Excess
}

func (*SetTree) kind() changeKind    { return kindSetTree }
func (*CountUsage) kind() changeKind { return kindCountUsage }
func (*NoteExcess) kind() changeKind { return kindNoteExcess }

func (op *SetTree) code(c *wire.Codec) {
	wire.Number(c, &op.Era)
	wire.Number(c, &op.From)
	wire.Number(c, &op.To)
	c.Flag(&op.Parts)
	for i := range wire.Sized(c, &op.Files, MaxTreeFiles) {
		op.Files[i].code(c)
	}
}

func (op *CountUsage) code(c *wire.Codec) { c.Flag(&op.Stop) }

func (op *NoteExcess) code(c *wire.Codec) {
	op.Meter.code(c)
	op.Excess.code(c)
}

func (k *QuotaKey) code(c *wire.Codec) {
	wire.Number(c, &k.Kind)
	wire.Number(c, &k.ID)
}

func (m *Meter) code(c *wire.Codec) {
	m.Key.code(c)
	if wire.Number(c, &m.Resource); m.Resource >= Resources {
		c.Fail()
	}
}

func (e *Excess) code(c *wire.Codec) {
	if wire.Number(c, &e.Serial); e.Serial != 0 {
		wire.Number(c, &e.Since)
		wire.Number(c, &e.Soft)
	}
}

// Code codes all but the key. Members store that.
func (u *QuotaUsage) Code(c *wire.Codec) {
	for r := range Resources {
		wire.Number(c, &u.Used[r])
		u.Excess[r].code(c)
	}
}

func (q *QuotaQuery) code(c *wire.Codec) {
	for i := range wire.Sized(c, &q.Keys, MaxQuotaRows) {
		q.Keys[i].code(c)
	}
	q.From.code(c)
	wire.Number(c, &q.Limit)
}

func (p *QuotaPage) code(c *wire.Codec) {
	for i := range wire.Sized(c, &p.Rows, MaxQuotaRows) {
		p.Rows[i].Key.code(c)
		p.Rows[i].Code(c)
	}
	c.Flag(&p.More)
	p.Next.code(c)
	c.Flag(&p.Counted)
}

func (q *CreditQuery) code(c *wire.Codec) {
	q.Meter.code(c)
	wire.Number(c, &q.From)
	c.Flag(&q.Recall)
}

func (o *Outstanding) code(c *wire.Codec) {
	wire.Number(c, &o.Amount)
	c.Flag(&o.Unsettled)
}

func codeAllowance(c *wire.Codec, to **Allowance) {
	present := *to != nil
	if c.Flag(&present); !present {
		return
	}
	if c.Reading() {
		*to = new(Allowance)
	}
	a := *to
	for i := range wire.Sized(c, &a.Credits, MaxCredits) {
		credit := &a.Credits[i]
		credit.code(c)
		for _, amount := range [...]*uint64{&credit.Held, &credit.Left} {
			next := *amount + 1 // so that Unlimited takes one byte
			wire.Number(c, &next)
			if c.Reading() {
				*amount = next - 1
			}
		}
	}
	wire.Number(c, &a.Stripes.UID)
	wire.Number(c, &a.Stripes.GID)
	wire.Number(c, &a.Stripes.Tree)
}

const setTree Method[SetTree, int] = "quota.set-tree"

func (r *remote) QuotaUsage(c *Call, query *QuotaQuery, res *QuotaPage) error {
	return r.ask(c, arguments{op: opQuotaUsage, quotas: query}, nil, nil, res)
}

func (r *remote) QuotaCredit(c *Call, query CreditQuery, res *Outstanding) error {
	return r.ask(c, arguments{op: opQuotaCredit, credit: query}, nil, nil, res)
}

func (r *remote) SetTree(ctx context.Context, op SetTree) (int, error) {
	return setTree.Ask(ctx, r.control, r.node, operationTimeout, op)
}
