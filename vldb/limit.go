package vldb

import (
	"net/netip"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// Bounds of limits.
const (
	MaxLimits = 64 // of a volume
	// MinLimitBytes lets the largest call through in 16 s, well within a client's timeout.
	MinLimitBytes      = cf.MaxIO / 16
	MaxLimitBytes      = 1 << 40
	MaxLimitOperations = 1<<31 - 1
)

const limitsSetting Setting = "limits"

// Limit bounds the rates at which a volume is used, through all N-blades together.
type Limit struct {
	// Clients is empty in the limit of the volume as a whole.
	Clients []netip.Prefix `json:"clients"`
	// Together has the Clients share the rates. Otherwise each has them.
	Together bool `json:"together"`
	// These are for a second, and zero is no bound.
	Operations uint64 `json:"operations"`
	Bytes      uint64 `json:"bytes"`
}

// Shared reports whether several clients draw on the limit.
func (l *Limit) Shared() bool { return l.Together || len(l.Clients) == 0 }

// SameSubject reports whether two limits are for the same clients, in the same way.
func (l *Limit) SameSubject(other Limit) bool {
	return l.Together == other.Together && len(l.Clients) == len(other.Clients) &&
		!slices.ContainsFunc(l.Clients, func(p netip.Prefix) bool { return !slices.Contains(other.Clients, p) })
}

// match returns the length of the longest of the limit's prefixes that has the client, or -1.
func (l *Limit) match(client netip.Addr) int {
	longest := -1
	for _, p := range l.Clients {
		if p.Contains(client) {
			longest = max(longest, p.Bits())
		}
	}
	return longest
}

// SameLimits reports whether two lists hold the same limits in the same order.
func SameLimits(a, b []Limit) bool {
	return slices.EqualFunc(a, b, func(a, b Limit) bool { return a.SameSubject(b) && a.Operations == b.Operations && a.Bytes == b.Bytes })
}

// LimitsFor returns the limits that bind a client: all the shared ones that it is under, and of the others the most specific.
func (v *Volume) LimitsFor(client netip.Addr) (binding []*Limit) {
	client = client.Unmap().WithZone("")
	var own *Limit
	longest := -1
	for i := range v.Limits {
		l := &v.Limits[i]
		switch bits := l.match(client); {
		case len(l.Clients) == 0, l.Together && bits >= 0:
			binding = append(binding, l)
		case bits > longest:
			own, longest = l, bits
		}
	}
	if own != nil && own.Operations+own.Bytes > 0 {
		binding = append(binding, own)
	}
	return binding
}

// CheckRateLimits refuses limits that are out of bounds or ambiguous.
func CheckRateLimits(limits []Limit) error {
	if len(limits) > MaxLimits {
		return Refuse(ErrInvalid, "a volume has at most %d limits: one can name several clients or networks", MaxLimits)
	}
	type subject struct {
		clients  netip.Prefix
		together bool
	}
	seen := map[subject]bool{}
	for _, l := range limits {
		if err := l.check(); err != nil {
			return err
		}
		if len(l.Clients) == 0 {
			if seen[subject{}] {
				return Refuse(ErrInvalid, "the volume as a whole has two limits: give both rates in one")
			}
			seen[subject{}] = true
		}
		for _, p := range l.Clients {
			if seen[subject{p, l.Together}] {
				return Refuse(ErrInvalid, "%s is in two limits of one kind: remove it from one", p)
			}
			seen[subject{p, l.Together}] = true
		}
	}
	return nil
}

func (l *Limit) check() error {
	switch {
	case len(l.Clients) > MaxExportClients:
		return Refuse(ErrInvalid, "a limit names at most %d clients: write networks in place of addresses", MaxExportClients)
	case slices.ContainsFunc(l.Clients, func(p netip.Prefix) bool { return !p.IsValid() || p != p.Masked() || p.Addr().Is4In6() }):
		return Refuse(ErrInvalid, "a limit's clients are addresses or networks, such as 192.168.1.0/24")
	case l.Together && len(l.Clients) == 0:
		return Refuse(ErrInvalid, "together needs the clients that share the limit: one without clients is shared by all anyway")
	case l.Operations > MaxLimitOperations:
		return Refuse(ErrInvalid, "a limit is at most %d operations a second", MaxLimitOperations)
	case l.Bytes != 0 && (l.Bytes < MinLimitBytes || l.Bytes > MaxLimitBytes):
		return Refuse(ErrInvalid, "a limit on bytes goes from %s to %s a second, and a bare number is bytes", FormatSize(MinLimitBytes), FormatSize(MaxLimitBytes))
	case l.Shared() && l.Operations+l.Bytes == 0:
		return Refuse(ErrInvalid, "this limit would bound nothing: give it ops or bytes, or remove it")
	}
	return nil
}

// SetLimits replaces a volume's limits, if they still are those that were seen.
type SetLimits struct {
	Author
	Volume cf.VolumeID `json:"volume"`
	Seen   []Limit     `json:"seen"`
	Limits []Limit     `json:"limits"`
}

func (c *SetLimits) apply(m *Map) error {
	v, err := m.editOnline(c.Volume)
	if err != nil {
		return err
	}
	if !SameLimits(v.Limits, c.Seen) && !SameLimits(v.Limits, c.Limits) {
		return Refuse(ErrConflict, "the limits of volume %q have changed meanwhile: see `sheaf limit list`, and try again", v.Name)
	}
	v.Limits = c.Limits
	return firstOf(CheckRateLimits(c.Limits), c.set(v, limitsSetting))
}
