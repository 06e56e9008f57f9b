package member

import (
	"errors"
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// proposal is the reusable memory of one change.
type proposal struct {
	encoded []byte
	reply   cf.Reply
	damage  error // why it was logged and not carried out
}

var proposals = sync.Pool{New: func() any { return new(proposal) }}

// Change logs and applies a command, of which it fills in Replies.
func (m *Member) Change(command cf.Command, res *cf.Outcome) error {
	if err := withinBounds(&command); err != nil {
		return err
	}
	p := proposals.Get().(*proposal)
	defer proposals.Put(p)
	// The prefetch also finds most damage while refusing is still cheap.
	var answered bool
	err := m.view(&cf.Call{}, func(r *wafl.Reader) (err error) {
		if answered, err = findReply(r, &command.Request, &p.reply); answered || err != nil {
			return err
		}
		return m.prefetch(r, command.Change)
	})
	if err == nil && !answered {
		p.damage = nil
		if err = m.propose(&command, p); err == nil {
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
	case *cf.Write:
		if data = len(op.Data); op.Offset > cf.MaxFileSize-uint64(data) {
			return cf.ErrTooBig
		}
	}
	switch {
	case name > cf.MaxName:
		return cf.ErrNameTooLong
	case data > cf.MaxIO || len(command.Caller.Groups) > cf.MaxGroups:
		return cf.ErrInvalid
	default:
		return nil
	}
}

func purposeOf(change cf.Change) wafl.Purpose {
	switch op := change.(type) {
	case nil, *cf.Remove:
		return wafl.Frees
	case *cf.SetAttr:
		if op.Attr.Has(cf.SetSize) {
			return wafl.Frees
		}
		return wafl.Tidies
	case *cf.Rename: // a client renames an open file in order to delete it
		return wafl.Tidies
	default:
		return wafl.Grows
	}
}

func (m *Member) propose(command *cf.Command, p *proposal) error {
	write, isWrite := command.Change.(*cf.Write)
	if !isWrite {
		write = &cf.Write{}
	}
	claim, err := m.agg.Admit(len(write.Data), purposeOf(command.Change))
	if err != nil {
		return err
	}
	defer claim.Release()
	command.Replies = min(max(m.agg.Capacity()/64, minReplyBudget), maxReplyBudget)
	if claim.FromReserve {
		command.Replies = minReplyBudget
	}
	p.encoded = command.Append(p.encoded[:0])
	if len(write.Data) == 0 {
		return m.group.Propose(p.encoded, nil, p)
	}
	data, err := m.agg.Stage(write.Offset, write.Data)
	if err != nil {
		return err
	}
	err = m.group.Propose(p.encoded, data, p)
	if errors.Is(err, consensus.ErrNotLogged) {
		m.agg.Unstage(data)
	}
	return err
}
