package nblade

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/sheafnas/sheaf/nblade/internal/mount"
	"github.com/sheafnas/sheaf/nblade/internal/nfs3"
	"github.com/sheafnas/sheaf/nblade/internal/portmap"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// freePortAttempts bounds the search for a port that is free on every address
// and transport. The kernel vouches only for the first.
const freePortAttempts = 32

// check returns the addresses to bind, without those that another one covers.
func (c *Config) check() ([]netip.Addr, error) {
	switch p := c.Ports; {
	case len(c.Addresses) == 0:
		return nil, errors.New("the N-blade has no address to listen on")
	case c.Volumes == nil || c.Fabric == nil:
		return nil, errors.New("the N-blade needs a map of volumes and a fabric")
	case p.NFS != 0 && (p.NFS == p.Mount || p.NFS == p.Portmap), p.Mount != 0 && p.Mount == p.Portmap:
		return nil, fmt.Errorf("portmap, NFS and MOUNT each need their own port, not %d, %d and %d", p.Portmap, p.NFS, p.Mount)
	}
	var addresses []netip.Addr
	for _, addr := range c.Addresses {
		if addr = addr.Unmap(); !addr.IsValid() || addr.IsMulticast() {
			return nil, fmt.Errorf("cannot listen on %q: it is not the address of a host", addr)
		}
		if slices.Contains(c.Addresses, unspecified(addr)) {
			addr = unspecified(addr)
		}
		if !slices.Contains(addresses, addr) {
			addresses = append(addresses, addr)
		}
	}
	return addresses, nil
}

// unspecified returns the address that stands for all of addr's family.
func unspecified(addr netip.Addr) netip.Addr {
	if addr.Is4() {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

// endpoint is one port on all of the addresses. The zero value has no sockets.
type endpoint struct {
	port      uint16
	addresses []netip.Addr
	streams   []*net.TCPListener
	datagrams []*net.UDPConn
	service   *rpc.Service // once it is served
}

// endpoints are all that an N-blade listens on.
type endpoints struct {
	portmap, nfs, mount endpoint
	neighbor            *portmap.Neighbor // who has the portmap port, if we do not
}

func bindAll(addresses []netip.Addr, ports Ports, fallback Fallback, log *slog.Logger) (*endpoints, error) {
	all := new(endpoints)
	err := all.portmap.bind("portmap", addresses, ports.Portmap, true)
	if err == nil {
		all.portmap.admitLocalPrograms()
	} else if isUnobtainable(err) {
		var absent error
		if all.neighbor, absent = portmap.FindNeighbor(ports.Portmap, nfs3.ProgramNumber, nfs3.ACLProgramNumber, mount.ProgramNumber); absent == nil {
			err = nil
		} else if fallback.Portmap {
			// No client would look for a portmapper on another port.
			log.Info("running no portmapper", "reason", err)
			err = nil
		}
	}
	bindOrMove := func(e *endpoint, name string, port uint16, mayMove, withUDP bool) error {
		err := e.bind(name, addresses, port, withUDP)
		if mayMove && isUnobtainable(err) {
			log.Info("using a free port", "program", name, "reason", err)
			return e.bind(name, addresses, 0, withUDP)
		}
		return err
	}
	if err == nil {
		err = bindOrMove(&all.nfs, "NFS", ports.NFS, fallback.NFS, false)
	}
	if err == nil {
		err = bindOrMove(&all.mount, "MOUNT", ports.Mount, fallback.Mount, true)
	}
	if err != nil {
		all.close()
		return nil, err
	}
	return all, nil
}

func isUnobtainable(err error) bool {
	return errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, syscall.EACCES) || errors.Is(err, syscall.EPERM)
}

func (all *endpoints) ports() Ports {
	return Ports{Portmap: all.portmap.port, NFS: all.nfs.port, Mount: all.mount.port}
}

func (all *endpoints) close() {
	all.portmap.close()
	all.nfs.close()
	all.mount.close()
}

// bind takes a port on every address, or on none.
func (e *endpoint) bind(name string, addresses []netip.Addr, port uint16, withUDP bool) error {
	var err error
	for range freePortAttempts {
		*e = endpoint{port: port, addresses: addresses}
		if err = e.listen(withUDP); err == nil {
			return nil
		}
		e.close()
		if port != 0 || !errors.Is(err, syscall.EADDRINUSE) {
			break
		}
	}
	return fmt.Errorf("cannot serve %s: %w%s", name, err, likelyCause(err))
}

func likelyCause(err error) string {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return " (is another NFS server running?)"
	case errors.Is(err, syscall.EACCES):
		return " (a port below 1024 needs root or CAP_NET_BIND_SERVICE)"
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return " (no interface of this machine has that address)"
	default:
		return ""
	}
}

