package floating

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// This file speaks sock_diag(7). The netlink library can end neither an IPv6 socket nor a listener.

const (
	tcp = unix.IPPROTO_TCP
	udp = unix.IPPROTO_UDP

	// Sets of TCP states.
	anyState  = 1<<(unix.BPF_TCP_CLOSING+1) - 1
	listening = 1 << unix.BPF_TCP_LISTEN
	connected = anyState &^ (listening | 1<<unix.BPF_TCP_CLOSE)

	// listenerGuesses bounds the search for one listener among those that share a port.
	listenerGuesses = 256
)

// socketID is a struct inet_diag_sockid. Its cookie stands for one socket, and is never reused.
type socketID struct {
	LocalPort, RemotePort [2]byte
	Local, Remote         [16]byte
	Interface             uint32
	Cookie                [2]uint32
}

// socket is the start of a struct inet_diag_msg.
type socket struct {
	Family, State uint8
	_             [2]byte
	ID            socketID
}

// diagRequest is a struct inet_diag_req_v2.
type diagRequest struct {
	Family, Protocol uint8
	_                [2]byte
	States           uint32
	ID               socketID
}

func (r *diagRequest) Len() int { return binary.Size(r) }

func (r *diagRequest) Serialize() []byte {
	encoded, _ := binary.Append(nil, binary.NativeEndian, r) // its size is fixed
	return encoded
}

// listSockets returns the sockets of this network namespace that are bound to exactly
// the address, and to one of the ports.
func listSockets(protocol uint8, states uint32, addr netip.Addr, ports ...uint16) ([]socket, error) {
	var local [16]byte
	copy(local[:], addr.AsSlice())
	request := nl.NewNetlinkRequest(nl.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP)
	request.AddData(&diagRequest{Family: familyOf(addr), Protocol: protocol, States: states})
	var found []socket
	err := request.ExecuteIter(unix.NETLINK_INET_DIAG, nl.SOCK_DIAG_BY_FAMILY, func(reply []byte) bool {
		var s socket
		_, err := binary.Decode(reply, binary.NativeEndian, &s)
		port := binary.BigEndian.Uint16(s.ID.LocalPort[:])
		if err == nil && s.ID.Local == local && port != 0 && slices.Contains(ports, port) {
			found = append(found, s)
		}
		return true
	})
	return found, err
}

// destroy aborts a TCP socket, and resets its peers. One that is already gone is no error.
func (s socket) destroy() error {
	for guess := range uint16(listenerGuesses) {
		// The kernel picks among a port's listeners by a hash of the far end, and then compares cookies.
		if s.State == unix.BPF_TCP_LISTEN {
			binary.BigEndian.PutUint16(s.ID.RemotePort[:], guess)
		}
		request := nl.NewNetlinkRequest(nl.SOCK_DESTROY, unix.NLM_F_ACK)
		request.AddData(&diagRequest{Family: s.Family, Protocol: tcp, ID: s.ID})
		_, err := request.Execute(unix.NETLINK_INET_DIAG, 0)
		missed := errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESTALE)
		switch {
		case missed && s.State == unix.BPF_TCP_LISTEN:
		case missed, s.State == unix.BPF_TCP_TIME_WAIT: // older kernels cannot end those, which are harmless
			return nil
		default:
			return err
		}
	}
	return nil
}

func familyOf(addr netip.Addr) uint8 {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}
