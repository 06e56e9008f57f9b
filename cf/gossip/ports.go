package gossip

import (
	"io"
	"log"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
)

// Bounds of inbound TCP, which is read whole before it is authenticated.
const (
	maxStreams     = 128
	maxStreamBytes = 1 << 20
	streamTimeout  = time.Second
)

// ports is memberlist's transport, but it dials from the node's address and keeps the bounds.
type ports struct {
	*memberlist.NetTransport
	address netip.AddrPort
	streams chan net.Conn
	open    atomic.Int32

	stop    sync.Once
	stopped chan struct{}
}

func openPorts(address netip.AddrPort, logger *log.Logger) (*ports, error) {
	ip := address.Addr().Unmap()
	config := &memberlist.NetTransportConfig{BindAddrs: []string{ip.String()}, BindPort: int(address.Port()), Logger: logger}
	inner, err := memberlist.NewNetTransport(config)
	for tries := 0; err != nil && address.Port() == 0 && tries < 10; tries++ {
		inner, err = memberlist.NewNetTransport(config) // the port that was free for TCP was not for UDP
	}
	if err != nil {
		return nil, err
	}
	p := &ports{
		NetTransport: inner, address: netip.AddrPortFrom(ip, uint16(inner.GetAutoBindPort())),
		streams: make(chan net.Conn), stopped: make(chan struct{}),
	}
	go p.admit()
	return p, nil
}

func (p *ports) admit() {
	for {
		select {
		case <-p.stopped:
			return
		case conn := <-p.NetTransport.StreamCh():
			s := &stream{Conn: conn, in: io.LimitReader(conn, maxStreamBytes), ports: p}
			if p.open.Add(1) > maxStreams {
				s.Close()
				continue
			}
			select {
			case p.streams <- s:
			case <-p.stopped:
				s.Close()
			}
		}
	}
}

func (p *ports) StreamCh() <-chan net.Conn { return p.streams }

func (p *ports) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	return p.DialTimeout(to.Addr, timeout)
}

func (p *ports) DialTimeout(to string, timeout time.Duration) (net.Conn, error) {
	dialer := net.Dialer{Timeout: timeout, LocalAddr: &net.TCPAddr{IP: p.address.Addr().AsSlice()}}
	return dialer.Dial("tcp", to)
}

// Shutdown drops what is still arriving, for the library's listeners wait until it is taken.
func (p *ports) Shutdown() (err error) {
	p.stop.Do(func() {
		close(p.stopped)
		done := make(chan error)
		go func() { done <- p.NetTransport.Shutdown() }()
		for {
			select {
			case conn := <-p.NetTransport.StreamCh():
				conn.Close()
			case <-p.PacketCh():
			case err = <-done:
				return
			}
		}
	})
	return err
}

type stream struct {
	net.Conn
	in     io.Reader
	ports  *ports
	closed sync.Once
}

func (s *stream) Read(b []byte) (int, error) { return s.in.Read(b) }

func (s *stream) Close() error {
	s.closed.Do(func() { s.ports.open.Add(-1) })
	return s.Conn.Close()
}
