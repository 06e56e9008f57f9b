package floating

import (
	"net/netip"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// Status is what a node knows of a floating address.
type Status struct {
	Prefix netip.Prefix
	Holder cf.NodeID // zero for none
	// Served says that the VLDB's leader has just heard from the holder that it serves the address.
	Served bool
	// Problem is why it is not served, or else why this node would serve it badly. It may be empty.
	Problem string
}

// view is what the machine knows, for other goroutines. It never changes.
type view struct {
	grant      *grant
	held       []netip.Addr
	faults     map[netip.Addr]error
	remembered int
}

func (m *machine) view(now sched.Instant) *view {
	v := &view{grant: m.grant, remembered: len(m.book.entries)}
	if m.holder == nil {
		return v
	}
	for _, t := range m.holder.held {
		v.held = append(v.held, t.addr())
	}
	v.faults = make(map[netip.Addr]error)
	for _, address := range m.cluster.Map().Addresses {
		if err := m.holder.fault(now, address.Prefix.Addr()); err != nil {
			v.faults[address.Prefix.Addr()] = err
		}
	}
	return v
}

func (v *view) status(now sched.Instant, address *vldb.Address) Status {
	s, addr := Status{Prefix: address.Prefix, Holder: address.Holder}, address.Prefix.Addr()
	switch {
	case now-v.grant.Sent > silence:
		s.Problem = "no leader of the volume database answers"
	case address.Holder == 0 || slices.Contains(v.grant.Vacant, addr):
		s.Problem = "no node holds it"
	case slices.Contains(v.grant.Awaited, addr):
		s.Problem = "its holder does not serve it yet"
	default:
		s.Served = true
	}
	if err := v.faults[addr]; err != nil && s.Served {
		s.Problem = "on this node: " + err.Error()
	} else if err != nil {
		s.Problem += "; on this node: " + err.Error()
	}
	return s
}
