package snmp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/time/rate"
)

// answersPerSecond paces answers; one counts again for each maxBulk bytes. To wait
// slows a fast walk down, where to drop would make its manager sit out a timeout.
const answersPerSecond = 2000

// Server is an Agent on its sockets, and the sender of its traps.
type Server struct {
	*Traps

	agent   *Agent
	sockets []*net.UDPConn
	pace    *rate.Limiter
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Start serves on sockets, which it closes in the end.
func Start(c *Config, sockets []*net.UDPConn) (*Server, error) {
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{sockets: sockets, pace: rate.NewLimiter(answersPerSecond, answersPerSecond), stop: stop}
	var err error
	for _, socket := range sockets {
		err = errors.Join(err, learnDestinations(socket))
	}
	if err == nil {
		s.agent, err = newAgent(c)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.Traps = startTraps(c, s.agent.engine)
	s.running.Go(func() { s.agent.views.run(ctx) })
	for _, socket := range sockets {
		s.running.Go(func() { s.serve(ctx, socket) })
	}
	return s, nil
}

// Close stops answering, and sends the traps that are left if that is quick.
func (s *Server) Close() (err error) {
	s.stop()
	for _, socket := range s.sockets {
		err = errors.Join(err, socket.Close())
	}
	if s.running.Wait(); s.Traps != nil {
		s.flush()
	}
	return err
}

func (s *Server) serve(ctx context.Context, socket *net.UDPConn) {
	message, control := make([]byte, maxMessage+1), make([]byte, 128)
	for {
		size, controlSize, _, from, err := socket.ReadMsgUDPAddrPort(message, control)
		if ctx.Err() != nil {
			return
		}
		if err != nil {
			s.agent.log.Warn("cannot read an SNMP request", "error", err)
			time.Sleep(time.Second)
			continue
		}
		reply := s.agent.receive(message[:size], netip.AddrPortFrom(from.Addr().Unmap(), from.Port()))
		if reply == nil || s.pace.WaitN(ctx, 1+(len(reply)-1)/maxBulk) != nil {
			continue
		}
		if _, _, err := socket.WriteMsgUDPAddrPort(reply, sameSource(socket, control[:controlSize]), from); err != nil {
			s.agent.log.Debug("cannot send an SNMP answer", "to", from, "error", err)
		}
	}
}

func localAddr(socket net.Conn) netip.Addr {
	local, _ := socket.LocalAddr().(*net.UDPAddr)
	return local.AddrPort().Addr().Unmap()
}

// learnDestinations makes a socket on 0.0.0.0 or :: tell to which address each request was sent.
func learnDestinations(socket *net.UDPConn) error {
	switch local := localAddr(socket); {
	case !local.IsUnspecified():
		return nil
	case local.Is4():
		return ipv4.NewPacketConn(socket).SetControlMessage(ipv4.FlagDst, true)
	}
	return ipv6.NewPacketConn(socket).SetControlMessage(ipv6.FlagDst, true)
}

// sameSource makes an answer come from the address that was asked: managers and firewalls drop any other.
func sameSource(socket *net.UDPConn, received []byte) []byte {
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	switch {
	case len(received) == 0:
	case localAddr(socket).Is4() && v4.Parse(received) == nil:
		return (&ipv4.ControlMessage{Src: v4.Dst}).Marshal()
	case v6.Parse(received) == nil:
		return (&ipv6.ControlMessage{Src: v6.Dst}).Marshal()
	}
	return nil
}
