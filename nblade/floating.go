package nblade

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// Bounds of CallBack. Its time allows for one repeated SYN.
const (
	maxCallBacks    = 128
	callBackTimeout = 1500 * time.Millisecond
)

// floating is an address that was added.
type floating struct {
	endpoints
	accepted func()
}

// AddAddress serves a floating address, on the ports of the others. The machine
// need not have the address yet, and an earlier holder under the same user may
// still have its sockets on it: earlier is how many such holders there are.
// Datagrams then come here, and connections are shared out until the caller ends
// the old listeners. accepted is called for each connection to the NFS port, and
// must not block.
func (b *Blade) AddAddress(addr netip.Addr, earlier int, accepted func()) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.floating == nil:
		return errors.New("the N-blade has stopped")
	case b.floating[addr] != nil, slices.Contains(b.addresses, addr):
		return fmt.Errorf("the N-blade already serves %s", addr)
	case slices.Contains(b.addresses, unspecified(addr)):
		return fmt.Errorf("the N-blade listens on %s, which leaves no room for the floating address %s: give the node its own addresses", unspecified(addr), addr)
	}
	all := &floating{accepted: accepted}
	err := errors.Join(
		all.portmap.bindFloating("portmap", addr, b.ports.Portmap, true, earlier),
		all.nfs.bindFloating("NFS", addr, b.ports.NFS, false, earlier),
		all.mount.bindFloating("MOUNT", addr, b.ports.Mount, true, earlier),
	)
	if err == nil {
		_, err = all.serve(b.server, b.nfsPrograms, b.mountPrograms, b.lockPrograms, accepted)
	}
	if err != nil {
		b.drop(all)
		return err
	}
	b.floating[addr] = all
	return nil
}

// DropAddress stops listening on a floating address, and resets its connections.
// Remove the address first, or a client that comes straight back is refused.
func (b *Blade) DropAddress(addr netip.Addr) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if all := b.floating[addr]; all != nil {
		delete(b.floating, addr)
		b.drop(all)
		if b.server.Reset(addr); b.holders != nil {
			b.holders.DropAddress(addr)
			b.nlm.DropAddress(addr)
		}
	}
}

func (b *Blade) drop(all *floating) {
	for _, e := range []*endpoint{&all.portmap, &all.nfs, &all.mount} {
		for _, stream := range e.streams {
			b.server.Drop(stream)
		}
		for _, datagram := range e.datagrams {
			b.server.Drop(datagram)
		}
	}
}

// CallBack connects from a floating address's NFS port to clients that may be trying to
// connect to it. TCP makes one connection of the two attempts (RFC 9293, section 3.5), so
// such a client need not wait for its next SYN, which after an outage is many seconds
// away. Any other client refuses. CallBack does not wait.
func (b *Blade) CallBack(addr netip.Addr, clients []netip.AddrPort) {
	f := b.added(addr)
	if f == nil {
		return
	}
	dialer := net.Dialer{Timeout: callBackTimeout, LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(addr, b.ports.NFS)), Control: shareable}
	go func() {
		var calls errgroup.Group
		calls.SetLimit(maxCallBacks)
		for _, client := range clients {
			if b.added(addr) != f {
				return
			}
			calls.Go(func() error {
				if conn, err := dialer.Dial("tcp", client.String()); err == nil {
					b.adopt(addr, f, conn)
				}
				return nil
			})
		}
	}()
}

func (b *Blade) adopt(addr netip.Addr, f *floating, conn net.Conn) {
	b.mu.Lock()
	defer b.mu.Unlock()
	socket, _ := conn.(*net.TCPConn)
	if b.floating[addr] != f {
		_, _ = socket.SetLinger(0), socket.Close() // nothing was written
		return
	}
	if b.server.ServeConn(socket, f.nfs.service); f.accepted != nil {
		f.accepted()
	}
}

// added returns nil for an address that is not served.
func (b *Blade) added(addr netip.Addr) *floating {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.floating[addr]
}

// Clients returns the far ends of the connections to an address's NFS port.
func (b *Blade) Clients(addr netip.Addr) []netip.AddrPort {
	return b.server.Clients(netip.AddrPortFrom(addr, b.ports.NFS))
}

// Listening reports whether a floating address was added, and no later holder on
// this machine has ended its listeners.
func (b *Blade) Listening(addr netip.Addr) bool {
	all := b.added(addr)
	if all == nil {
		return false
	}
	raw, err := all.nfs.streams[0].SyscallConn()
	accepting := 0
	if err == nil {
		err = control(raw, func(fd int) (err error) {
			accepting, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ACCEPTCONN)
			return err
		})
	}
	return err == nil && accepting != 0
}

// bindFloating leaves the endpoint empty for port zero, which is not served.
func (e *endpoint) bindFloating(name string, addr netip.Addr, port uint16, withUDP bool, earlier int) error {
	if port == 0 {
		return nil
	}
	*e = endpoint{port: port, addresses: []netip.Addr{addr}}
	if err := e.listenFloating(netip.AddrPortFrom(addr, port).String(), withUDP, earlier); err != nil {
		return fmt.Errorf("cannot serve %s: %w%s", name, err, likelyCause(err))
	}
	return nil
}

func (e *endpoint) listenFloating(at string, withUDP bool, earlier int) error {
	config := net.ListenConfig{Control: shareable}
	config.SetMultipathTCP(false) // its sockets could not be ended as TCP's are
	listener, err := config.Listen(context.Background(), "tcp", at)
	if err != nil {
		return err
	}
	stream, _ := listener.(*net.TCPListener)
	if e.streams = append(e.streams, stream); !withUDP {
		return nil
	}
	packets, err := config.ListenPacket(context.Background(), "udp", at)
	if err != nil {
		return err
	}
	datagram, _ := packets.(*net.UDPConn)
	if e.datagrams = append(e.datagrams, datagram); earlier == 0 {
		return nil
	}
	return steerTo(datagram, earlier)
}

// shareable lets a socket be bound before the machine has the address, and beside others of the same user.
func shareable(_, _ string, raw syscall.RawConn) error {
	return control(raw, func(fd int) error {
		// This lets resets leave after the address has. It needs the privilege that adding one does.
		_ = unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_TRANSPARENT, 1)
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_FREEBIND, 1), // for IPv6 too
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1),
		)
	})
}

// steerTo sends all of a port's datagrams to the socket that joined it after as
// many others, because nobody but its owner can unbind a UDP socket. When those
// have closed, the number is out of range, and the kernel picks the one that is left.
func steerTo(socket *net.UDPConn, index int) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	program := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: uint32(index)}}
	return control(raw, func(fd int) error {
		return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &program)
	})
}

func control(raw syscall.RawConn, use func(fd int) error) error {
	var failure error
	err := raw.Control(func(fd uintptr) { failure = use(int(fd)) })
	return errors.Join(err, failure)
}
