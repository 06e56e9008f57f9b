package value

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/sheafnas/sheaf/vldb"
)

// Role is the blades that a node runs.
type Role vldb.Role

// UnmarshalText reads both, nblade or dblade.
func (r *Role) UnmarshalText(text []byte) error {
	for _, role := range []vldb.Role{vldb.BothBlades, vldb.NBladeOnly, vldb.DBladeOnly} {
		if strings.EqualFold(strings.ReplaceAll(string(text), "-", ""), role.String()) {
			*r = Role(role)
			return nil
		}
	}
	return fmt.Errorf("%.40q is not a role: write both, nblade or dblade", text)
}

func (r Role) String() string { return vldb.Role(r).String() }

// MarshalText writes what UnmarshalText reads.
func (r Role) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// ParseAddress reads an address of a node.
func ParseAddress(word string) (netip.Addr, error) {
	if strings.EqualFold(word, "localhost") {
		word = "127.0.0.1"
	}
	addr, err := netip.ParseAddr(strings.Trim(word, "[]"))
	if addr = addr.Unmap(); word == "*" || addr.IsMulticast() {
		return addr, fmt.Errorf("%.60q is not the address of a machine: write one that `ip address` shows, or 0.0.0.0 for all", word)
	}
	if err == nil {
		return addr, nil
	}
	if p, err := netip.ParsePrefix(word); err == nil {
		return addr, fmt.Errorf("%s has a network's length (did you mean %s?)", p, p.Addr())
	}
	if p, err := netip.ParseAddrPort(word); err == nil {
		return addr, fmt.Errorf("%s has a port, which belongs under \"ports\" (did you mean %s?)", p, p.Addr())
	}
	return addr, fmt.Errorf("%.60q is not an IP address: write one that `ip address` shows; host names are not looked up", word)
}
