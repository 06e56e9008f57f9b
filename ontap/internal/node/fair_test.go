package node

import (
	"net"
	"testing"
)

func TestOneClientCannotTakeAllConnections(t *testing.T) {
	plain, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l := shareFairly(plain)
	t.Cleanup(func() { _ = l.Close() })
	dial := func(from string) {
		conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).Dial("tcp4", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
	}
	accept := func(want string) net.Conn {
		conn, err := l.Accept()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		if got, _, _ := net.SplitHostPort(conn.RemoteAddr().String()); got != want {
			t.Fatalf("it accepted %s, want %s", got, want)
		}
		return conn
	}
	for range maxConnections {
		dial("127.0.0.2")
	}
	dial("127.0.0.3")
	var last net.Conn
	for range maxClientConnections {
		last = accept("127.0.0.2")
	}
	accept("127.0.0.3")
	_ = last.Close()
	dial("127.0.0.2")
	dial("127.0.0.3")
	accept("127.0.0.2")
}
