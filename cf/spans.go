package cf

import (
	"context"
	"slices"

	"github.com/sheafnas/sheaf/cf/wire"
)

// Spans is what the members of a volume ask of each other for an operation that spans them.
// Package dblade/internal/spans explains the protocol.
type Spans interface {
	// Observe describes a file, or with Call.Part a part of a directory. With a name it also
	// looks that up. It checks no permission. The zero FileID is the MDV's count of moved directories.
	Observe(c *Call, file FileID, name []byte, res *Observation) error
	// Share logs a member's share of a span, and holds what that touches until a Release.
	Share(c *Call, span *Span, res *ShareDone) error
	Release(c *Call, op *ReleaseSpan) error
	// FindReply looks for the answer to Call.Request.
	FindReply(c *Call, res *FoundReply) error
	// Inquire asks a span's lead what has become of it.
	Inquire(ctx context.Context, id SpanID) (Verdict, error)
	// Coordinate asks a member to take a turn as the coordinator, and Step is what it then asks of all.
	Coordinate(ctx context.Context, member MemberID) error
	Step(ctx context.Context, step EpochStep) (Epoch, error)
}

// Epoch orders a volume's spans roughly in time. It has nothing to do with striping epochs.
type Epoch uint32

// SpanID names one attempt at an operation. It is never reused.
type SpanID struct {
	Lead   MemberID `json:"lead"`
	Epoch  Epoch    `json:"epoch"`
	Ticket Ticket   `json:"ticket"`
}

// MemberSet is some members of one volume. It may seem to have others too, once the volume has had more than 64.
type MemberSet uint64

// With returns the set and one more member.
func (s MemberSet) With(id MemberID) MemberSet { return s | 1<<(uint32(id)%64) }

// Has reports whether a member is in the set.
func (s MemberSet) Has(id MemberID) bool { return s.With(id) == s }

// Slot is what a name stands for or, without a Type, the key that it would get.
type Slot struct {
	Key  uint64
	File FileID
	Type FileType
}

// Fact is a file, or one part of a directory, as its member had it.
type Fact struct {
	Member MemberID
	Part   bool
	Attr   Attr
	Guard  Guard
	// The span fails if the type, mode, owner, guard, tree or Split has changed, or what these say.
	Empty     bool // it is a directory without names
	Unchanged bool
}

// Observation is the result of Observe.
type Observation struct {
	Fact
	Era    Era
	Parent FileID // of a directory
	Slot   Slot
}

// maxFacts is all parts of one directory, and the other files of a rename.
const maxFacts = MaxNodes + 3

// Span is a *Create of a directory, *Remove, *Rename, *Link, *SetAttr of a directory, *RestoreFile or *Handover,
// with all that its result depends on. Each member that has one of the facts carries out all
// of it, and keeps what it does to its own files.
type Span struct {
	ID     SpanID
	Era    Era
	Began  Time // with the first attempt. The older of two spans waits for the younger, never the reverse
	Change Change
	Facts  []Fact
	// Name and ToName are what the names in the change stand for.
	Name, ToName Slot
	// Taker gets the new directory or the names of a handover, and Share is its inode numbers.
	Taker MemberID
	Share Share
	// Moves, unless zero, is the MDV's count at which a moved directory's new ancestors were read.
	Moves  uint64
	Inside bool // it is one of them

	Others MemberSet // all that take part but the lead
	// Each member's leader fills in its own Fate. The lead also gets what the others have done.
	Fate Fate
	Done Outcome
	// Refusal, unless OK, is all that happens: the lead logs it so that a repeat gets this answer too.
	// Change is then the *Forestall of the request, since a repeat goes wherever its name is.
	Refusal Status
}

// Files returns the file that gets a name, unless it is new, and the one that loses a name for good. Either may be zero.
func (s *Span) Files() (named, victim FileID) {
	switch op := s.Change.(type) {
	case *Link:
		named = op.File
	case *Remove:
		victim = s.Name.File
	case *Rename:
		named, victim = s.Name.File, s.ToName.File
	case *RestoreFile:
		if named = op.Target; s.Name.File != named {
			victim = s.Name.File
		}
	}
	return named, victim
}

// ShareDone is the result of Share. The member's Epoch is there after a refusal too.
type ShareDone struct {
	Outcome Outcome
	Epoch   Epoch
}

// Verdict is what has become of a span.
type Verdict uint8

// The verdicts. The last two are final.
const (
	UnderWay Verdict = iota
	Committed
	Abandoned
)

// ReleaseSpan ends a member's holds for a span, and unless that has committed undoes its share.
type ReleaseSpan struct {
	ID        SpanID
	Committed bool
}

// FoundReply is the result of FindReply.
type FoundReply struct {
	Found bool
	Reply Reply
	// Without one, the member has no reply from the request's place in its cache up to but not including End.
	End uint64
}

// EpochAction is what an EpochStep does. The numbers are stored in logs.
type EpochAction uint8

// The actions.
const (
	// Advance adopts Epoch if it is higher. No span more than one epoch older can commit afterwards.
	Advance EpochAction = iota + 1
	// Poll returns the lowest epoch of a hold whose lead is not Silent, or Epoch. It is not logged.
	Poll
	// Purge refuses shares from before Epoch, and drops their records, but for those that a Silent member may ask about.
	Purge
)

// EpochStep is one step of a coordinator's turn at one member.
type EpochStep struct {
	Member MemberID    `json:"member"`
	Action EpochAction `json:"action"`
	Epoch  Epoch       `json:"epoch"`
	Silent MemberSet   `json:"silent"`
}

