package member

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// proposal is the reusable memory of one change.
type proposal struct {
	encoded []byte
	reply   cf.Reply
	growth  []cf.Growth
	damage  error // why it was logged and not carried out
}

var proposals = sync.Pool{New: func() any { return new(proposal) }}

// Change logs and applies a command, of which it fills in Replies.
func (m *Member) Change(command cf.Command, res *cf.Outcome) error {
	return m.ChangeIn(0, command, res)
}

// ChangeIn is Change for a command that is right only in one term.
func (m *Member) ChangeIn(term uint64, command cf.Command, res *cf.Outcome) error {
	if err := withinBounds(&command); err != nil {
		return err
	}
	return m.settled(command.Via, res, func() error { return m.changePastHolds(term, &command, res) })
}

func (m *Member) changePastHolds(term uint64, command *cf.Command, res *cf.Outcome) error {
	return m.pastHolds(false, func() error {
		err := m.tryChange(term, command, res)
		if op, spans := command.Change.(*cf.Span); spans && errors.Is(err, cf.ErrHeld) { // the hold may be newer than the prefetch
			return cmp.Or(m.viewNow(&cf.Call{}, func(r *wafl.Reader) error { return m.checkWaits(r, op) }), err)
		}
		return err
	})
}

func (m *Member) tryChange(term uint64, command *cf.Command, res *cf.Outcome) error {
	p := proposals.Get().(*proposal)
	defer proposals.Put(p)
	// The prefetch also finds most damage while refusing is still cheap.
	var answered bool
	p.growth = p.growth[:0]
	err := m.viewForChange(func(r *wafl.Reader) (err error) {
		if answered, err = findReply(r, &command.Request, &p.reply); answered || err != nil {
			return err
		}
		return m.prefetch(r, command)
	})
	if err == nil && !answered {
		p.damage = nil
		if err = m.propose(term, command, p); err == nil {
			err = p.damage
		}
	}
	if errors.Is(err, wafl.ErrNoSpace) && m.Err() == nil {
		// This may repeat a request that was under way, and took the last of the space.
		err = m.view(&cf.Call{}, func(r *wafl.Reader) (err error) {
			p.reply = cf.Reply{Status: cf.ErrNoSpace}
			_, err = findReply(r, &command.Request, &p.reply)
			return err
		})
	}
	if err != nil {
		return translate(err)
	}
	if command.Allowance != nil {
		command.Allowance.Growth = slices.Clone(p.growth)
	}
	*res = p.reply.Outcome
	return p.reply.Status.Err()
}

// withinBounds keeps the size of a log record bounded.
func withinBounds(command *cf.Command) error {
	var name, data int
	switch op := command.Change.(type) {
	case *cf.Create:
		if name = len(op.Name); len(op.Target) > cf.MaxSymlink {
			return cf.ErrNameTooLong
		}
	case *cf.Remove:
		name = len(op.Name)
	case *cf.Rename:
		name = max(len(op.Name), len(op.ToName))
	case *cf.Link:
		name = len(op.Name)
	case *cf.Forestall:
		name = len(op.Name)
	case *cf.SetXattr:
		if err := checkXattr(op); err != nil {
			return err
		}
	case *cf.RemoveXattr:
		if err := checkXattrName(op.Name); err != nil {
			return err
		}
	}
	if write := writeOf(command.Change); write != nil {
		if data = len(write.Data); write.Offset > cf.MaxFileSize-uint64(data) {
			return cf.ErrTooBig
		}
	}
	switch {
	case name > cf.MaxName:
		return cf.ErrNameTooLong
	case data > cf.MaxIO || len(command.Caller.Groups) > cf.MaxGroups || len(command.Caller.Label) > mac.MaxBytes || !fitsGuard(command.Change):
		return cf.ErrInvalid
	default:
		return nil
	}
}

func fitsGuard(change cf.Change) bool {
	var attr *cf.NewAttr
	switch op := change.(type) {
	case *cf.Span:
		return fitsGuard(op.Change)
	case *cf.Create:
		attr = &op.Attr
	case *cf.SetAttr:
		attr = &op.Attr
	default:
		return true
	}
	return len(attr.ACL) <= acl.MaxBytes && len(attr.Label) <= mac.MaxBytes
}

func writeOf(change cf.Change) *cf.Write {
	switch op := change.(type) {
	case *cf.Write:
		return op
	case *cf.WriteStripe:
		return &op.Write
	default:
		return nil
	}
}

// Commands implements raftlog.Commands.
type Commands struct{}

// Releases implements raftlog.Commands.
func (Commands) Releases(encoded []byte) bool {
	var command cf.Command
	return command.Decode(encoded) == nil && purposeOf(command.Change) == wafl.Releases
}

// OffsetOf implements raftlog.Commands.
func (Commands) OffsetOf(encoded []byte) (uint64, error) {
	var command cf.Command
	if err := command.Decode(encoded); err != nil {
		return 0, err
	}
	if write := writeOf(command.Change); write != nil {
		return write.Offset, nil
	}
	return 0, fmt.Errorf("a change of type %T has no data", command.Change)
}

// Grows reports whether a change is refused when there is no space.
func Grows(change cf.Change) bool { return purposeOf(change) == wafl.Grows }

