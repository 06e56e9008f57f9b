package route

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Leader returns the node that Try would ask first. It sends nothing, so it is only a guess.
func (r *Router) Leader(member *vldb.Member) cf.NodeID {
	known := cf.NodeID(r.hint(member.ID).Load())
	if slices.Contains(member.Copies, known) || member.Move != nil && member.Move.To == known {
		return known
	}
	return member.Copies[0]
}

// At runs op on one node, whether or not that leads.
func (r *Router) At(node cf.NodeID, op func(cf.Blade) error) error {
	blade, err := r.fabric.Blade(node)
	if err != nil {
		return err
	}
	return op(blade)
}
