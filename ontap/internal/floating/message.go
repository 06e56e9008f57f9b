package floating

import (
	"net/netip"

	"github.com/sheafnas/sheaf/cf/sched"
)

// message is what nodes send each other, as JSON. One of its parts is set. Any may be lost.
type message struct {
	Renewal *renewal `json:"renewal,omitempty"`
	Grant   *grant   `json:"grant,omitempty"`
	// Nudge asks a node to renew now, because the leader has news for it.
	Nudge   bool     `json:"nudge,omitempty"`
	Report  *report  `json:"report,omitempty"`
	Receipt *receipt `json:"receipt,omitempty"`
}

// stamp is when a renewal was sent, and by which run of its node.
type stamp struct {
	Run  int64         `json:"run"`
	Sent sched.Instant `json:"sent"`
}

// renewal tells the leader that a node lives.
type renewal struct {
	stamp
	// Willing is false on a node that has no N-blade, or is stopping.
	Willing bool `json:"willing,omitempty"`
	// Unfit are the addresses that it would serve badly, and Unable those that it has failed to take.
	Unfit   []netip.Addr `json:"unfit,omitempty"`
	Unable  []netip.Addr `json:"unable,omitempty"`
	Serving []lease      `json:"serving,omitempty"`
}

// lease is one assignment of an address.
type lease struct {
	Prefix netip.Prefix `json:"prefix"`
	Moves  uint64       `json:"moves"`
}

// grant answers the renewal whose stamp it bears.
type grant struct {
	stamp
	Leases []lease `json:"leases,omitempty"`
	// Awaited are the addresses whose holder does not serve them yet, and Vacant those with none.
	Awaited []netip.Addr `json:"awaited,omitempty"`
	Vacant  []netip.Addr `json:"vacant,omitempty"`
}

// connection is a client's connection to the NFS port of a floating address.
type connection struct {
	Addr   netip.Addr     `json:"addr"`
	Client netip.AddrPort `json:"client"`
}

// receipt names the last connection of a report, in the order in which its sender saw them.
type receipt struct {
	Run     int64  `json:"run"`
	Through uint64 `json:"through"`
}

// report tells another node of connections. It is repeated until its receipt comes back.
type report struct {
	receipt
	Connections []connection `json:"connections"`
}
