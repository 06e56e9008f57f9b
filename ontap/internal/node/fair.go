package node

import (
	"net"
	"net/netip"
	"sync"
)

// maxClientConnections is one address's share of an HTTP listener's connections.
const maxClientConnections = maxConnections / 4

// fairListener closes the connections of an address that has its share, so that
// one client cannot keep health checks out.
type fairListener struct {
	net.Listener
	mu   sync.Mutex
	open map[netip.Addr]int
}

func shareFairly(l net.Listener) net.Listener {
	return &fairListener{Listener: l, open: map[netip.Addr]int{}}
}

func (l *fairListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		remote, _ := conn.RemoteAddr().(*net.TCPAddr)
		client := remote.AddrPort().Addr()
		counted := &countedConn{conn, sync.OnceFunc(func() { l.count(client, -1) })}
		if l.count(client, +1) <= maxClientConnections {
			return counted, nil
		}
		_ = counted.Close() // it has been told nothing
	}
}

func (l *fairListener) count(client netip.Addr, delta int) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open[client] += delta; l.open[client] == 0 {
		delete(l.open, client)
	}
	return l.open[client]
}

type countedConn struct {
	net.Conn
	closed func()
}

func (c *countedConn) Close() error {
	c.closed()
	return c.Conn.Close()
}
