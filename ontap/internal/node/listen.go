package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
	"github.com/sheafnas/sheaf/ontap/internal/membership"
)

// freePortAttempts bounds the search for a port that is free on every address.
const freePortAttempts = 32

// listen binds the ports. One that the file gives is bound, or the start fails.
// Any other is the one last picked, else the standard one, else a free one.
func (n *Node) listen() error {
	remembered, err := n.dir.Ports()
	if err != nil {
		return err
	}
	host := &n.Admin.Host
	if n.settings.Node.Role.HasNBlade() {
		if n.nblade, err = n.startNBlade(remembered); err != nil {
			return err
		}
		n.closers = append(n.closers, n.nblade.Close)
		bound := n.nblade.Ports()
		host.MountOptions, host.Ports.Portmap, host.Ports.NFS, host.Ports.Mount = n.nblade.MountOptions(), bound.Portmap, bound.NFS, bound.Mount
	}
	n.serveDirectory()
	if err := n.startFloating(); err != nil {
		return err
	}
	if err := n.serveSSH(remembered); err != nil {
		return err
	}
	if err := n.serveHTTPS(remembered); err != nil {
		return err
	}
	if err := n.startSNMP(remembered.SNMP); err != nil {
		return err
	}
	askReport.Handle(n.control, func(context.Context, cf.NodeID, struct{}) (admin.Report, error) { return n.report(), nil })
	n.answerInquiries()
	n.answerAboutKerberos()
	askClients.Handle(n.control, func(context.Context, cf.NodeID, struct{}) ([]admin.ServedClient, error) { return n.clients(), nil })
	n.remember(remembered)
	n.answering.Store(n.Admin)
	return nil
}

// fixed reports whether the file names one port, and not just any free one.
func fixed(given *uint16) bool { return given != nil && *given != 0 }

func firstChoice(given *uint16, remembered, standard uint16) uint16 {
	if given != nil {
		return cmp.Or(*given, remembered)
	}
	return cmp.Or(remembered, standard)
}

func (n *Node) startNBlade(remembered datadir.Ports) (*nblade.Blade, error) {
	given, standard := n.settings.Node.Ports, nblade.StandardPorts
	current := func() bool { return n.provided.Load() && n.members.Current() }
	n.holders = holders.Start(holders.Config{
		Node: n.id, DB: n.db, Scheduler: sched.System{}, Lease: n.settings.NFS4.Lease, Up: n.members.Up, Current: current,
		Staleness: membership.MaxStaleness, Log: n.log,
	})
	n.closers = append(n.closers, func() error { n.holders.Close(); return nil })
	fabric, err := n.attachNBlade()
	if err != nil {
		return nil, err
	}
	keys, err := n.keysOfRPC()
	if err != nil {
		return nil, err
	}
	config := nblade.Config{
		Addresses: n.addresses, Volumes: n.db, Fabric: fabric, Holders: n.holders, Domain: n.settings.NFS4.Domain, PNFS: n.pnfs(),
		Current: current, Log: n.log, Metrics: n.metrics, Meter: n.startMeter(), Limiter: n.startLimiter(), TLS: keys,
		Kerberos:   nblade.Kerberos{Keytab: n.keytab, Realms: n.settings.Kerberos.Realms},
		Neighbours: nblade.Neighbours{Control: n.control, Others: n.otherNBlades}, NoFairQueueing: n.settings.NoFairQueueing,
		Ports: nblade.Ports{
			Portmap: firstChoice(given.Portmap, 0, standard.Portmap), // clients look for it nowhere else
			NFS:     firstChoice(given.NFS, remembered.NFS, standard.NFS),
			Mount:   firstChoice(given.Mount, remembered.Mount, standard.Mount),
		},
		Fallback: nblade.Fallback{Portmap: !fixed(given.Portmap), NFS: !fixed(given.NFS), Mount: !fixed(given.Mount)},
	}
	config.AlwaysNames = n.settings.NFS4.AlwaysNames
	if config.Names, err = n.settings.Directory.Names(); err != nil {
		return nil, err
	}
	if len(n.settings.Floating) > 0 && len(n.settings.Nodes) > 1 {
		// A mount follows a floating address only to the same port.
		config.Ports.NFS, config.Fallback.NFS = firstChoice(given.NFS, 0, standard.NFS), false
	}
	blade, err := nblade.Start(config)
	return blade, advise(err)
}

// advise adds the remedy to an error about a port that the file gave.
func advise(err error) error {
	if isTaken(err) {
		return fmt.Errorf("%w: free the port, or change it under the node's ports", err)
	}
	return err
}

func isTaken(err error) bool {
	return errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, syscall.EACCES)
}

// listenTCP binds the port of a service on all of the node's own addresses.
func (n *Node) listenTCP(service string, given *uint16, remembered, standard uint16) ([]net.Listener, uint16, error) {
	return bindPort(n, service, given, remembered, standard, listenOnAll)
}

// bindPort takes a free port if the first choice is taken, unless the file has fixed it.
func bindPort[Socket any](n *Node, service string, given *uint16, remembered, standard uint16, bind func([]netip.Addr, uint16) ([]Socket, uint16, error)) ([]Socket, uint16, error) {
	first := firstChoice(given, remembered, standard)
	sockets, port, err := bind(n.addresses, first)
	for i := 0; i < freePortAttempts && isTaken(err) && !fixed(given); i++ {
		sockets, port, err = bind(n.addresses, 0)
	}
	if err != nil {
		return nil, 0, advise(fmt.Errorf("cannot serve %s: %w", service, err))
	}
	if first != 0 && port != first {
		n.log.Warn("serving "+service+" on a free port", "taken", first, "port", port)
	}
	return sockets, port, nil
}

// listenOnAll takes one TCP port on every address, or on none.
func listenOnAll(addresses []netip.Addr, port uint16) ([]net.Listener, uint16, error) {
	var listeners []net.Listener
	for _, addr := range addresses {
		network := "tcp6"
		if addr.Is4() {
			network = "tcp4"
		}
		l, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(netip.AddrPortFrom(addr, port)))
		if err != nil {
			for _, l := range listeners {
				_ = l.Close() // it has served nobody
			}
			return nil, 0, err
		}
		bound, _ := l.Addr().(*net.TCPAddr)
		listeners, port = append(listeners, l), bound.AddrPort().Port()
	}
	return listeners, port, nil
}

// remember stores the ports that were picked. Failing to is no reason not to serve.
func (n *Node) remember(last datadir.Ports) {
	given, bound := n.settings.Node.Ports, n.Admin.Host.Ports
	picked := func(given *uint16, bound uint16) uint16 {
		if fixed(given) {
			return 0
		}
		return bound
	}
	next := datadir.Ports{
		NFS:     picked(given.NFS, bound.NFS),
		Mount:   picked(given.Mount, bound.Mount),
		Metrics: picked(given.Metrics, bound.Metrics),
		HTTPS:   picked(given.HTTPS, bound.HTTPS),
		SSH:     picked(given.SSH, bound.SSH),
		SNMP:    picked(given.SNMP, bound.SNMP),
	}
	if last.NFS != 0 && bound.NFS != 0 && last.NFS != bound.NFS {
		n.log.Warn("NFS has moved to another port, so clients must mount again; to move back, stop the node and remove ports.json",
			"from", last.NFS, "to", bound.NFS)
	}
	if next == last {
		return
	}
	if err := n.dir.RememberPorts(next); err != nil {
		n.log.Warn("the ports could not be stored, so mounts may not survive a restart", "error", err)
	}
}
