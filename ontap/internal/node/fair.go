package node

import (
	"context"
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
	share int
	mu    sync.Mutex
	open  map[netip.Addr]int
}

func shareFairly(l net.Listener) net.Listener {
	return &fairListener{Listener: l, share: maxClientConnections, open: map[netip.Addr]int{}}
}

// bounded limits a listener's connections, and those of each address.
func bounded(l net.Listener, most, share int) net.Listener {
	return queue(&fairListener{Listener: l, share: share, open: map[netip.Addr]int{}}, most)
}

// queuedListener accepts no more while it has its most connections. Unlike that of
// package netutil, it leaves the socket within reach, for peerOf.
type queuedListener struct {
	net.Listener
	slots  chan struct{}
	closed context.Context
	close  context.CancelFunc
}

func queue(l net.Listener, most int) net.Listener {
	q := &queuedListener{Listener: l, slots: make(chan struct{}, most)}
	q.closed, q.close = context.WithCancel(context.Background())
	return q
}

func (l *queuedListener) Accept() (net.Conn, error) {
	select {
	case l.slots <- struct{}{}:
	case <-l.closed.Done():
		return nil, net.ErrClosed
	}
	conn, err := l.Listener.Accept()
	if err != nil {
		<-l.slots
		return nil, err
	}
	return &countedConn{conn, sync.OnceFunc(func() { <-l.slots })}, nil
}

func (l *queuedListener) Close() error {
	l.close()
	return l.Listener.Close()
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
		if l.count(client, +1) <= l.share {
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