// MayExceed reports whether a change can be refused for the volume's size. A new name or guard may take blocks.
func MayExceed(change cf.Change) bool {
	switch op := change.(type) {
	case *cf.Span:
		return MayExceed(op.Change)
	case *cf.SetAttr:
		return op.Attr.Has(setsGuard)
	case *cf.Rename:
		return true
	default:
		return Grows(change)
	}
}

func purposeOf(change cf.Change) wafl.Purpose {
	switch op := change.(type) {
	case nil, *cf.Remove, *cf.RemoveXattr, *cf.CutStripes, *cf.DropStripes, *cf.Report, *cf.Reported, *cf.Obeyed, *cf.DropClaims, *cf.FreeOrphan:
		return wafl.Frees
	case *cf.Stake: // a database is locked in order to be read, or to be made smaller
		if op.Action != cf.Take {
			return wafl.Frees
		}
		return wafl.Tidies
	case *cf.CountUsage:
		if op.Stop {
			return wafl.Frees
		}
		return wafl.Grows
	case *cf.Forestall, *cf.NoteExcess:
		return wafl.Tidies
	case *cf.Unstage:
		return wafl.Frees
	case *cf.ReleaseSpan, *cf.EpochStep: // a hold must end, and these rewrite what no snapshot shares
		return wafl.Releases
	case *cf.Span:
		if op.Refusal != cf.OK { // which may be for lack of space
			return wafl.Frees
		}
		return purposeOf(op.Change)
	case *cf.Fill:
		return purposeOfFill(op)
	case *cf.FillStripes:
		return purposeOfFill(&op.Fill)
	case *cf.DropImages, *cf.RestoreImage:
		return wafl.Releases
	case *cf.SetAttr:
		if op.Attr.Has(cf.SetSize) && !op.Attr.Has(setsGuard) {
			return wafl.Frees
		}
		return wafl.Tidies
	case *cf.RestoreFile:
		if op.Refusal != cf.OK { // the refusal frees the snapshot for deletion
			return wafl.Releases
		}
		return wafl.Tidies // it shares its blocks
	case *cf.Rename: // a client renames an open file in order to delete it
		return wafl.Tidies
	default:
		return wafl.Grows
	}
}

// roomMargin is the free space under which an aggregate counts as full.
const roomMargin = 2 * cf.MaxIO

// IsFull reports whether a member's usage shows that the aggregate of some copy is full.
func IsFull(u cf.Usage) bool { return u.Free < min(roomMargin, u.Size-min(u.Size, u.Used)) }

// CheckRoom fails with cf.ErrNoSpace while the aggregate of any copy is full. An image
// would fit in far less, but one that has begun to refuse writes needs its deletes to free space.
func (m *Member) CheckRoom() error {
	claim, err := m.agg.Admit(roomMargin, wafl.Grows)
	if err == nil {
		claim.Release()
	}
	if errors.Is(err, wafl.ErrNoSpace) || m.group.Room() < roomMargin {
		return cf.ErrNoSpace
	}
	return translate(err)
}

func (m *Member) propose(term uint64, command *cf.Command, p *proposal) error {
	write, purpose := writeOf(command.Change), purposeOf(command.Change)
	if write == nil {
		write = &cf.Write{}
	}
	bytes := len(write.Data)
	switch op := command.Change.(type) {
	case *cf.SetXattr:
		bytes = len(op.Value)
	case *cf.CountUsage, *cf.SetTree: // each may touch hundreds of blocks
		if purpose == wafl.Grows {
			bytes = cf.MaxIO
		}
	case *cf.Span:
		if _, splits := op.Change.(*cf.Handover); splits {
			bytes = 2 * cf.MaxHandoverBytes
		}
	}
	othersFull := !m.group.TakeRoom(bytes + wafl.InodeBytes)
	if othersFull && purpose == wafl.Grows {
		return wafl.ErrNoSpace
	}
	// A delete frees nothing that a snapshot holds. One that the others have no room for
	// would stand in the log before the change that drops the snapshot, for ever.
	if purpose == wafl.Tidies || purpose == wafl.Frees {
		if err := m.group.TakeDelete(); errors.Is(err, cf.ErrNoSpace) {
			return wafl.ErrNoSpace
		} else if err != nil {
			return err
		}
	}
	claim, err := m.agg.Admit(bytes, purpose)
	if err != nil {
		return err
	}
	defer claim.Release()
	command.Replies = min(max(m.agg.Capacity()/64, minReplyBudget), maxReplyBudget)
	if claim.FromReserve || othersFull {
		command.Replies = minReplyBudget
	}
	p.encoded = command.Append(p.encoded[:0])
	entry := consensus.Proposal{Command: p.encoded, Result: p, Term: term}
	if len(write.Data) == 0 {
		return m.group.Propose(entry)
	}
	if entry.Data = write.Buffer.Retain(); entry.Data == nil {
		entry.Data = bulk.Copy(write.Data)
	}
	// Staging here keeps the checksums out of the driver's round.
	staged, err := m.agg.Stage(write.Offset, entry.Data.Data)
	if err != nil {
		entry.Data.Release()
		return err
	}
	entry.Stored = staged
	if err = m.group.Propose(entry); errors.Is(err, consensus.ErrNotLogged) {
		m.agg.Unstage(staged)
	}
	return err
}
