package portmap

import (
	"math"
	"net/netip"

	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// Version 2 (RFC 1833, section 3) speaks of IP protocols and ports.

const (
	protocolTCP = 6
	protocolUDP = 17
)

func (n NetID) protocol() uint32 {
	if n.isDatagram() {
		return protocolUDP
	}
	return protocolTCP
}

type portArgs struct{ program, version, protocol, port uint32 }

func decodePort(call *rpc.Call) (portArgs, error) {
	r := &call.Args
	args := portArgs{r.Uint32(), r.Uint32(), r.Uint32(), r.Uint32()}
	if r.Failed() {
		return args, rpc.ErrGarbageArgs
	}
	return args, nil
}

// netID returns the transport in the family of addr, or "" for an unknown protocol.
func (a portArgs) netID(addr netip.Addr) NetID {
	if a.protocol != protocolTCP && a.protocol != protocolUDP {
		return ""
	}
	return NetIDOf(addr, a.protocol == protocolUDP)
}

func (s *server) setPort(call *rpc.Call) error {
	args, err := decodePort(call)
	if err != nil {
		return err
	}
	at := netip.AddrPortFrom(netip.IPv4Unspecified(), uint16(args.port))
	guest := Mapping{args.program, args.version, args.netID(at.Addr()), Universal(at), guestOwner}
	call.Results.Bool(guest.NetID != "" && args.port <= math.MaxUint16 && s.table.set(guest))
	return nil
}

func (s *server) unsetPort(call *rpc.Call) error {
	args, err := decodePort(call)
	if err != nil {
		return err
	}
	call.Results.Bool(s.table.unset(args.program, args.version, TCP, UDP))
	return nil
}

func (s *server) getPort(call *rpc.Call) error {
	args, err := decodePort(call)
	if err != nil {
		return err
	}
	found, _ := s.table.find(call.Peer, args.program, args.version, args.netID(call.Local), false)
	at, _ := parseUniversal(found.Address)
	call.Results.Uint32(uint32(at.Port()))
	return nil
}

func (s *server) dumpPorts(call *rpc.Call) error {
	w := &call.Results
	for _, m := range s.table.list() {
		if !m.NetID.isIP() || m.NetID.is6() == call.Local.Is4() {
			continue
		}
		at, _ := parseUniversal(m.Address)
		w.Bool(true)
		w.Uint32(m.Program)
		w.Uint32(m.Version)
		w.Uint32(m.NetID.protocol())
		w.Uint32(uint32(at.Port()))
	}
	w.Bool(false)
	return nil
}
