package floating

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/vldb"
)

const patience = 20 * time.Second

// isRoot reports whether the test can go on here. If not, it has been run under sudo.
func isRoot(t *testing.T) bool {
	if os.Getuid() == 0 {
		return true
	}
	if exec.Command("sudo", "-n", "true").Run() != nil {
		t.Skip("needs root or password-less sudo")
	}
	if out, err := exec.Command("sudo", "-n", os.Args[0], "-test.timeout=2m", "-test.run=^"+t.Name()+"$").CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
	return false
}

// namespace is a thread in a network namespace of its own, which ends with the test.
type namespace struct {
	t      *testing.T
	work   chan func()
	thread int
}

func newNamespace(t *testing.T) *namespace {
	ns := &namespace{t: t, work: make(chan func())}
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends
		for work := range ns.work {
			work()
		}
	}()
	t.Cleanup(func() { close(ns.work) })
	err := ns.try(func() error {
		ns.thread = unix.Gettid()
		return unix.Unshare(unix.CLONE_NEWNET)
	})
	if err != nil {
		t.Skip("cannot make a network namespace:", err)
	}
	ns.do(func() error { return bringUp("lo") })
	return ns
}

func (ns *namespace) try(work func() error) error {
	result := make(chan error)
	ns.work <- func() { result <- work() }
	return <-result
}

func (ns *namespace) do(work func() error) {
	ns.t.Helper()
	if err := ns.try(work); err != nil {
		ns.t.Fatal(err)
	}
}

func bringUp(name string, prefixes ...string) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	for _, prefix := range prefixes {
		a, _ := netlink.ParseAddr(prefix)
		a.Flags = unix.IFA_F_NODAD
		err = errors.Join(err, netlink.AddrAdd(link, a))
	}
	return errors.Join(err, netlink.LinkSetUp(link))
}

// lan is a client with a bridge, into which servers are plugged.
type lan struct{ *namespace }

func newLAN(t *testing.T) lan {
	ns := newNamespace(t)
	ns.do(func() error {
		bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0", HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, 1}}}
		return errors.Join(netlink.LinkAdd(bridge), bringUp("br0", "198.18.0.101/24", "2001:2::101/64"))
	})
	return lan{ns}
}

func (l lan) plug(number string) *namespace {
	ns := newNamespace(l.t)
	l.do(func() error {
		bridge, err := netlink.LinkByName("br0")
		if err != nil {
			return err
		}
		cable := netlink.NewVeth(netlink.LinkAttrs{Name: "port" + number, MasterIndex: bridge.Attrs().Index, TxQLen: -1})
		cable.PeerName, cable.PeerNamespace = "eth0", netlink.NsPid(ns.thread)
		return errors.Join(netlink.LinkAdd(cable), bringUp("port"+number))
	})
	ns.do(func() error { return bringUp("eth0", "198.18.0."+number+"/24", "2001:2::"+number+"/64") })
	return ns
}

// server is a kernel with a real N-blade. It stands for a frozen node when nobody calls it.
type server struct {
	*namespace
	*kernel
}

func (ns *namespace) serve(own string) server {
	s, log := server{namespace: ns}, slog.New(slog.NewTextHandler(ns.t.Output(), nil))
	ns.do(func() error {
		blade, err := nblade.Start(nblade.Config{
			Addresses: []netip.Addr{netip.MustParseAddr(own)}, Ports: nblade.StandardPorts, Volumes: new(vldb.Map), Fabric: cf.NewSwitch(1, nil, nil),
		})
		s.kernel = newKernel(blade, nil, prometheus.NewCounter(prometheus.CounterOpts{Name: "tickles"}), log)
		return err
	})
	ns.t.Cleanup(func() { _, _ = s.close(), s.blade.Close() })
	return s
}

func (s server) claim(p netip.Prefix) {
	s.t.Helper()
	s.do(func() error { return errors.Join(s.take(p), s.announce(p.Addr(), nil)) })
}

func (ns *namespace) has(addr netip.Addr) (found bool) {
	ns.do(func() error {
		all := surveyInterfaces()
		for _, a := range all.addresses {
			found = found || a.IP.Equal(addr.AsSlice())
		}
		return all.err
	})
	return found
}

// connect returns a connection on which NFS has answered. The holder renews meanwhile.
func (l lan) connect(holder server, addr netip.Addr) (conn net.Conn) {
	l.t.Helper()
	eventually(l.t, "a connection", func() bool {
		holder.do(func() error { return holder.keep(addr) })
		err := l.try(func() (err error) {
			conn, err = net.DialTimeout("tcp", netip.AddrPortFrom(addr, 2049).String(), 200*time.Millisecond)
			return err
		})
		if errors.Is(err, syscall.ECONNREFUSED) {
			l.t.Fatal(err)
		}
		return err == nil
	})
	l.t.Cleanup(func() { _ = conn.Close() })
	null := append([]byte{0x80, 0, 0, 40, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 2, 0, 1, 0x86, 0xa3, 0, 0, 0, 3}, make([]byte, 20)...)
	_ = conn.SetDeadline(time.Now().Add(patience))
	_, sendErr := conn.Write(null)
	if _, err := io.ReadFull(conn, make([]byte, 28)); err != nil || sendErr != nil {
		l.t.Fatal(err, sendErr)
	}
	return conn
}

