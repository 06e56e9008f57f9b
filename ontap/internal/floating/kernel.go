package floating

import (
	"errors"
	"log/slog"
	"net/netip"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/vldb"
)

// kernel is the real host. An address is listened on for as long as the machine
// has it, because a refused connection costs a Linux client three seconds.
//
// Several nodes may share one network namespace, and with it the address. A new
// holder therefore ends the sockets that an earlier one has there, and a node that
// finds another's listener leaves the address in place.
type kernel struct {
	blade    *nblade.Blade
	accepted func()
	tickles  prometheus.Counter
	log      *slog.Logger

	places    map[netip.Addr]place // of the addresses that it has
	announcer announcer
}

func newKernel(blade *nblade.Blade, accepted func(), tickles prometheus.Counter, log *slog.Logger) *kernel {
	return &kernel{blade: blade, accepted: accepted, tickles: tickles, log: log, places: make(map[netip.Addr]place)}
}

func (k *kernel) close() error { return k.announcer.close() }

func (k *kernel) faults(addresses []*vldb.Address) map[netip.Addr]error {
	if len(addresses) == 0 {
		return nil
	}
	faults := make(map[netip.Addr]error)
	interfaces := surveyInterfaces()
	for _, address := range addresses {
		at, err := interfaces.placeFor(address.Prefix)
		if err == nil {
			err = at.linkFault()
		}
		if err != nil {
			faults[address.Prefix.Addr()] = err
		}
	}
	return faults
}

func (k *kernel) take(p netip.Prefix) error {
	at, err := surveyInterfaces().placeFor(p)
	if err != nil {
		return err
	}
	addr := p.Addr()
	stale, earlier := k.staleSockets(addr)
	if err := k.blade.AddAddress(addr, earlier, k.accepted); err != nil {
		return err
	}
	for _, s := range stale {
		if err := s.destroy(); err != nil {
			k.log.Warn("cannot end an earlier holder's sockets, so clients may wait for it: nodes that share a network namespace need CONFIG_INET_DIAG_DESTROY",
				"address", addr, "error", err)
			break
		}
	}
	if err := at.add(); err != nil {
		k.blade.DropAddress(addr)
		return err
	}
	k.places[addr] = at
	return nil
}

// staleSockets returns the TCP sockets on an address's ports, listeners first so that
// no reset client comes back to one, and how many processes have UDP sockets there.
// A kernel that cannot list sockets is taken to have none.
func (k *kernel) staleSockets(addr netip.Addr) (stale []socket, earlier int) {
	ports := k.blade.Ports()
	for _, states := range []uint32{listening, connected} {
		found, _ := listSockets(tcp, states, addr, ports.Portmap, ports.NFS, ports.Mount)
		stale = append(stale, found...)
	}
	datagrams, _ := listSockets(udp, anyState, addr, ports.Mount)
	return stale, len(datagrams)
}

func (k *kernel) keep(addr netip.Addr) error {
	if !k.blade.Listening(addr) {
		return errors.New("another node on this machine has taken it")
	}
	return k.places[addr].add()
}

func (k *kernel) drop(addr netip.Addr) {
	if !k.isShared(addr) {
		if err := k.places[addr].remove(); err != nil {
			k.log.Warn("cannot remove a floating address, which will expire", "address", addr, "error", err)
		}
	}
	k.blade.DropAddress(addr)
	delete(k.places, addr)
}

// isShared reports whether another node in this network namespace listens on the address.
func (k *kernel) isShared(addr netip.Addr) bool {
	listeners, _ := listSockets(tcp, listening, addr, k.blade.Ports().NFS)
	return len(listeners) > 1 || len(listeners) == 1 && !k.blade.Listening(addr)
}

func (k *kernel) announce(addr netip.Addr, clients []netip.AddrPort) error {
	// This also mends a removal by an earlier holder that crossed our take.
	if err := k.keep(addr); err != nil {
		return err
	}
	failure := k.announcer.announce(k.places[addr].link.Attrs(), addr)
	sent, err := tickle(netip.AddrPortFrom(addr, k.blade.Ports().NFS), clients)
	k.tickles.Add(float64(sent))
	return errors.Join(failure, err)
}

func (k *kernel) callBack(addr netip.Addr, clients []netip.AddrPort) { k.blade.CallBack(addr, clients) }

func (k *kernel) clients(addr netip.Addr) []netip.AddrPort { return k.blade.Clients(addr) }
