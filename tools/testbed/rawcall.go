package testbed

import (
	"io"
	"net"
)

// NewClient returns a client that has mounted nothing, and calls from an address.
func NewClient(from string, servers ...string) *Client {
	return &Client{Timeout: patience, From: from, servers: servers, conns: map[string]net.Conn{}}
}

// Call returns the encoded results of any procedure of version 3 of a program on the NFS port.
func (c *Client) Call(program, procedure uint32, args io.WriterTo) ([]byte, error) {
	results, err := c.call("2049", program, Procedure(procedure), args)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(results)
}
