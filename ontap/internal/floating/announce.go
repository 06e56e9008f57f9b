package floating

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ndp"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	ethernetAddressSize = 6
	// tickleBuffer holds a round of tickles while their neighbours are looked up.
	tickleBuffer = 4 << 20
)

var broadcast = net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// announcer tells the neighbours where an address is. Its sockets receive nothing, and never block.
type announcer struct {
	// packets is opened once, because closing such a socket takes many milliseconds.
	packets int
	opened  bool
}

func (a *announcer) close() error {
	if !a.opened {
		return nil
	}
	a.opened = false
	return unix.Close(a.packets)
}

func (a *announcer) announce(link *netlink.LinkAttrs, addr netip.Addr) (err error) {
	switch {
	case len(link.HardwareAddr) != ethernetAddressSize || link.RawFlags&unix.IFF_LOWER_UP == 0:
	case addr.Is4():
		err = a.gratuitousARP(link, addr)
	default:
		err = advertise(link, addr)
	}
	if err != nil {
		return fmt.Errorf("announcing on %s: %w", link.Name, err)
	}
	return nil
}

// gratuitousARP sends the announcement of RFC 5227, section 2.3, and then the same
// as a reply, which is all that some routers heed.
func (a *announcer) gratuitousARP(link *netlink.LinkAttrs, addr netip.Addr) (err error) {
	if !a.opened {
		if a.packets, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
			return err
		}
		a.opened = true
	}
	protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP))
	to := &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: link.Index, Halen: ethernetAddressSize}
	copy(to.Addr[:], broadcast)
	send := func(operation arp.Operation, target net.HardwareAddr) error {
		packet, err := arp.NewPacket(operation, link.HardwareAddr, addr, target, addr)
		if err != nil {
			return err
		}
		encoded, err := packet.MarshalBinary()
		if err != nil {
			return err
		}
		return unix.Sendto(a.packets, encoded, 0, to)
	}
	return errors.Join(send(arp.OperationRequest, make(net.HardwareAddr, ethernetAddressSize)), send(arp.OperationReply, link.HardwareAddr))
}

// advertise sends the unsolicited advertisement of RFC 4861, section 7.2.6.
func advertise(link *netlink.LinkAttrs, addr netip.Addr) error {
	encoded, err := ndp.MarshalMessage(&ndp.NeighborAdvertisement{
		Override: true, TargetAddress: addr,
		Options: []ndp.Option{&ndp.LinkLayerAddress{Direction: ndp.Target, Addr: link.HardwareAddr}},
	})
	if err != nil {
		return err
	}
	fd, err := rawSocket(addr, unix.IPPROTO_ICMPV6)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	allNodes := &unix.SockaddrInet6{Addr: netip.IPv6LinkLocalAllNodes().As16(), ZoneId: uint32(link.Index)}
	return errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_MULTICAST_HOPS, ndp.HopLimit),
		unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_MULTICAST_LOOP, 0),
		unix.Sendto(fd, encoded, 0, allNodes),
	)
}

// tickle sends each client an ACK that fits no connection, and returns how many left.
// A client that is out of reach is no error.
func tickle(from netip.AddrPort, clients []netip.AddrPort) (sent int, err error) {
	if len(clients) == 0 {
		return 0, nil
	}
	fd, err := rawSocket(from.Addr(), unix.IPPROTO_TCP)
	if err != nil {
		return 0, fmt.Errorf("tickling clients: %w", err)
	}
	defer unix.Close(fd)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, tickleBuffer) // else the next round has more to do
	for _, client := range clients {
		// A number that falls within the client's window may get no answer, so each round has another.
		if unix.Sendto(fd, strayACK(from, client, rand.Uint32()), 0, sockaddrOf(client.Addr())) == nil {
			sent++
		}
	}
	return sent, nil
}

// strayACK returns a TCP segment (RFC 9293, section 3.1) without data or options.
func strayACK(from, to netip.AddrPort, sequence uint32) []byte {
	const size, flagACK, window = 20, 0x10, 1024
	segment := make([]byte, size)
	binary.BigEndian.PutUint16(segment[0:], from.Port())
	binary.BigEndian.PutUint16(segment[2:], to.Port())
	binary.BigEndian.PutUint32(segment[4:], sequence)
	segment[12], segment[13] = size/4<<4, flagACK
	binary.BigEndian.PutUint16(segment[14:], window)

	// The pseudo-headers of IPv4 and IPv6 add up in the same way.
	sum := uint32(unix.IPPROTO_TCP + size)
	for word := range slices.Chunk(slices.Concat(from.Addr().AsSlice(), to.Addr().AsSlice(), segment), 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	binary.BigEndian.PutUint16(segment[16:], ^uint16(sum))
	return segment
}

// rawSocket returns a socket that sends from the address, and takes nothing in.
func rawSocket(from netip.Addr, protocol int) (int, error) {
	fd, err := unix.Socket(int(familyOf(from)), unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return 0, err
	}
	dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	if from.Is6() {
		// A new address is tentative for an instant, even without duplicate detection.
		err = unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_FREEBIND, 1)
	}
	err = errors.Join(err, unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll), unix.Bind(fd, sockaddrOf(from)))
	if err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

func sockaddrOf(addr netip.Addr) unix.Sockaddr {
	if addr.Is4() {
		return &unix.SockaddrInet4{Addr: addr.As4()}
	}
	return &unix.SockaddrInet6{Addr: addr.As16()}
}
