package vod

import (
	"context"
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// maxMoves bounds the copies that are on their way at once.
const maxMoves = 16

// drain takes each copy on a departing node one step further, and drops the
// nodes that have none left. One that still votes in the VLDB is needed to end that.
func (d *Daemon) drain(ctx context.Context, voters []cf.NodeID) error {
	m := d.config.DB.Map()
	var failures []error
	var resting []*vldb.Member
	moving := 0
	for _, v := range m.Volumes {
		cloned := m.BeingCloned(v.ID)
		for i := range v.Members {
			switch member := &v.Members[i]; {
			case v.State != vldb.Online || member.Move == nil && cloned:
			case member.Move == nil:
				resting = append(resting, member)
			default:
				moving++
				failures = append(failures, d.endMove(ctx, m, member))
			}
		}
	}
	for _, member := range resting {
		if moving >= maxMoves {
			break
		}
		if move := d.nextMove(d.config.DB.Map(), member); move != nil {
			moving++
			_, err := d.config.DB.Commit(&vldb.StartMove{Member: member.ID, Move: *move})
			failures = append(failures, err)
		}
	}
	for _, n := range m.Nodes {
		if n.Departs() && m.CopiesOn(n.ID) == 0 && !slices.Contains(voters, n.ID) {
			_, err := d.config.DB.Commit(&vldb.DropNode{Node: n.ID, By: d.config.Self, Now: d.config.Now()})
			if failures = append(failures, err); err == nil {
				d.config.Log.Info("removed a node", "node", m.NodeName(n.ID))
			}
		}
	}
	return errors.Join(failures...)
}

// nextMove picks a new place for a copy on a departing node. That of a replaced node waits for its heir.
func (d *Daemon) nextMove(m *vldb.Map, member *vldb.Member) *vldb.Move {
	for _, from := range member.Copies {
		n := m.Node(from)
		if n == nil || !n.Departs() {
			continue
		}
		loads := loadsOf(m, d.config.Up)
		if heir := m.NodeNamed(n.Name); heir != nil && !heir.Departs() && heir.Role.HasDBlade() && !slices.Contains(member.Copies, heir.ID) {
			loads = slices.DeleteFunc(loads, func(l *load) bool { return l.node != heir.ID })
		}
		weight := asCopy
		if from == member.Copies[0] {
			weight = asLeader
		}
		if to := lightest(loads, member.Copies, weight); to != nil && to.down == 0 {
			return &vldb.Move{From: from, To: to.node}
		}
	}
	return nil
}

// endMove records a move that the member's Raft group has made. It gives up one
// to a node that is gone for good, if the member can do without that node.
func (d *Daemon) endMove(ctx context.Context, m *vldb.Map, member *vldb.Member) error {
	status, err := d.Inspect(ctx, member)
	if err != nil {
		return err
	}
	end := &vldb.EndMove{Member: member.ID, Move: *member.Move}
	if !slices.Equal(slices.Sorted(slices.Values(status.Voters)), slices.Sorted(slices.Values(member.Wanted()))) {
		to := member.Move.To
		if end.Abandoned = m.Node(to).Departs() && !d.config.Up(to) && !slices.Contains(status.Current, to); !end.Abandoned {
			return nil
		}
	}
	if _, err = d.config.DB.Commit(end); err == nil && !end.Abandoned {
		d.config.Log.Info("moved a copy", "volume", m.Volume(member.ID.Volume()).Name, "member", uint32(member.ID),
			"from", m.NodeName(end.Move.From), "to", m.NodeName(end.Move.To))
	}
	return err
}
