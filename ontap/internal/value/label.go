package value

import (
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/vldb"
)

// Host is a row of the host table, as people write it.
type Host struct {
	Clients Clients   `json:"clients"`
	Label   mac.Label `json:"label"`
	Trusted bool      `json:"trusted"`
}

// Rows returns one for each network.
func (h *Host) Rows() (rows []vldb.Host) {
	for _, network := range h.Clients {
		rows = append(rows, vldb.Host{Network: network, Label: h.Label, Trusted: h.Trusted})
	}
	return rows
}

// HostOf is the reverse of Rows.
func HostOf(row vldb.Host) Host { return Host{Clients{row.Network}, row.Label, row.Trusted} }

func (h Host) String() string {
	text := h.Clients.String() + ": " + h.Label.String()
	if h.Trusted {
		text += ", trusted"
	}
	return text
}