func (*Span) kind() changeKind        { return kindSpan }
func (*ReleaseSpan) kind() changeKind { return kindRelease }
func (*EpochStep) kind() changeKind   { return kindEpochStep }

// Code is exported for the records of members.
func (id *SpanID) Code(c *wire.Codec) {
	wire.Number(c, &id.Lead)
	wire.Number(c, &id.Epoch)
	wire.Number(c, &id.Ticket.Term)
	wire.Number(c, &id.Ticket.Count)
}

func (s *Slot) code(c *wire.Codec) {
	wire.Number(c, &s.Key)
	s.File.code(c)
	wire.Number(c, &s.Type)
}

// code leaves out a guard that an earlier fact has, as all the parts of a directory do.
func (f *Fact) code(c *wire.Codec, earlier []Fact) {
	wire.Number(c, &f.Member)
	c.Flag(&f.Part)
	f.Attr.code(c)
	same := uint32(1 + slices.IndexFunc(earlier, func(e Fact) bool { return e.Guard == f.Guard }))
	switch wire.Number(c, &same); {
	case same == 0:
		f.Guard.code(c)
	case same > uint32(len(earlier)):
		c.Fail()
	case c.Reading():
		f.Guard = earlier[same-1].Guard
	}
	c.Flag(&f.Empty)
	c.Flag(&f.Unchanged)
}

func (o *Observation) code(c *wire.Codec) {
	o.Fact.code(c, nil)
	wire.Number(c, &o.Era)
	o.Parent.code(c)
	o.Slot.code(c)
}

func (s *Span) code(c *wire.Codec) {
	if wire.Number(c, &s.Refusal); s.Refusal != OK {
		codeChangeIf(c, &s.Change, func(kind changeKind) bool { return kind == kindForestall })
		return
	}
	s.ID.Code(c)
	wire.Number(c, &s.Era)
	wire.Number(c, &s.Began)
	codeChangeIf(c, &s.Change, func(kind changeKind) bool { return kind != kindSpan && kind != kindNone })
	for i := range wire.Sized(c, &s.Facts, maxFacts) {
		s.Facts[i].code(c, s.Facts[:i])
	}
	s.Name.code(c)
	s.ToName.code(c)
	wire.Number(c, &s.Taker)
	for _, n := range [...]*uint64{&s.Share.Turn, &s.Share.Turns, &s.Moves} {
		wire.Number(c, n)
	}
	c.Flag(&s.Inside)
	wire.Number(c, &s.Others)
	s.Fate.code(c)
	s.Done.code(c)
}

func (s *ShareDone) code(c *wire.Codec) {
	s.Outcome.code(c)
	wire.Number(c, &s.Epoch)
}

func (op *ReleaseSpan) code(c *wire.Codec) {
	op.ID.Code(c)
	c.Flag(&op.Committed)
}

func (f *FoundReply) code(c *wire.Codec) {
	c.Flag(&f.Found)
	f.Reply.code(c)
	wire.Number(c, &f.End)
}

func (op *EpochStep) code(c *wire.Codec) {
	wire.Number(c, &op.Action)
	wire.Number(c, &op.Epoch)
	wire.Number(c, &op.Silent)
}

const (
	inquire    Method[SpanID, Verdict]    = "spans.inquire"
	coordinate Method[MemberID, struct{}] = "spans.coordinate"
	stepEpoch  Method[EpochStep, Epoch]   = "spans.step"
)

func (r *remote) Observe(c *Call, file FileID, name []byte, res *Observation) error {
	return r.ask(c, arguments{op: opObserve, file: file, name: name}, nil, nil, res)
}

func (r *remote) Share(c *Call, span *Span, res *ShareDone) error {
	*res = ShareDone{}
	return r.ask(c, arguments{op: opShare, change: span}, nil, nil, res)
}

func (r *remote) Release(c *Call, op *ReleaseSpan) error {
	return r.ask(c, arguments{op: opRelease, change: op}, nil, nil, nothing{})
}

func (r *remote) FindReply(c *Call, res *FoundReply) error {
	return r.ask(c, arguments{op: opFindReply}, nil, nil, res)
}

func (r *remote) Inquire(ctx context.Context, id SpanID) (Verdict, error) {
	return inquire.Ask(ctx, r.control, r.node, inspectTimeout, id)
}

func (r *remote) Coordinate(ctx context.Context, member MemberID) error {
	_, err := coordinate.Ask(ctx, r.control, r.node, inspectTimeout, member)
	return err
}

func (r *remote) Step(ctx context.Context, step EpochStep) (Epoch, error) {
	return stepEpoch.Ask(ctx, r.control, r.node, operationTimeout, step)
}

func (s *serving) runSpan(b Spans) (result, error) {
	c := &s.call
	span, isSpan := s.change.(*Span)
	release, isRelease := s.change.(*ReleaseSpan)
	switch {
	case s.op == opObserve:
		res := new(Observation)
		return res, b.Observe(c, s.file, s.name, res)
	case s.op == opShare && isSpan:
		res := new(ShareDone)
		return res, b.Share(c, span, res)
	case s.op == opRelease && isRelease:
		return nothing{}, b.Release(c, release)
	case s.op == opFindReply:
		res := new(FoundReply)
		return res, b.FindReply(c, res)
	default:
		return nothing{}, ErrInvalid
	}
}
