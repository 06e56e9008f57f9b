package node

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
)

// maxOwnAddresses bounds the addresses that 0.0.0.0 or :: is taken to stand for.
const maxOwnAddresses = 32

// toBind leaves out the addresses that 0.0.0.0 or :: covers, and puts loopback
// last, because mount commands name the first.
func toBind(given []netip.Addr) []netip.Addr {
	var outer, loopback []netip.Addr
	for _, addr := range given {
		covers := func(other netip.Addr) bool {
			return other != addr && other.IsUnspecified() && other.Is4() == addr.Is4()
		}
		switch {
		case slices.ContainsFunc(given, covers):
		case addr.IsLoopback():
			loopback = append(loopback, addr)
		default:
			outer = append(outer, addr)
		}
	}
	return append(outer, loopback...)
}

// ownAddresses returns where clients reach a node that binds the given addresses.
func ownAddresses(bound []netip.Addr) ([]netip.Addr, error) {
	var own []netip.Addr
	for _, addr := range bound {
		if !addr.IsUnspecified() {
			own = append(own, addr)
			continue
		}
		networks, err := net.InterfaceAddrs()
		if err != nil {
			return nil, fmt.Errorf("listing this machine's addresses: %w", err)
		}
		for _, network := range networks {
			p, err := netip.ParsePrefix(network.String())
			if err == nil && p.Addr().Is4() == addr.Is4() && p.Addr().IsGlobalUnicast() && len(own) < maxOwnAddresses {
				own = append(own, p.Addr())
			}
		}
		if addr.Is4() {
			own = append(own, netip.AddrFrom4([4]byte{127, 0, 0, 1}))
		} else {
			own = append(own, netip.IPv6Loopback())
		}
	}
	return own, nil
}
