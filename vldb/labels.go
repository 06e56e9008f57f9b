package vldb

import (
	"cmp"
	"net/netip"
	"slices"
	"sort"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/mac"
)

// MaxHosts bounds the networks in the host table.
const MaxHosts = 1024

const labelsSetting Setting = "labels"

// SetLabels switches a volume's mandatory labels on or off. Its files keep theirs.
type SetLabels struct {
	Author
	Volume cf.VolumeID `json:"volume"`
	On     bool        `json:"on"`
}

func (c *SetLabels) apply(m *Map) error {
	v, err := m.editOnline(c.Volume)
	if err != nil {
		return err
	}
	v.Labels = c.On
	return c.set(v, labelsSetting)
}

// Host is a row of the host table, which labels the clients whose export rule does not.
type Host struct {
	Network netip.Prefix `json:"network"`
	Label   mac.Label    `json:"label"`
	Trusted bool         `json:"trusted"`
}

// CompareHosts is the order of Map.Hosts.
func CompareHosts(a, b netip.Prefix) int {
	return cmp.Or(cmp.Compare(b.Bits(), a.Bits()), a.Addr().Compare(b.Addr()))
}

func (m *Map) hostIndex(network netip.Prefix) (int, bool) {
	return slices.BinarySearchFunc(m.Hosts, network, func(h *Host, p netip.Prefix) int { return CompareHosts(h.Network, p) })
}

// HostFor returns the row with the narrowest network that holds a client, or nil.
func (m *Map) HostFor(client netip.Addr) *Host {
	client = client.Unmap()
	for rest := m.Hosts; len(rest) > 0; {
		bits := rest[0].Network.Bits()
		if network, err := client.Prefix(bits); err == nil {
			if i, found := m.hostIndex(network); found {
				return m.Hosts[i]
			}
		}
		rest = rest[sort.Search(len(rest), func(i int) bool { return rest[i].Network.Bits() < bits }):]
	}
	return nil
}

// EditHosts takes rows out of the host table, and then adds or replaces others.
type EditHosts struct {
	Author
	Remove []netip.Prefix `json:"remove"`
	Put    []Host         `json:"put"`
}

func (c *EditHosts) apply(m *Map) error {
	if c.FromFile && m.Cluster.HostsCommanded {
		return ErrCommanded
	}
	m.Hosts, m.Cluster.HostsCommanded = slices.Clone(m.Hosts), !c.FromFile
	for _, network := range c.Remove {
		i, found := m.hostIndex(network)
		if !found {
			return Refuse(ErrNotFound, "the host table has no row for exactly %s: `sheaf label host list` shows its rows", network)
		}
		m.Hosts = slices.Delete(m.Hosts, i, i+1)
	}
	for _, h := range c.Put {
		switch i, found := m.hostIndex(h.Network); {
		case !h.Network.IsValid() || h.Network != h.Network.Masked() || h.Network.Addr().Is4In6():
			return Refuse(ErrInvalid, "%s is not a network in its plain form", h.Network)
		case !h.Label.Valid():
			return Refuse(ErrInvalid, "%s needs a label, such as s2:c1/i3", h.Network)
		case found:
			m.Hosts[i] = &h
		case len(m.Hosts) == MaxHosts:
			return Refuse(ErrConflict, "the host table holds at most %d rows: write networks in place of addresses", MaxHosts)
		default:
			m.Hosts = slices.Insert(m.Hosts, i, &h)
		}
	}
	return nil
}