func isReset(conn net.Conn) bool {
	_ = conn.SetDeadline(time.Now().Add(50 * time.Millisecond))
	_, err := conn.Read(make([]byte, 1))
	return errors.Is(err, syscall.ECONNRESET)
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("waited in vain for", what)
		}
	}
}

func eachFamily(t *testing.T, test func(t *testing.T, p netip.Prefix)) {
	if t.Parallel(); !isRoot(t) {
		return
	}
	for _, p := range []netip.Prefix{netip.MustParsePrefix("198.18.0.51/24"), netip.MustParsePrefix("2001:2::51/64")} {
		t.Run(p.Addr().String(), func(t *testing.T) { t.Parallel(); test(t, p) })
	}
}

func TestSilentClientFollowsTheAddress(t *testing.T) {
	eachFamily(t, func(t *testing.T, p netip.Prefix) {
		l, addr := newLAN(t), p.Addr()
		frozen, next := l.plug("1").serve("198.18.0.1"), l.plug("2").serve("198.18.0.2")
		frozen.claim(p)
		conn := l.connect(frozen, addr)
		stranded := frozen.clients(addr)

		next.claim(p)
		if isReset(conn) {
			t.Fatal("the client noticed without a tickle")
		}
		eventually(t, "the reset", func() bool {
			next.do(func() error { return next.announce(addr, stranded) })
			return isReset(conn)
		})
		conn = l.connect(next, addr)
		if len(next.clients(addr)) == 0 {
			t.Error("the client went back to the old holder")
		}

		next.do(func() error { next.drop(addr); return nil })
		if next.has(addr) {
			t.Error("the dropped address is still there")
		}
		eventually(t, "the reset at a handover", func() bool { return isReset(conn) })
	})
}

func TestAddressExpiresAndLeavesTheRestAlone(t *testing.T) {
	eachFamily(t, func(t *testing.T, p netip.Prefix) {
		s := newLAN(t).plug("1").serve("198.18.0.1")
		// A longer prefix would win the route, and a neighbouring address the choice of a source.
		s.claim(netip.PrefixFrom(p.Addr(), p.Bits()+2))
		s.do(func() error {
			routes, err := netlink.RouteGet(p.Addr().Prev().AsSlice())
			if err == nil && routes[0].Src.Equal(p.Addr().AsSlice()) {
				return errors.New("the floating address is picked as a source")
			}
			return errors.Join(err, Check([]netip.Prefix{p}))
		})
		eventually(t, "the expiry", func() bool { return !s.has(p.Addr()) })
		if !s.has(netip.MustParseAddr("198.18.0.1")) || !s.has(netip.MustParseAddr("2001:2::1")) {
			t.Error("it took another address with it")
		}
	})
}

func TestNodesInOneNamespace(t *testing.T) {
	eachFamily(t, func(t *testing.T, p netip.Prefix) {
		l, addr := newLAN(t), p.Addr()
		ns := l.plug("1")
		ns.do(func() error { return bringUp("eth0", "198.18.0.2/24") })
		frozen, next := ns.serve("198.18.0.1"), ns.serve("198.18.0.2")
		var bystander net.Listener
		frozen.claim(p)
		conn := l.connect(frozen, addr)
		ns.do(func() (err error) {
			bystander, err = net.Listen("tcp", netip.AddrPortFrom(addr, 8080).String())
			return err
		})
		defer bystander.Close()

		next.claim(p)
		eventually(t, "the reset", func() bool { return isReset(conn) })
		for range 8 {
			conn = l.connect(next, addr)
		}
		if n := len(next.clients(addr)); n < 8 {
			t.Errorf("the new holder has %d of 8 connections", n)
		}
		if ns.try(func() error { return frozen.keep(addr) }) == nil {
			t.Error("the old holder does not notice")
		}
		ns.do(func() error { frozen.drop(addr); return nil })
		if !ns.has(addr) || isReset(conn) {
			t.Error("the old holder's drop harmed the new one")
		}
		ns.do(func() error {
			if left, err := listSockets(tcp, listening, addr, 8080); len(left) != 1 {
				return errors.Join(errors.New("another program's listener was ended"), err)
			}
			next.drop(addr)
			return nil
		})
		if ns.has(addr) {
			t.Error("the last holder left the address behind")
		}
	})
}

func TestCheckNamesTheCause(t *testing.T) {
	if !isRoot(t) {
		return
	}
	ns := newLAN(t).plug("1")
	expect := func(prefix, want string) {
		t.Helper()
		if err := ns.try(func() error { return Check([]netip.Prefix{netip.MustParsePrefix(prefix)}) }); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", prefix, err, want)
		}
	}
	expect("198.18.1.51/24", "no interface of this machine has an address in the subnet")
	expect("2001:3::51/64", "no interface of this machine has an address in the subnet")
	expect("198.18.0.1/24", "already an address of this machine")
	ns.do(func() error { // only this thread gives them up
		return unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &new([2]unix.CapUserData)[0])
	})
	expect("198.18.0.51/24", "CAP_NET_ADMIN and CAP_NET_RAW")
}
