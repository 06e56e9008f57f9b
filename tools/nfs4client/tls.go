package nfs4client

import (
	"bytes"
	"crypto/tls"
	"net"
	"time"
)

// OverTLS returns the same client, with its session, on one more connection to its server, which has TLS (RFC 9289).
func (c *Client) OverTLS(config *tls.Config) *Client {
	c.T.Helper()
	socket, err := new(net.Dialer).DialContext(c.T.Context(), "tcp", c.conn.RemoteAddr().String())
	if err != nil {
		c.T.Fatal(err)
	}
	c.T.Cleanup(func() { _ = socket.Close() })
	const authTLS = 7
	_ = socket.SetReadDeadline(time.Now().Add(Patience))
	_, _ = socket.Write(XDR(uint32(lastFragment|40), 1, 0, 2, nfsProgram, 4, 0, authTLS, "", 0, "")) // the read fails if this has
	if reply, err := readRecord(socket); err != nil || !bytes.Equal(reply, XDR(1, 1, 0, 0, "STARTTLS", 0)) {
		c.T.Fatalf("the answer to the probe is %x: %v", reply, err)
	}
	_ = socket.SetReadDeadline(time.Time{})
	other := *c
	other.conn = newConn(tls.Client(socket, config), c.Callbacks)
	return &other
}
