package nfstest

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/tools/nfs4load"
)

// tampering returns the address of a relay for one connection, which lets edit at every reply.
func (n *node) tampering(edit func(reply []byte)) string {
	listener, err := net.Listen("tcp", netip.AddrPortFrom(loopback, 0).String())
	must(n.t, err)
	n.t.Cleanup(func() { _ = listener.Close() })
	server := n.dial(loopback, n.front.Ports().NFS).conn
	go func() {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		defer client.Close()
		go func() { _, _ = io.Copy(server, client) }() // the load reports a broken connection
		for mark := uint32(0); err == nil && binary.Read(server, binary.BigEndian, &mark) == nil; {
			reply := make([]byte, mark&^(1<<31))
			if _, err = io.ReadFull(server, reply); err == nil {
				edit(reply)
				_, err = client.Write(framed(reply))
			}
		}
	}()
	return listener.Addr().String()
}

// putFHResult is where that starts in a reply: after the heads of RPC and COMPOUND, and the result of SEQUENCE.
const putFHResult = 24 + 12 + 44

func TestNFS4LoadChecksWhatItMeasures(t *testing.T) {
	n := startNode(t)
	// flip changes the byte that comes so far after some values, in replies that have them right
	// after PUTFH. Anywhere else, numbers such as a slot and its sequence could pose as them.
	flip := func(after int, values ...any) func([]byte) {
		pattern := nc.XDR(append([]any{v4.OP_PUTFH, v4.NFS4_OK}, values...)...)
		return func(reply []byte) {
			if len(reply) > putFHResult && bytes.HasPrefix(reply[putFHResult:], pattern) {
				reply[putFHResult+len(pattern)+after] ^= 1
			}
		}
	}
	failClose := func(reply []byte) {
		// The last result, with the stateid that RFC 8881, 18.2.4 asks for.
		closed := nc.XDR(v4.OP_CLOSE, v4.NFS4_OK, ^uint32(0), 0, 0, 0)
		if bytes.HasSuffix(reply, closed) {
			reply[len(reply)-len(closed)+7] ^= 1
		}
	}
	for _, test := range []struct {
		edit func([]byte)
		want string
	}{
		{func([]byte) {}, ""},
		{flip(nfs4load.FileSize-1, v4.OP_READ, v4.NFS4_OK, true, nfs4load.FileSize), "READ gave wrong bytes"},
		{flip(-1, v4.OP_OPEN, v4.NFS4_OK), "OP_OPEN with NFS4ERR_PERM"},
		{failClose, "OP_CLOSE with NFS4ERR_PERM"},
		{flip(3, v4.OP_WRITE, v4.NFS4_OK, nfs4load.FileSize), "not FILE_SYNC"},
	} {
		results, err := nfs4load.Run(nfs4load.Config{
			Server: n.tampering(test.edit), Volume: "vol0", Duration: 20 * time.Millisecond,
			CPU: func() (time.Duration, error) { return 0, nil },
		})
		if test.want == "" {
			must(t, err)
			same(t, "workloads", len(results), 3)
			for _, r := range results {
				same(t, r.Workload+" has a rate and a latency", r.Rate > 0 && r.P99 > 0, true)
			}
		} else if err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("got %v, want %q", err, test.want)
		}
	}
}
