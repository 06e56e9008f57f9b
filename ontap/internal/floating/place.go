package floating

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Check returns why this process could not hold one of the addresses, or nil.
func Check(prefixes []netip.Prefix) error {
	if len(prefixes) == 0 {
		return nil
	}
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("reading this process's capabilities: %w", err)
	}
	const needed = 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	if sets[0].Effective&needed != needed {
		return errors.New("floating addresses need root, or the capabilities CAP_NET_ADMIN and CAP_NET_RAW: run the node with those, or leave `floating` out")
	}
	interfaces := surveyInterfaces()
	for _, p := range prefixes {
		if _, err := interfaces.placeFor(p); err != nil {
			return err
		}
	}
	return nil
}

// interfaces is what the machine's interfaces had at one moment.
type interfaces struct {
	addresses []netlink.Addr
	err       error
	links     map[int]netlink.Link // those looked up so far
}

func surveyInterfaces() *interfaces {
	addresses, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	// A change, such as a renewal, interrupts the listing.
	for attempts := 1; errors.Is(err, netlink.ErrDumpInterrupted) && attempts < 8; attempts++ {
		addresses, err = netlink.AddrList(nil, netlink.FAMILY_ALL)
	}
	return &interfaces{addresses: addresses, err: err, links: make(map[int]netlink.Link)}
}

// place is where a floating address goes.
type place struct {
	link netlink.Link
	// prefix has the length of the interface's own address. That makes an IPv4 address
	// a secondary one, which is never picked as a source and takes no other with it.
	prefix netip.Prefix
}

// placeFor finds the interface with an address of its own in the same subnet.
func (in *interfaces) placeFor(p netip.Prefix) (place, error) {
	if in.err != nil {
		return place{}, fmt.Errorf("listing this machine's addresses: %w", in.err)
	}
	index, bits := 0, -1
	for _, a := range in.addresses {
		ip, _ := netip.AddrFromSlice(a.IP)
		length, _ := a.Mask.Size()
		own := netip.PrefixFrom(ip.Unmap(), length)
		switch {
		case a.PreferedLft == 0 && a.ValidLft <= int(kernelLifetime/time.Second): // a floating one
		case own.Addr() == p.Addr():
			return place{}, fmt.Errorf("the floating address %s is already an address of this machine: remove it from its interface, or pick another", p.Addr())
		case own.Contains(p.Addr()) && length > bits:
			index, bits = a.LinkIndex, length
		}
	}
	if bits < 0 {
		return place{}, fmt.Errorf("no interface of this machine has an address in the subnet of the floating address %s: choose a free one in the network of the node's own", p)
	}
	if in.links[index] == nil {
		link, err := netlink.LinkByIndex(index)
		if err != nil {
			return place{}, fmt.Errorf("looking up the interface for %s: %w", p, err)
		}
		in.links[index] = link
	}
	return place{in.links[index], netip.PrefixFrom(p.Addr(), bits)}, nil
}

// linkFault returns why the interface carries nothing to other machines, or nil.
func (at place) linkFault() error {
	switch link := at.link.Attrs(); {
	case link.RawFlags&unix.IFF_UP == 0:
		return fmt.Errorf("the interface %s is down", link.Name)
	case link.RawFlags&unix.IFF_LOWER_UP == 0:
		return fmt.Errorf("the interface %s has no carrier", link.Name)
	}
	return nil
}

// address has no preferred lifetime, which keeps IPv6 from picking it as a source.
func (at place) address() *netlink.Addr {
	addr := at.prefix.Addr()
	a := &netlink.Addr{
		IPNet:     &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(at.prefix.Bits(), addr.BitLen())},
		Broadcast: net.IPv4zero,
		Flags:     unix.IFA_F_NOPREFIXROUTE,
		ValidLft:  int(kernelLifetime / time.Second),
	}
	if addr.Is6() {
		a.Flags |= unix.IFA_F_NODAD // it would take a second, and find the old holder
	}
	return a
}

// add also renews an address that is there.
func (at place) add() error {
	if err := netlink.AddrReplace(at.link, at.address()); err != nil {
		return fmt.Errorf("adding %s to %s: %w", at.prefix, at.link.Attrs().Name, err)
	}
	return nil
}

func (at place) remove() error {
	if err := netlink.AddrDel(at.link, at.address()); !errors.Is(err, unix.EADDRNOTAVAIL) {
		return err
	}
	return nil // it has expired
}
