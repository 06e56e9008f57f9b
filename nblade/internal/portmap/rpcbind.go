package portmap

import (
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// Versions 3 and 4 (RFC 1833, section 2) speak of transports and universal addresses.

// The values of r_nc_semantics.
const (
	connectionless = 1
	orderlyStream  = 3
)

func mappingArg(call *rpc.Call) (Mapping, error) {
	m := decodeMapping(&call.Args)
	if call.Args.Failed() {
		return m, rpc.ErrGarbageArgs
	}
	return m, nil
}

func (s *server) set(call *rpc.Call) error {
	guest, err := mappingArg(call)
	if err != nil {
		return err
	}
	guest.Owner = guestOwner
	_, parsed := parseUniversal(guest.Address)
	call.Results.Bool(guest.NetID != "" && (parsed || !guest.NetID.isIP()) && s.table.set(guest))
	return nil
}

func (s *server) unset(call *rpc.Call) error {
	m, err := mappingArg(call)
	if err != nil {
		return err
	}
	if m.NetID == "" {
		call.Results.Bool(s.table.unset(m.Program, m.Version))
	} else {
		call.Results.Bool(s.table.unset(m.Program, m.Version, m.NetID))
	}
	return nil
}

func (s *server) getAddr(call *rpc.Call) error        { return s.putAddress(call, false) }
func (s *server) getVersionAddr(call *rpc.Call) error { return s.putAddress(call, true) }

// putAddress answers for the transport that the call came on, as the RFC says,
// unless it names another of the same family: libtirpc can ask about UDP over TCP.
func (s *server) putAddress(call *rpc.Call, exact bool) error {
	asked, err := mappingArg(call)
	if err != nil {
		return err
	}
	if !asked.NetID.isIP() || asked.NetID.is6() == call.Local.Is4() {
		asked.NetID = NetIDOf(call.Local, call.Datagram)
	}
	found, _ := s.table.find(call.Peer, asked.Program, asked.Version, asked.NetID, exact)
	call.Results.String(found.addressAt(call.Local))
	return nil
}

func (s *server) getAddrList(call *rpc.Call) error {
	asked, err := mappingArg(call)
	if err != nil {
		return err
	}
	w, family := &call.Results, "inet6"
	if call.Local.Is4() {
		family = "inet"
	}
	for _, transport := range [...]struct {
		protocol  NetID
		semantics uint32
	}{{TCP, orderlyStream}, {UDP, connectionless}} {
		m, ok := s.table.find(call.Peer, asked.Program, asked.Version, NetIDOf(call.Local, transport.protocol.isDatagram()), true)
		if !ok {
			continue
		}
		w.Bool(true)
		w.String(m.addressAt(call.Local))
		w.String(string(m.NetID))
		w.Uint32(transport.semantics)
		w.String(family)
		w.String(string(transport.protocol))
	}
	w.Bool(false)
	return nil
}

func (s *server) dump(call *rpc.Call) error {
	for _, m := range s.table.list() {
		call.Results.Bool(true)
		m.encode(&call.Results)
	}
	call.Results.Bool(false)
	return nil
}

func getTime(call *rpc.Call) error {
	call.Results.Uint32(uint32(time.Now().Unix()))
	return nil
}
