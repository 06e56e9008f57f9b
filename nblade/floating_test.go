package nblade

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/nfs3"
	"github.com/sheafnas/sheaf/nblade/internal/portmap"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

func TestFloatingAddressComesAndGoes(t *testing.T) {
	b, addr := mustStart(t, configOn(Ports{}, "127.0.0.2")), netip.MustParseAddr("127.0.0.51")
	nfs, accepted := netip.AddrPortFrom(addr, b.Ports().NFS), make(chan struct{}, 8)
	for range 2 {
		if err := b.AddAddress(addr, 0, func() { accepted <- struct{}{} }); err != nil {
			t.Fatal(err)
		}
		if err := b.AddAddress(addr, 0, nil); err == nil || !b.Listening(addr) {
			t.Fatalf("adding it twice: %v, and listening is %v", err, b.Listening(addr))
		}
		conn, err := net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(nfs))
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		<-accepted
		if got, want := b.Clients(addr), netip.MustParseAddrPort(conn.LocalAddr().String()); !slices.Equal(got, []netip.AddrPort{want}) {
			t.Errorf("the clients are %v, want %v", got, want)
		}
		expectServing(t, b, addr.String())
		<-accepted
		if got, want := universalOf(t, netip.AddrPortFrom(addr, b.Ports().Portmap)), portmap.Universal(nfs); got != want {
			t.Errorf("the portmapper says %q, want %q", got, want)
		}

		b.DropAddress(addr)
		_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
		if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("after the drop a client reads %v, want a reset", err)
		}
		if _, err := call(t, addr.String(), nfs.Port(), nfs3.ProgramNumber, 3, 0); err == nil || b.Listening(addr) || b.Clients(addr) != nil {
			t.Error("the dropped address is still served")
		}
		expectServing(t, b, "127.0.0.2")
	}
}

func TestClientThatIsCalledBackIsServed(t *testing.T) {
	b, addr := mustStart(t, configOn(Ports{}, "127.0.0.2")), netip.MustParseAddr("127.0.0.54")
	client, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 101)}) // answers a SYN, as one that connects does
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	accepted, clients := make(chan struct{}, 1), []netip.AddrPort{netip.MustParseAddrPort(client.Addr().String())}
	if err := b.AddAddress(addr, 0, func() { accepted <- struct{}{} }); err != nil {
		t.Fatal(err)
	}
	b.CallBack(addr, clients)
	_ = client.SetDeadline(time.Now().Add(10 * time.Second))
	conn, err := client.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
	if _, err := (&rpc.Client{Stream: conn, Program: nfs3.ProgramNumber, Version: 3}).Call(0, nil); err != nil {
		t.Fatal(err)
	}
	if <-accepted; !slices.Equal(b.Clients(addr), clients) {
		t.Errorf("the clients are %v, want %v", b.Clients(addr), clients)
	}
}

// universalOf asks rpcbind where NFS is.
func universalOf(t *testing.T, at netip.AddrPort) string {
	t.Helper()
	results, err := call(t, at.Addr().String(), at.Port(), portmap.ProgramNumber, 4, 3, nfs3.ProgramNumber, 3, 0, 0, 0)
	if err != nil {
		t.Fatal(err)
	}
	return string(results.Opaque())
}

func TestFloatingAddressNeedNotExistYet(t *testing.T) {
	needIPv6(t)
	b := mustStart(t, configOn(Ports{}, "127.0.0.2"))
	for _, addr := range []string{"192.0.2.51", "2001:db8::51"} {
		if err := b.AddAddress(netip.MustParseAddr(addr), 0, nil); err != nil {
			t.Error(err)
		}
	}
}

func TestFloatingAddressThatCannotBeBoundLeavesNothing(t *testing.T) {
	b, addr := mustStart(t, configOn(Ports{}, "127.0.0.2")), netip.MustParseAddr("127.0.0.52")
	squatter, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(addr, b.Ports().Mount)))
	if err != nil {
		t.Fatal(err)
	}
	defer squatter.Close()
	if err := b.AddAddress(addr, 0, nil); err == nil || !strings.Contains(err.Error(), "cannot serve MOUNT") {
		t.Errorf("got %v", err)
	}
	if _, err := call(t, addr.String(), b.Ports().NFS, nfs3.ProgramNumber, 3, 0); err == nil {
		t.Error("NFS is still served")
	}
}

func TestDatagramsGoToTheLatestHolder(t *testing.T) {
	b, addr := mustStart(t, configOn(Ports{}, "127.0.0.2")), netip.MustParseAddr("127.0.0.53")
	var frozen endpoint // has its sockets, and reads none
	if err := frozen.bindFloating("portmap", addr, b.Ports().Portmap, true, 0); err != nil {
		t.Fatal(err)
	}
	defer frozen.close()
	if err := b.AddAddress(addr, 1, nil); err != nil {
		t.Fatal(err)
	}
	null := xdr.NewWriter(make([]byte, 40))
	for _, word := range []uint32{1, 0, 2, portmap.ProgramNumber, 2, 0, uint32(rpc.AuthNone), 0, uint32(rpc.AuthNone), 0} {
		null.Uint32(word)
	}
	for i := range 32 {
		if i == 16 {
			frozen.close()
		}
		conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, b.Ports().Portmap)))
		if err != nil {
			t.Fatal(err)
		}
		_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
		_, sendErr := conn.Write(null.Bytes())
		_, err = conn.Read(make([]byte, 64))
		if err := errors.Join(sendErr, err, conn.Close()); err != nil {
			t.Fatalf("datagram %d: %v", i, err)
		}
	}
}
