package node

import (
	"context"
	"encoding/hex"
	"net"
	"net/netip"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/snmp"
)

// startSNMP starts the agent if the file has one. It binds no floating address,
// because a manager expects the same engine and uptime at an address each time.
func (n *Node) startSNMP(remembered uint16) error {
	if n.settings.SNMP == nil {
		return nil
	}
	settings, warnings, err := n.settings.SNMP.WithSecrets()
	if err != nil {
		return err
	}
	for _, warning := range warnings {
		n.log.Warn(warning)
	}
	engine, err := n.dir.BootSNMPEngine(snmp.NewEngineID())
	if err != nil {
		// A full disk must not keep down the node that can empty it.
		n.log.Error("serving without SNMP until the next start", "error", err)
		return nil
	}
	sockets, port, err := bindPort(n, "SNMP", n.settings.Node.Ports.SNMP, remembered, config.StandardSNMPPort, bindUDPOnAll)
	if err != nil {
		return err
	}
	server, err := snmp.Start(&snmp.Config{
		Settings: settings, Cluster: n.db.Map().Cluster.Name, Node: n.db.Map().NodeName(n.id), Addresses: n.Admin.Host.Addresses,
		EngineID: engine.ID, Boots: engine.Boots, Now: time.Now, Log: n.log, Metrics: n.metrics,
		Survey: func(ctx context.Context) *admin.Survey { return n.answering.Load().Survey(ctx) },
	}, sockets)
	if err != nil {
		return err
	}
	n.closers, n.onEvent = append(n.closers, server.Close), append(n.onEvent, server.Notify)
	n.Admin.Host.Ports.SNMP, n.Admin.Host.SNMPEngine, n.Admin.TestTraps = port, hex.EncodeToString(engine.ID), server.Test
	return nil
}

// bindUDPOnAll takes one UDP port on every address, or on none.
func bindUDPOnAll(addresses []netip.Addr, port uint16) ([]*net.UDPConn, uint16, error) {
	var sockets []*net.UDPConn
	for _, addr := range addresses {
		network := "udp6"
		if addr.Is4() {
			network = "udp4"
		}
		socket, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, port)))
		if err != nil {
			for _, socket := range sockets {
				_ = socket.Close() // it has served nobody
			}
			return nil, 0, err
		}
		bound, _ := socket.LocalAddr().(*net.UDPAddr)
		sockets, port = append(sockets, socket), bound.AddrPort().Port()
	}
	return sockets, port, nil
}
