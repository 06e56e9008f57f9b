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

// ExportRule says what some clients may do with a volume.
type ExportRule struct {
	Clients  []netip.Prefix `json:"clients"`
	ReadOnly bool           `json:"read_only"`
	Squash   Squash         `json:"squash"`
	AnonUID  uint32         `json:"anon_uid"`
	AnonGID  uint32         `json:"anon_gid"`
}

// ExportFor returns the first rule that matches a client. With none, it returns
// nil and the client has no access.
func (v *Volume) ExportFor(client netip.Addr) *ExportRule {
	client = client.Unmap().WithZone("")
	for i := range v.Exports {
		for _, prefix := range v.Exports[i].Clients {
			if prefix.Contains(client) {
				return &v.Exports[i]
			}
		}
	}
	return nil
}

// SameExports reports whether two lists hold the same rules in the same order.
func SameExports(a, b []ExportRule) bool {
	return slices.EqualFunc(a, b, func(a, b ExportRule) bool {
		return slices.Equal(a.Clients, b.Clients) && a.ReadOnly == b.ReadOnly &&
			a.Squash == b.Squash && a.AnonUID == b.AnonUID && a.AnonGID == b.AnonGID
	})
}
