package portmap

import (
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

const nfsProgram = 100003

func listen(t *testing.T) (*net.TCPListener, netip.AddrPort) {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener, listener.Addr().(*net.TCPAddr).AddrPort()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startRPCBind runs our own portmapper, empty, as the neighbor.
func startRPCBind(t *testing.T) netip.AddrPort {
	listener, at := listen(t)
	server := rpc.NewServer(slog.New(slog.DiscardHandler), nil)
	server.ServeTCP(listener, server.Service(Programs(nil)...), nil)
	t.Cleanup(func() { must(t, server.Close()) })
	return at
}

type nfsServer struct {
	*Neighbor
	listener *net.TCPListener
	mappings []Mapping
}

func startNFS(t *testing.T, rpcbind netip.AddrPort, versions ...uint32) (nfsServer, error) {
	neighbor, err := FindNeighbor(rpcbind.Port(), nfsProgram)
	must(t, err)
	listener, at := listen(t)
	s := nfsServer{Neighbor: neighbor, listener: listener}
	for _, version := range versions {
		s.mappings = append(s.mappings, Mapping{nfsProgram, version, TCP, Universal(at), guestOwner})
	}
	return s, neighbor.Register(s.mappings)
}

func expectTable(t *testing.T, rpcbind netip.AddrPort, want []Mapping) {
	t.Helper()
	var got []Mapping
	must(t, talk("tcp", rpcbind.String(), func(s *session) (err error) {
		got, err = s.dump()
		return err
	}))
	if !slices.Equal(got, want) {
		t.Errorf("rpcbind holds %v, want %v", got, want)
	}
}

func TestRegistrationPassesOnlyFromTheDead(t *testing.T) {
	rpcbind := startRPCBind(t)
	first, err := startNFS(t, rpcbind, 4)
	must(t, err)
	second, err := startNFS(t, rpcbind, 3)
	if err == nil || !strings.Contains(err.Error(), "another server") {
		t.Errorf("registering beside a live server: %v", err)
	}
	must(t, second.Unregister())
	expectTable(t, rpcbind, first.mappings)

	must(t, first.listener.Close())
	third, err := startNFS(t, rpcbind, 3, 4)
	must(t, err)
	must(t, first.Unregister()) // too late to matter
	expectTable(t, rpcbind, third.mappings)
	must(t, third.Unregister())
	expectTable(t, rpcbind, nil)
}

func TestFailedRegistrationLeavesNothing(t *testing.T) {
	rpcbind := startRPCBind(t)
	var tooMany []uint32
	for version := range uint32(maxGuests + 1) {
		tooMany = append(tooMany, version)
	}
	if _, err := startNFS(t, rpcbind, tooMany...); err == nil || !strings.Contains(err.Error(), "refused") {
		t.Errorf("registering more than fits: %v", err)
	}
	expectTable(t, rpcbind, nil)
}

func TestSilentNeighborDoesNotHangTheStart(t *testing.T) {
	_, at := listen(t)
	if _, err := FindNeighbor(at.Port()); err == nil || !strings.Contains(err.Error(), "no rpcbind answers") {
		t.Errorf("got %v", err)
	}
}
