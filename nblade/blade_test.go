package nblade

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/mount"
	"github.com/sheafnas/sheaf/nblade/internal/nfs3"
	"github.com/sheafnas/sheaf/nblade/internal/portmap"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/vldb"
)

// No test here uses the standard ports, which are this machine's.

func configOn(ports Ports, addresses ...string) Config {
	config := Config{Ports: ports, Volumes: new(vldb.Map), Fabric: cf.NewSwitch(1, nil, nil)}
	for _, address := range addresses {
		config.Addresses = append(config.Addresses, netip.MustParseAddr(address))
	}
	return config
}

func mustStart(t *testing.T, config Config) *Blade {
	t.Helper()
	b, err := Start(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := b.Close(); err != nil {
			t.Error(err)
		}
	})
	return b
}

func call(t *testing.T, host string, port uint16, program, version, procedure uint32, args ...uint32) (xdr.Reader, error) {
	conn, err := net.Dial("tcp", net.JoinHostPort(host, fmt.Sprint(port)))
	if err != nil {
		return xdr.Reader{}, err
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
	w := xdr.NewWriter(make([]byte, 4*len(args)))
	for _, arg := range args {
		w.Uint32(arg)
	}
	return (&rpc.Client{Stream: conn, Program: program, Version: version}).Call(procedure, w.Bytes())
}

// portOf asks a portmapper for version 3 of a program on TCP.
func portOf(t *testing.T, host string, portmapper uint16, program uint32) uint16 {
	t.Helper()
	results, err := call(t, host, portmapper, portmap.ProgramNumber, 2, 3, program, 3, 6, 0)
	if err != nil {
		t.Fatal(err)
	}
	return uint16(results.Uint32())
}

func expectServing(t *testing.T, b *Blade, host string) {
	t.Helper()
	for program, port := range map[uint32]uint16{nfs3.ProgramNumber: b.Ports().NFS, mount.ProgramNumber: b.Ports().Mount} {
		if _, err := call(t, host, port, program, 3, 0); err != nil {
			t.Errorf("program %d on %s: %v", program, host, err)
		}
		if b.Ports().Portmap != 0 && portOf(t, host, b.Ports().Portmap, program) != port {
			t.Errorf("the portmapper on %s does not give port %d for program %d", host, port, program)
		}
	}
}

func TestBindsOnlyItsAddresses(t *testing.T) {
	b := mustStart(t, configOn(Ports{}, "127.0.0.2", "127.0.0.3", "::ffff:127.0.0.3"))
	expectServing(t, b, "127.0.0.2")
	expectServing(t, b, "127.0.0.3")
	expectServing(t, mustStart(t, configOn(b.Ports(), "127.0.0.4")), "127.0.0.4")
}

func needIPv6(t *testing.T) {
	probe, err := net.Listen("tcp6", "[::1]:0")
	if err != nil {
		t.Skipf("no IPv6 on loopback: %v", err)
	}
	_ = probe.Close()
}

func TestStatdCanRegisterOverIPv6WithAnIPv4Node(t *testing.T) {
	needIPv6(t)
	const statd, set = 100024, 1
	b := mustStart(t, configOn(Ports{}, "127.0.0.1"))
	if _, err := call(t, "::1", b.Ports().Portmap, portmap.ProgramNumber, 2, set, statd, 3, 6, 700); err != nil {
		t.Fatal(err)
	}
	if port := portOf(t, "127.0.0.1", b.Ports().Portmap, statd); port != 700 {
		t.Errorf("statd is said to be on port %d", port)
	}
}

func TestBothFamilies(t *testing.T) {
	needIPv6(t)
	b := mustStart(t, configOn(Ports{}, "::1", "127.0.0.1"))
	expectServing(t, b, "::1")
	expectServing(t, b, "127.0.0.1")
	if options := b.MountOptions(); !strings.Contains(options, "proto=tcp6") {
		t.Errorf("options for an IPv6 address: %q", options)
	}
}

func TestUnspecifiedAddressCoversItsFamily(t *testing.T) {
	config := configOn(Ports{}, "127.0.0.1", "0.0.0.0", "::1")
	if got, err := config.check(); err != nil || fmt.Sprint(got) != "[0.0.0.0 ::1]" {
		t.Errorf("would bind %v: %v", got, err)
	}
}

func TestRestartTakesTheSamePortsAndRegistry(t *testing.T) {
	config := configOn(Ports{}, "127.0.0.1")
	config.Metrics = prometheus.NewRegistry()
	for range 3 {
		b := mustStart(t, config)
		expectServing(t, b, "127.0.0.1") // leaves connections for Close to end
		config.Ports = b.Ports()
		if err := b.Close(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestBesideAnotherServer(t *testing.T) {
	first := mustStart(t, configOn(Ports{}, "127.0.0.1"))
	config := configOn(first.Ports(), "127.0.0.1")
	if _, err := Start(config); err == nil || !strings.Contains(err.Error(), "another NFS server") {
		t.Fatalf("starting on taken ports: %v", err)
	}
	config.Fallback = Fallback{Portmap: true, NFS: true, Mount: true}
	second := mustStart(t, config)
	ports := second.Ports()
	if ports.Portmap != 0 || ports.NFS == first.Ports().NFS || ports.Mount == first.Ports().Mount {
		t.Errorf("got %+v beside %+v", ports, first.Ports())
	}
	if want := fmt.Sprintf("vers=3,proto=tcp,port=%d,mountport=%d,nolock", ports.NFS, ports.Mount); second.MountOptions() != want {
		t.Errorf("got options %q, want %q", second.MountOptions(), want)
	}
	expectServing(t, second, "127.0.0.1")
	expectServing(t, first, "127.0.0.1")
}

func TestTakenUDPPortIsNotShared(t *testing.T) {
	taken, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	port := taken.LocalAddr().(*net.UDPAddr).AddrPort().Port()
	for name, ports := range map[string]Ports{"MOUNT": {Mount: port}, "portmap": {Portmap: port}} {
		config := configOn(ports, "127.0.0.1")
		if _, err := Start(config); err == nil || !strings.Contains(err.Error(), "cannot serve "+name) {
			t.Errorf("%s on a taken port: %v", name, err)
		}
		config.Fallback = Fallback{Portmap: true, NFS: true, Mount: true}
		if got := mustStart(t, config).Ports(); got.Mount == port || got.Portmap == port {
			t.Errorf("fell back to %+v", got)
		}
	}
}

func TestBadConfigNamesTheCause(t *testing.T) {
	noFabric := configOn(Ports{}, "127.0.0.1")
	noFabric.Fabric = nil
	for want, config := range map[string]Config{
		"no address":            configOn(Ports{}),
		"a fabric":              noFabric,
		"their own port":        configOn(Ports{NFS: 5000, Mount: 5000}, "127.0.0.1"),
		"not the address of a ": configOn(Ports{}, "224.0.0.1"),
	} {
		if _, err := Start(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %q", err, want)
		}
	}
}
