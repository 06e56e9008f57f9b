package vldb

import (
	"net/netip"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// MaxAddresses bounds the floating addresses of a cluster.
const MaxAddresses = 256

// Address is a floating address: one that clients mount, and that moves between nodes.
type Address struct {
	Prefix netip.Prefix `json:"prefix"` // the address, with the length of its network
	Holder cf.NodeID    `json:"holder"` // zero for none
	// Moves counts its assignments, so that a holder can tell that it was away in between.
	Moves uint64 `json:"moves"`
}

// SetAddresses replaces the floating addresses, and keeps the holders of those that stay.
type SetAddresses struct {
	Author
	Prefixes []netip.Prefix `json:"prefixes"`
}

func (c *SetAddresses) apply(m *Map) error {
	if len(c.Prefixes) > MaxAddresses {
		return Refuse(ErrInvalid, "a cluster has at most %d floating addresses, not %d", MaxAddresses, len(c.Prefixes))
	}
	if c.FromFile && m.Cluster.FloatingCommanded {
		return ErrCommanded
	}
	m.Cluster.FloatingCommanded = !c.FromFile
	var list []*Address
	for _, p := range c.Prefixes {
		if !p.IsValid() || p.Addr().Is4In6() || p.Addr().IsUnspecified() || p.Addr().IsMulticast() {
			return Refuse(ErrInvalid, "%s cannot be a floating address", p)
		}
		if addressIndex(list, p.Addr()) >= 0 {
			return Refuse(ErrInvalid, "the floating address %s is given twice", p.Addr())
		}
		a := &Address{Prefix: p}
		if i := addressIndex(m.Addresses, p.Addr()); i >= 0 {
			a.Holder, a.Moves = m.Addresses[i].Holder, m.Addresses[i].Moves
		}
		list = append(list, a)
	}
	slices.SortFunc(list, func(a, b *Address) int { return a.Prefix.Addr().Compare(b.Prefix.Addr()) })
	m.Addresses = list
	return nil
}

// AssignAddress gives a floating address to a node, or to none, if From still holds it.
type AssignAddress struct {
	Addr netip.Addr `json:"addr"`
	From cf.NodeID  `json:"from"`
	To   cf.NodeID  `json:"to"`
}

func (c *AssignAddress) apply(m *Map) error {
	i := addressIndex(m.Addresses, c.Addr)
	switch {
	case i < 0:
		return Refuse(ErrNotFound, "%s is not a floating address", c.Addr)
	case c.To != 0 && m.Node(c.To) == nil:
		return Refuse(ErrNotFound, "the cluster has no node %d", c.To)
	case m.Addresses[i].Holder != c.From:
		return Refuse(ErrConflict, "the holder of %s changed meanwhile", c.Addr)
	}
	m.Addresses = slices.Clone(m.Addresses)
	m.Addresses[i] = new(*m.Addresses[i])
	m.Addresses[i].Holder = c.To
	m.Addresses[i].Moves++
	return nil
}

func addressIndex(list []*Address, addr netip.Addr) int {
	return slices.IndexFunc(list, func(a *Address) bool { return a.Prefix.Addr() == addr })
}
