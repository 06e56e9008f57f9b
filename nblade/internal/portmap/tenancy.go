package portmap

import (
	"net/netip"
	"slices"
)

// Tenancy is the registration of one program that others on the machine may want too.
type Tenancy struct {
	loopback netip.AddrPort
	ours     []Mapping
}

// Tenancy prepares the mappings of one program, whose ports we hold.
func (n *Neighbor) Tenancy(ours []Mapping) *Tenancy {
	return &Tenancy{loopback: n.loopback, ours: ours}
}

// Program returns the program's number.
func (t *Tenancy) Program() uint32 { return t.ours[0].Program }

// Renew registers the program, unless that is done or a living rival has it.
func (t *Tenancy) Renew() error {
	n := Neighbor{loopback: t.loopback}
	var listed []Mapping
	if err := talk("tcp", n.loopback.String(), func(s *session) (err error) {
		listed, err = s.dump()
		return err
	}); err != nil {
		return err
	}
	current := 0
	for _, m := range listed {
		switch {
		case m.Program != t.Program() || !m.NetID.isIP():
		case slices.ContainsFunc(t.ours, m.sameBinding):
			n.stale, current = append(n.stale, m), current+1
		case isAbandoned(m):
			n.stale = append(n.stale, m)
		default:
			n.rival = &m
		}
	}
	if n.rival == nil && current == len(t.ours) {
		return nil
	}
	return n.Register(t.ours)
}

// End removes those of the mappings that are still ours.
func (t *Tenancy) End() error {
	return (&Neighbor{loopback: t.loopback, ours: t.ours}).Unregister()
}

// sameBinding leaves out the owner, which rpcbind decides.
func (m Mapping) sameBinding(other Mapping) bool {
	other.Owner = m.Owner
	return m == other
}
