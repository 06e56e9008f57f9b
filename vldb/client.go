package vldb

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// Bounds of the client records. Hosts of NLM and clients of NFSv4 are counted apart.
const (
	MaxClients        = 16384
	MaxAddressClients = 4096 // from one address
	MaxAddressHosts   = 64
)

// Protocol is how a client holds its state. The numbers are stored.
type Protocol uint8

// The protocols.
const (
	NLM      Protocol = iota + 1 // it has no lease and no N-blade: its claims last until it reboots
	NFS40                        // NFSv4.0
	Sessions                     // NFSv4.1 and later
)

// ClientKey is what stays the same when a client reboots.
type ClientKey struct {
	Protocol Protocol `json:"protocol"`
	// Server is the address that it mounted. Each is a server of its own, because they move apart.
	Server netip.Addr `json:"server"`
	Name   []byte     `json:"name"` // at most cf.MaxOwner bytes
	// Protection keeps the state that was made over TLS from connections that have less.
	Protection Protection `json:"protection,omitempty"`
}

// Protection is what the connections of an NFSv4 client have.
type Protection string

// The protections.
const (
	InTheClear    Protection = ""
	OverTLS       Protection = "tls"
	OverMutualTLS Protection = "mtls"
)

// Equal reports whether two keys name one client.
func (k *ClientKey) Equal(other *ClientKey) bool {
	return k.Protocol == other.Protocol && k.Server == other.Server && k.Protection == other.Protection && bytes.Equal(k.Name, other.Name)
}

// ClientProfile is what a client says of itself, and where it said so.
type ClientProfile struct {
	ClientKey
	Verifier  uint64        `json:"verifier"`  // changes when it reboots
	Principal string        `json:"principal"` // that may use the name
	Minor     uint8         `json:"minor"`     // version of NFSv4
	Address   netip.Addr    `json:"address"`
	Node      cf.NodeID     `json:"node"`
	Lease     time.Duration `json:"lease"`
	Attached  cf.Time       `json:"attached"`
}

// Client is the record of one who may hold claims. They are void in every member once it is gone.
type Client struct {
	ID cf.ClientID `json:"id"`
	ClientProfile
	Turn cf.Turn `json:"turn"`
	// Settled is the last turn in which it finished reclaiming. The claims of earlier ones are void.
	Settled cf.Turn `json:"settled"`
	// Lapsed says that no N-blade has served it for a lease. Nobody waits for it any
	// more, and it keeps its claims until one is in somebody's way.
	Lapsed bool `json:"lapsed"`
}

// Holder returns the client in its present turn.
func (c *Client) Holder() cf.Holder { return cf.Holder{Client: c.ID, Turn: c.Turn} }

// Reclaiming reports whether the client has yet to say what it had at its last N-blade.
func (c *Client) Reclaiming() bool { return c.Settled < c.Turn }

// Leased reports whether the client may have opens that have to be respected.
func (c *Client) Leased() bool { return c.Protocol != NLM && !c.Lapsed }

func (m *Map) clientIndex(id cf.ClientID) (int, bool) {
	return slices.BinarySearchFunc(m.Clients, id, func(c *Client, id cf.ClientID) int { return cmp.Compare(c.ID, id) })
}

// Client returns the client with the given id, or nil.
func (m *Map) Client(id cf.ClientID) *Client {
	if i, found := m.clientIndex(id); found {
		return m.Clients[i]
	}
	return nil
}

// ClientWith returns the client with the given key, or nil. It looks at every record.
func (m *Map) ClientWith(key *ClientKey) *Client {
	if i := slices.IndexFunc(m.Clients, func(c *Client) bool { return c.Equal(key) }); i >= 0 {
		return m.Clients[i]
	}
	return nil
}

// Voids reports whether a holder's claims no longer count. A map that is behind never says so wrongly.
func (m *Map) Voids(h cf.Holder) bool {
	if c := m.Client(h.Client); c != nil {
		return h.Turn < c.Settled
	}
	return h.Client <= m.Cluster.LastClient
}

// AttachClient records that a client has come to a node. With a known key and verifier it
// starts a new turn. With a new verifier it has rebooted, and replaces its old record.
type AttachClient struct {
	ClientProfile
}

