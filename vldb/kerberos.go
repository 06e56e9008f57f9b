package vldb

import (
	"cmp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Bounds on principals.
const (
	MaxPrincipals    = 2048 // with the longest names, all still fit in one command
	MaxPrincipalName = 255
)

// Principal says as which user and group a Kerberos principal acts.
type Principal struct {
	Name string `json:"name"` // as klist prints it: name/instance@REALM
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
}

// Check refuses a principal that no ticket could name, or ids that no file could have.
func (p *Principal) Check() error {
	at := strings.LastIndexByte(p.Name, '@')
	switch {
	case len(p.Name) > MaxPrincipalName || !utf8.ValidString(p.Name) || strings.ContainsFunc(p.Name, unicode.IsControl):
		return Refuse(ErrInvalid, "%.80q is not a principal: one is text of at most %d bytes", p.Name, MaxPrincipalName)
	case at < 1 || at == len(p.Name)-1 || p.Name[at-1] == '\\':
		return Refuse(ErrInvalid, "%.80q is not a principal with its realm, such as alice@EXAMPLE.COM", p.Name)
	case strings.Contains(p.Name, "*"):
		return Refuse(ErrInvalid, "%.80q is a pattern: name one principal", p.Name)
	case max(p.UID, p.GID) > MaxID:
		return Refuse(ErrInvalid, "user and group ids end at %d", uint32(MaxID))
	}
	return nil
}

// Principal returns the mapping of a principal, or nil. Case matters, as it does to Kerberos.
func (m *Map) Principal(name string) *Principal {
	if i, found := m.principalIndex(name); found {
		return m.Principals[i]
	}
	return nil
}

func (m *Map) principalIndex(name string) (int, bool) {
	return slices.BinarySearchFunc(m.Principals, name, func(p *Principal, name string) int { return cmp.Compare(p.Name, name) })
}

// MapPrincipal adds or changes a mapping.
type MapPrincipal struct{ Principal }

func (c *MapPrincipal) apply(m *Map) error {
	i, found := m.principalIndex(c.Name)
	m.Principals, m.Cluster.PrincipalsCommanded = slices.Clone(m.Principals), true
	switch {
	case found:
		m.Principals[i] = &c.Principal
	case len(m.Principals) >= MaxPrincipals:
		return errTooManyPrincipals
	default:
		m.Principals = slices.Insert(m.Principals, i, &c.Principal)
	}
	return c.Check()
}

var errTooManyPrincipals = Refuse(ErrConflict, "a cluster maps at most %d principals: leave users to the directory", MaxPrincipals)

// UnmapPrincipal removes a mapping.
type UnmapPrincipal struct {
	Name string `json:"name"`
}

func (c *UnmapPrincipal) apply(m *Map) error {
	i, found := m.principalIndex(c.Name)
	if !found {
		return Refuse(ErrNotFound, "%.80q is not mapped: `sheaf kerberos list` shows those that are", c.Name)
	}
	m.Principals, m.Cluster.PrincipalsCommanded = slices.Delete(slices.Clone(m.Principals), i, i+1), true
	return nil
}

// SetPrincipals replaces all mappings.
type SetPrincipals struct {
	Author
	Principals []Principal `json:"principals"`
}

func (c *SetPrincipals) apply(m *Map) error {
	switch {
	case c.FromFile && m.Cluster.PrincipalsCommanded:
		return ErrCommanded
	case len(c.Principals) > MaxPrincipals:
		return errTooManyPrincipals
	}
	m.Principals, m.Cluster.PrincipalsCommanded = nil, !c.FromFile
	for _, p := range c.Principals {
		i, twice := m.principalIndex(p.Name)
		if twice {
			return Refuse(ErrInvalid, "the principal %.80q is given twice", p.Name)
		}
		if err := p.Check(); err != nil {
			return err
		}
		m.Principals = slices.Insert(m.Principals, i, &p)
	}
	return nil
}
