package rpc

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

const (
	// datagramReaders is how many calls one UDP socket serves at once.
	datagramReaders = 2
	controlBytes    = 128
)

// ServeUDP serves a socket of one address family in the background, until Close or Drop closes it.
func (s *Server) ServeUDP(socket *net.UDPConn, service *Service) error {
	bound, _ := socket.LocalAddr().(*net.UDPAddr)
	is4 := bound.AddrPort().Addr().Unmap().Is4()
	var err error
	if is4 {
		err = ipv4.NewPacketConn(socket).SetControlMessage(ipv4.FlagDst, true)
	} else {
		err = ipv6.NewPacketConn(socket).SetControlMessage(ipv6.FlagDst, true)
	}
	if err != nil {
		return fmt.Errorf("ask for the destinations of datagrams on %s: %w", bound, err)
	}
	s.own(socket)
	for range datagramReaders {
		s.running.Go(func() { s.readDatagrams(socket, is4, service) })
	}
	return nil
}

func (s *Server) readDatagrams(socket *net.UDPConn, is4 bool, service *Service) {
	abandoned := make(chan struct{})
	close(abandoned)
	message, buf, control := make([]byte, maxDatagramCall), make([]byte, maxDatagramReply), make([]byte, controlBytes)
	call := new(Call)
	for {
		n, controlLength, _, from, err := socket.ReadMsgUDPAddrPort(message, control)
		if err != nil {
			if s.survives(err) {
				continue
			}
			return
		}
		s.metrics.received.Add(float64(n))
		local, replyControl := calledAddress(is4, control[:controlLength])
		call.Peer = Peer{Client: from.Addr().Unmap(), Port: from.Port(), Local: local, Datagram: true, Abandoned: abandoned}
		arrived, source := s.meter.Now(), s.meter.Source(call.Client)
		call.Sample.Op = 0 // in case the message is no call
		reply := service.Answer(call, message[:n], buf)
		call.Sample.Arrived = arrived
		call.record(&source)
		if reply == nil {
			continue
		}
		if len(reply) > largeDatagram && !s.largeDatagrams.Allow(time.Now()) {
			s.metrics.bounds[boundDatagramRate].Inc()
			continue
		}
		if n, _, err := socket.WriteMsgUDPAddrPort(reply, replyControl, from); err == nil {
			s.metrics.sent.Add(float64(n))
		}
	}
}

// calledAddress returns where a datagram was sent, and the control message that
// makes a reply come from there. Clients ignore replies from anywhere else.
func calledAddress(is4 bool, control []byte) (netip.Addr, []byte) {
	if is4 {
		var received ipv4.ControlMessage
		if received.Parse(control) != nil || received.Dst == nil {
			return netip.IPv4Unspecified(), nil
		}
		local, _ := netip.AddrFromSlice(received.Dst)
		return local.Unmap(), (&ipv4.ControlMessage{Src: received.Dst}).Marshal()
	}
	var received ipv6.ControlMessage
	if received.Parse(control) != nil || received.Dst == nil {
		return netip.IPv6Unspecified(), nil
	}
	local, _ := netip.AddrFromSlice(received.Dst)
	return local, (&ipv6.ControlMessage{Src: received.Dst}).Marshal()
}
