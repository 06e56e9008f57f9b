// Package portmap tells clients which ports the RPC programs are on (RFC 1833):
// as a server of portmap version 2 and rpcbind versions 3 and 4, or by
// registering with the rpcbind that the machine already runs.
//
// Only this machine can change the table, and never our own entries in it. No
// call is forwarded. A registration that outlives us in a crash is known by
// nobody holding its port, and is replaced at the next start.
package portmap

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// The numbers of the program.
const (
	ProgramNumber = 100000
	Port          = 111
)

// maxText bounds each string of a mapping.
const maxText = 128

// NetID is a transport (RFC 5665).
type NetID string

// The transports over IP. Others can be registered, and are only listed.
const (
	TCP  NetID = "tcp"
	UDP  NetID = "udp"
	TCP6 NetID = "tcp6"
	UDP6 NetID = "udp6"
)

// NetIDOf returns the transport by which an address is reached.
func NetIDOf(addr netip.Addr, datagram bool) NetID {
	switch {
	case addr.Is4() && datagram:
		return UDP
	case addr.Is4():
		return TCP
	case datagram:
		return UDP6
	default:
		return TCP6
	}
}

func (n NetID) isIP() bool       { return n == TCP || n == UDP || n == TCP6 || n == UDP6 }
func (n NetID) isDatagram() bool { return n == UDP || n == UDP6 }
func (n NetID) is6() bool        { return n == TCP6 || n == UDP6 }

// Mapping says where one version of a program is served.
type Mapping struct {
	Program, Version uint32
	NetID            NetID
	Address          string // see Universal
	Owner            string
}

func decodeMapping(r *xdr.Reader) Mapping {
	return Mapping{
		Program: r.Uint32(),
		Version: r.Uint32(),
		NetID:   NetID(r.OpaqueUpTo(maxText)),
		Address: string(r.OpaqueUpTo(maxText)),
		Owner:   string(r.OpaqueUpTo(maxText)),
	}
}

// maxMappingSize bounds an encoded mapping.
const maxMappingSize = 8 + 3*(4+maxText)

func (m Mapping) encode(w *xdr.Writer) {
	w.Uint32(m.Program)
	w.Uint32(m.Version)
	w.String(string(m.NetID))
	w.String(m.Address)
	w.String(m.Owner)
}

// addressAt returns the mapping's address for a client that reached us at local,
// which stands in for an unspecified one.
func (m Mapping) addressAt(local netip.Addr) string {
	at, ok := parseUniversal(m.Address)
	if ok && at.Addr().IsUnspecified() && at.Addr().Is4() == local.Is4() {
		return Universal(netip.AddrPortFrom(local, at.Port()))
	}
	return m.Address
}

// Universal returns an address as rpcbind writes it: the host, then the two
// bytes of the port.
func Universal(at netip.AddrPort) string {
	return fmt.Sprintf("%s.%d.%d", at.Addr().WithZone(""), at.Port()>>8, at.Port()&0xff)
}

func parseUniversal(text string) (netip.AddrPort, bool) {
	var port uint16
	for _, shift := range [...]int{0, 8} {
		dot := strings.LastIndexByte(text, '.')
		part, err := strconv.ParseUint(text[dot+1:], 10, 8)
		if dot < 0 || err != nil {
			return netip.AddrPort{}, false
		}
		port, text = port|uint16(part)<<shift, text[:dot]
	}
	addr, err := netip.ParseAddr(text)
	return netip.AddrPortFrom(addr, port), err == nil
}