func (c *AttachClient) apply(m *Map) error {
	if c.Protocol < NLM || c.Protocol > Sessions || len(c.Name) > cf.MaxOwner || len(c.Principal) > cf.MaxOwner {
		return Refuse(ErrInvalid, "a client needs a known protocol, and names of at most %d bytes", cf.MaxOwner)
	}
	old := m.ClientWith(&c.ClientKey)
	if old != nil && old.Verifier == c.Verifier {
		m.editClients([]cf.Holder{old.Holder()}, func(next *Client) {
			if next.ClientProfile, next.Lapsed = c.ClientProfile, false; c.Protocol != NLM {
				next.Turn++
			}
		})
		return nil
	}
	if old != nil && c.Protocol == NLM && c.Verifier < old.Verifier {
		return nil // a host's state only grows, so this is a late call and no reboot
	}
	m.Clients = slices.DeleteFunc(slices.Clone(m.Clients), func(other *Client) bool { return other == old })
	if err := m.CheckRoomFor(&c.ClientProfile); err != nil {
		return err
	}
	m.Cluster.LastClient++
	m.Clients = append(m.Clients, &Client{ID: m.Cluster.LastClient, ClientProfile: c.ClientProfile, Turn: 1, Settled: 1})
	return nil
}

// CheckRoomFor refuses one more record that would pass a bound.
func (m *Map) CheckRoomFor(p *ClientProfile) error {
	all, neighbours, limit := 0, 0, MaxAddressClients
	if p.Protocol == NLM {
		limit = MaxAddressHosts
	}
	for _, other := range m.Clients {
		if (other.Protocol == NLM) != (p.Protocol == NLM) {
			continue
		}
		if all++; other.Address == p.Address {
			neighbours++
		}
	}
	if all >= MaxClients || neighbours >= limit {
		return Refuse(ErrConflict, "the cluster has %d such clients, %d of them at %s, and the limits are %d and %d", all, neighbours, p.Address, MaxClients, limit)
	}
	return nil
}

// editClients changes those of some clients that are still in the given turns.
func (m *Map) editClients(holders []cf.Holder, edit func(*Client)) {
	m.Clients = slices.Clone(m.Clients)
	for _, h := range holders {
		if i, found := m.clientIndex(h.Client); found && m.Clients[i].Turn == h.Turn {
			m.Clients[i] = new(*m.Clients[i])
			edit(m.Clients[i])
		}
	}
}

// SettleClient ends a client's reclaiming, unless it has moved on.
type SettleClient struct {
	Holder cf.Holder `json:"holder"`
}

func (c *SettleClient) apply(m *Map) error {
	m.editClients([]cf.Holder{c.Holder}, func(next *Client) { next.Settled = next.Turn })
	return nil
}

// LapseClients marks clients as Lapsed, but for those that have moved on.
type LapseClients struct {
	Holders []cf.Holder `json:"holders"`
}

func (c *LapseClients) apply(m *Map) error {
	m.editClients(c.Holders, func(next *Client) { next.Lapsed = true })
	return nil
}

// DismissClients removes clients, but for those that have moved on.
type DismissClients struct {
	Holders    []cf.Holder `json:"holders"`
	OnlyLapsed bool        `json:"only_lapsed"`
}

func (c *DismissClients) apply(m *Map) error {
	m.editClients(c.Holders, func(next *Client) {
		if next.Lapsed || !c.OnlyLapsed {
			next.Turn = 0
		}
	})
	m.Clients = slices.DeleteFunc(m.Clients, func(other *Client) bool { return other.Turn == 0 })
	return nil
}

// Census sums up the clients that are Leased.
type Census struct {
	Nodes      []cf.NodeID // that serve them, in order
	Reclaiming bool

	of []*Client
}

// Censuses remembers the last Census.
type Censuses struct{ last atomic.Pointer[Census] }

// Of returns the same Census for as long as the records are the same.
func (cs *Censuses) Of(m *Map) *Census {
	if c := cs.last.Load(); c != nil && len(c.of) == len(m.Clients) && (len(c.of) == 0 || &c.of[0] == &m.Clients[0]) {
		return c
	}
	census := &Census{of: m.Clients}
	for _, c := range m.Clients {
		if !c.Leased() {
			continue
		}
		if i, found := slices.BinarySearch(census.Nodes, c.Node); !found {
			census.Nodes = slices.Insert(census.Nodes, i, c.Node)
		}
		census.Reclaiming = census.Reclaiming || c.Reclaiming()
	}
	cs.last.Store(census)
	return census
}