// listen relies on Go setting SO_REUSEADDR on TCP and not on UDP, which lets a
// restart bind at once and never lets two servers share a port.
func (e *endpoint) listen(withUDP bool) error {
	for _, addr := range e.addresses {
		family := "6"
		if addr.Is4() {
			family = "4"
		}
		stream, err := net.ListenTCP("tcp"+family, net.TCPAddrFromAddrPort(netip.AddrPortFrom(addr, e.port)))
		if err != nil {
			return err
		}
		bound, _ := stream.Addr().(*net.TCPAddr)
		e.streams, e.port = append(e.streams, stream), bound.AddrPort().Port()
		if !withUDP {
			continue
		}
		datagram, err := net.ListenUDP("udp"+family, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, e.port)))
		if err != nil {
			return err
		}
		e.datagrams = append(e.datagrams, datagram)
	}
	return nil
}

// admitLocalPrograms has a portmapper on 127.0.0.1 listen on ::1 too. That is the
// only place where libtirpc registers if the machine has IPv6, and a plain mount
// on this machine fails unless rpc.statd can register.
func (e *endpoint) admitLocalPrograms() {
	loopback := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	if !slices.Contains(e.addresses, loopback) && !slices.Contains(e.addresses, unspecified(loopback)) {
		return
	}
	// This fails where it is not needed: without IPv6, or with the port already served.
	if stream, err := net.ListenTCP("tcp6", &net.TCPAddr{IP: net.IPv6loopback, Port: int(e.port)}); err == nil {
		e.streams = append(e.streams, stream)
	}
}

func (e *endpoint) close() {
	// A listening socket has nothing to lose.
	for _, stream := range e.streams {
		_ = stream.Close()
	}
	for _, datagram := range e.datagrams {
		_ = datagram.Close()
	}
	*e = endpoint{}
}

// serve starts to answer on all ports, and returns what a portmapper should say of the
// other programs. Unless it is nil, accepted is called for each connection to the NFS port.
func (all *endpoints) serve(server *rpc.Server, nfsPrograms, mountPrograms, lockPrograms []rpc.Program, accepted func()) ([]portmap.Mapping, error) {
	// Locks on TCP go to the NFS port, whose connections are woken after a failover. It has no UDP.
	nfsPrograms = slices.Concat(nfsPrograms, lockPrograms)
	lockDatagrams := slices.DeleteFunc(all.mount.mappings(lockPrograms), func(m portmap.Mapping) bool { return m.NetID == portmap.TCP || m.NetID == portmap.TCP6 })
	mappings := slices.Concat(all.nfs.mappings(nfsPrograms), all.mount.mappings(mountPrograms), lockDatagrams)
	portmapPrograms := portmap.Programs(append(all.portmap.mappings(portmap.Programs(nil)), mappings...))
	return mappings, errors.Join(
		// MOUNT is on the NFS port too, so that one tunnel or firewall rule can do.
		all.nfs.serve(server, slices.Concat(nfsPrograms, mountPrograms), accepted),
		all.mount.serve(server, slices.Concat(mountPrograms, lockPrograms), nil),
		all.portmap.serve(server, portmapPrograms, nil),
	)
}

func (e *endpoint) serve(server *rpc.Server, programs []rpc.Program, accepted func()) error {
	e.service = server.Service(programs...)
	for _, stream := range e.streams {
		server.ServeTCP(stream, e.service, accepted)
	}
	for _, datagram := range e.datagrams {
		if err := server.ServeUDP(datagram, e.service); err != nil {
			return err
		}
	}
	return nil
}

// mappings says where programs that are served here can be found. A portmapper
// holds one address for a transport, so several become the unspecified one.
func (e *endpoint) mappings(programs []rpc.Program) []portmap.Mapping {
	var advertised []netip.Addr
	for _, addr := range e.addresses {
		if i := slices.IndexFunc(advertised, func(other netip.Addr) bool { return other.Is4() == addr.Is4() }); i >= 0 {
			advertised[i] = unspecified(addr)
		} else {
			advertised = append(advertised, addr)
		}
	}
	var mappings []portmap.Mapping
	for _, program := range programs {
		for _, addr := range advertised {
			m := portmap.Mapping{
				Program: program.Number,
				Version: program.Version,
				NetID:   portmap.NetIDOf(addr, false),
				Address: portmap.Universal(netip.AddrPortFrom(addr, e.port)),
				Owner:   "sheaf",
			}
			mappings = append(mappings, m)
			if len(e.datagrams) > 0 {
				m.NetID = portmap.NetIDOf(addr, true)
				mappings = append(mappings, m)
			}
		}
	}
	return mappings
}
