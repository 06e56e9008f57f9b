package portmap

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

const (
	// localSocket is where rpcbind takes calls whose user it can identify.
	localSocket = "/var/run/rpcbind.sock"
	// sessionTimeout bounds one connection to rpcbind, which holds up a start or a stop.
	sessionTimeout = 500 * time.Millisecond
)

// Neighbor is a portmapper that another process runs on this machine.
type Neighbor struct {
	loopback netip.AddrPort
	programs []uint32
	stale    []Mapping
	rival    *Mapping
	ours     []Mapping
}

// FindNeighbor asks the portmapper on a loopback port who serves the given
// programs. It tells the living from the dead by whether their ports are taken,
// so it must run before we take ours.
func FindNeighbor(port uint16, programs ...uint32) (*Neighbor, error) {
	var firstErr error
	for _, addr := range [...]netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()} {
		n := &Neighbor{loopback: netip.AddrPortFrom(addr, port), programs: programs}
		err := talk("tcp", n.loopback.String(), n.survey)
		if err == nil {
			return n, nil
		}
		if firstErr == nil {
			firstErr = err
		}
	}
	return nil, fmt.Errorf("no rpcbind answers on port %d: %w", port, firstErr)
}

// Programs returns those that FindNeighbor asked about.
func (n *Neighbor) Programs() []uint32 { return n.programs }

func (n *Neighbor) survey(s *session) error {
	mappings, err := s.dump()
	for _, m := range mappings {
		switch {
		case !slices.Contains(n.programs, m.Program) || !m.NetID.isIP():
		case isAbandoned(m):
			n.stale = append(n.stale, m)
		default:
			n.rival = &m
		}
	}
	return err
}

// isAbandoned reports whether it is certain that nobody listens at a mapping's address.
func isAbandoned(m Mapping) bool {
	at, ok := parseUniversal(m.Address)
	if !ok {
		return false
	}
	network := string(m.NetID)
	if !m.NetID.is6() {
		network += "4"
	}
	var (
		probe interface{ Close() error }
		err   error
	)
	if m.NetID.isDatagram() {
		probe, err = net.ListenUDP(network, net.UDPAddrFromAddrPort(at))
	} else {
		probe, err = net.ListenTCP(network, net.TCPAddrFromAddrPort(at))
	}
	if err != nil {
		return errors.Is(err, syscall.EADDRNOTAVAIL)
	}
	return probe.Close() == nil
}

// Register replaces stale mappings with ours. It changes nothing while another
// server is alive, and after a failure leaves none of ours behind.
func (n *Neighbor) Register(ours []Mapping) error {
	if n.rival != nil {
		return fmt.Errorf("another server has registered program %d at %q", n.rival.Program, n.rival.Address)
	}
	n.ours = ours
	err := n.change(func(s *session) error {
		if err := s.withdraw(n.stale); err != nil {
			return err
		}
		for _, m := range ours {
			if err := s.require(procSet, m); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		_ = n.Unregister() // the first error is the one that explains
	}
	return err
}

// Unregister removes those of our mappings that are still ours.
func (n *Neighbor) Unregister() error {
	if len(n.ours) == 0 {
		return nil
	}
	err := n.change(func(s *session) error { return s.withdraw(n.ours) })
	n.ours = nil
	return err
}

// change tries loopback, and then the local socket, where root may do more. The
// socket is a file and can belong to the rpcbind of another network namespace,
// so it is used only if it shows the same table.
func (n *Neighbor) change(edit func(*session) error) error {
	var table []Mapping
	err := talk("tcp", n.loopback.String(), func(s *session) error {
		err := edit(s)
		if err != nil {
			table, _ = s.dump() // without it, the socket is not tried
		}
		return err
	})
	if err == nil || table == nil || n.loopback.Port() != Port {
		return err
	}
	socketErr := talk("unix", localSocket, func(s *session) error {
		if same, err := s.dump(); err != nil || !slices.Equal(same, table) {
			return errors.New("the socket belongs to another rpcbind")
		}
		return edit(s)
	})
	if socketErr != nil {
		return fmt.Errorf("%w; through %s: %w", err, localSocket, socketErr)
	}
	return nil
}

// session is one connection to an rpcbind.
type session struct{ client rpc.Client }

func talk(network, address string, use func(*session) error) error {
	stream, err := net.DialTimeout(network, address, sessionTimeout)
	if err != nil {
		return err
	}
	defer func() { _ = stream.Close() }() // every call has had its answer
	if err := stream.SetDeadline(time.Now().Add(sessionTimeout)); err != nil {
		return err
	}
	return use(&session{rpc.Client{Stream: stream, Program: ProgramNumber, Version: 3}})
}

func (s *session) dump() ([]Mapping, error) {
	results, err := s.client.Call(procDump, nil)
	if err != nil {
		return nil, err
	}
	var mappings []Mapping
	for results.Bool() {
		mappings = append(mappings, decodeMapping(&results))
	}
	if results.Failed() {
		return nil, errors.New("rpcbind sent a malformed table")
	}
	return mappings, nil
}

// withdraw unsets those of the mappings that still have their address.
func (s *session) withdraw(mappings []Mapping) error {
	table, err := s.dump()
	if err != nil {
		return err
	}
	for _, m := range mappings {
		if !slices.ContainsFunc(table, m.sameBinding) {
			continue
		}
		if err := s.require(procUnset, m); err != nil {
			return err
		}
	}
	return nil
}

// require calls SET or UNSET, and fails if the answer is no.
func (s *session) require(procedure uint32, m Mapping) error {
	args := xdr.NewWriter(make([]byte, maxMappingSize))
	m.encode(&args)
	results, err := s.client.Call(procedure, args.Bytes())
	if err == nil && !results.Bool() {
		err = fmt.Errorf("rpcbind refused to change version %d of program %d on %s", m.Version, m.Program, m.NetID)
	}
	return err
}
