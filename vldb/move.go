package vldb

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// StartMove asks the D-blades to move one copy of a member.
type StartMove struct {
	Member cf.MemberID `json:"member"`
	Move   Move        `json:"move"`
}

func (c *StartMove) apply(m *Map) error {
	member, err := m.editMember(c.Member)
	switch {
	case err != nil:
		return err
	case member.Move != nil:
		return Refuse(ErrConflict, "a copy of the member is on its way to %s", m.NodeName(member.Move.To))
	case m.BeingCloned(c.Member.Volume()):
		return Refuse(ErrConflict, "a clone is being made from the member's copies")
	case !slices.Contains(member.Copies, c.Move.From):
		return Refuse(ErrConflict, "%s has no copy of the member", m.NodeName(c.Move.From))
	case slices.Contains(member.Copies, c.Move.To) || !slices.Contains(m.DBlades(), c.Move.To):
		return Refuse(ErrConflict, "%s cannot take a copy of the member", m.NodeName(c.Move.To))
	}
	member.Move = &c.Move
	return nil
}

// EndMove records that the member's Raft group has made a move, or gives the move up.
type EndMove struct {
	Member    cf.MemberID `json:"member"`
	Move      Move        `json:"move"`
	Abandoned bool        `json:"abandoned"`
}

func (c *EndMove) apply(m *Map) error {
	member, err := m.editMember(c.Member)
	if err != nil {
		return err
	}
	if member.Move == nil || *member.Move != c.Move {
		return Refuse(ErrConflict, "no copy of the member is on its way from %s to %s", m.NodeName(c.Move.From), m.NodeName(c.Move.To))
	}
	if !c.Abandoned {
		member.Copies = member.Wanted()
	}
	member.Move = nil
	if j := m.DrainOf(c.Move.From); j != nil {
		j, _ = m.editJob(j.ID)
		j.Step = m.drainStep(c.Move.From)
	}
	return nil
}

// editMember replaces a member of an online volume with a shallow copy that the caller may change.
func (m *Map) editMember(id cf.MemberID) (*Member, error) {
	v, err := m.editOnline(id.Volume())
	if err != nil {
		return nil, err
	}
	v.Members = slices.Clone(v.Members)
	if member := m.Member(id); member != nil {
		return member, nil
	}
	return nil, Refuse(ErrNotFound, "volume %q has no member %d", v.Name, uint32(id))
}
