package vldb

import (
	"net/netip"
	"slices"
)

// Squash says whose identity an export replaces with the anonymous one.
type Squash string

// The choices.
const (
	SquashRoot Squash = "root"
	SquashAll  Squash = "all"
	SquashNone Squash = "none"
)

// Nobody is the default anonymous user and group.
const Nobody = 65534

// ExportRule says what some clients may do with a volume. A client's address alone chooses
// its rule: one that does not meet that rule's demands is refused, and gets no later rule.
type ExportRule struct {
	Clients  []netip.Prefix `json:"clients"`
	Hosts    []HostPattern  `json:"hosts,omitempty"` // more clients, by name
	ReadOnly bool           `json:"read_only"`
	Squash   Squash         `json:"squash"`
	AnonUID  uint32         `json:"anon_uid"`
	AnonGID  uint32         `json:"anon_gid"`

	Security      []Security `json:"security,omitempty"` // in order of preference; none allows all
	TLS           TLSDemand  `json:"tls,omitzero"`
	ReservedPorts bool       `json:"reserved_ports,omitzero"` // calls have to come from a port below 1024
	ServerGroups  bool       `json:"server_groups,omitzero"`  // the server's directory says which groups a user is in

	Label   string `json:"label,omitzero"`   // the clients' mandatory label, as package mac writes it; empty for none
	Trusted bool   `json:"trusted,omitzero"` // the clients may carry labels
}

// Allows reports whether the rule takes calls of a flavor.
func (r *ExportRule) Allows(s Security) bool {
	return len(r.Security) == 0 || slices.Contains(r.Security, s)
}

// Flavors returns those that the rule allows, the preferred one first. The caller must not change them.
func (r *ExportRule) Flavors() []Security {
	if len(r.Security) == 0 {
		return AllSecurity()
	}
	return r.Security
}

// Network returns the first of the rule's networks that holds a client, which must be unmapped and without a zone.
func (r *ExportRule) Network(client netip.Addr) (netip.Prefix, bool) {
	for _, prefix := range r.Clients {
		if prefix.Contains(client) {
			return prefix, true
		}
	}
	return netip.Prefix{}, false
}

// ExportFor returns the first rule that matches a client, if addresses alone decide that. It returns
// nil if none does, and also if a rule with host names comes first, since that one may be the client's.
func (v *Volume) ExportFor(client netip.Addr) *ExportRule {
	client = client.Unmap().WithZone("")
	for i := range v.Exports {
		rule := &v.Exports[i]
		if _, matches := rule.Network(client); matches {
			return rule
		}
		if len(rule.Hosts) > 0 {
			break
		}
	}
	return nil
}

// SameExports reports whether two lists hold the same rules in the same order.
func SameExports(a, b []ExportRule) bool {
	return slices.EqualFunc(a, b, func(a, b ExportRule) bool { return a.SameClients(&b) && a.SameTerms(&b) })
}

// SameClients reports whether two rules list the same clients.
func (r *ExportRule) SameClients(o *ExportRule) bool {
	return slices.Equal(r.Clients, o.Clients) && slices.Equal(r.Hosts, o.Hosts)
}

// SameTerms reports whether two rules treat a client alike.
func (r *ExportRule) SameTerms(o *ExportRule) bool {
	return r.ReadOnly == o.ReadOnly && r.Squash == o.Squash && r.AnonUID == o.AnonUID && r.AnonGID == o.AnonGID &&
		slices.Equal(r.Security, o.Security) && r.TLS == o.TLS && r.ReservedPorts == o.ReservedPorts &&
		r.ServerGroups == o.ServerGroups && r.Label == o.Label && r.Trusted == o.Trusted
}
