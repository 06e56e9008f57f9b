package testbed

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/buildbarn/go-xdr/pkg/protocols/mount"
	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
	"github.com/buildbarn/go-xdr/pkg/runtime"
)

const mountProgram = 100005

// clientAddress is where a Client calls from at first. No node has it, so no partition touches it.
var clientAddress = Address(8)

// lastXID serves all Clients, since a server tells calls apart by address and xid.
var lastXID atomic.Uint32

// Client is an NFSv3 client in user space, for one goroutine. Each call
// goes to its first server. Without an answer in time it is sent again, with
// the same xid, to the next.
type Client struct {
	Root v3.NfsFh3
	// Timeout is the wait for one server's answer.
	Timeout time.Duration
	// Moved counts the calls that were answered by a server other than the first.
	Moved int
	// From is the address that its calls come from. Change it before the first.
	From string
	// User is the caller's user and group id.
	User uint32
	// Groups are its supplementary groups.
	Groups []uint32

	servers []string
	conns   map[string]net.Conn
}

// Mount returns a client of a volume, which the caller has to Close.
func Mount(volume string, servers ...string) (*Client, error) {
	c := NewClient(clientAddress, servers...)
	defer c.Close() // the connection to MOUNT
	var path bytes.Buffer
	if _, err := runtime.WriteVariableLengthOpaque(&path, 1024, []byte("/"+volume)); err != nil {
		return nil, err
	}
	results, err := c.call("20048", mountProgram, 1, &path)
	if err != nil {
		return nil, err
	}
	res, _, err := mount.ReadMountres3(results)
	mounted, ok := res.(*mount.Mountres3_MNT3_OK)
	if err != nil || !ok {
		return nil, errors.Join(fmt.Errorf("mounting %s: %+v", volume, res), err)
	}
	c.Root.Data = mounted.Mountinfo.Fhandle
	return c, nil
}

// Close ends the client's connections.
func (c *Client) Close() {
	for _, conn := range c.conns {
		_ = conn.Close() // nothing is unsent
	}
	clear(c.conns)
}

// call returns the results of a procedure of version 3 of a program.
func (c *Client) call(port string, program uint32, procedure Procedure, args io.WriterTo) (io.Reader, error) {
	var credentials, message bytes.Buffer
	if _, err := (&rpcv2.AuthsysParms{Machinename: "testbed", Uid: c.User, Gid: c.User, Gids: c.Groups}).WriteTo(&credentials); err != nil {
		return nil, err
	}
	header := &rpcv2.RpcMsg{Xid: lastXID.Add(1), Body: &rpcv2.RpcMsgBody_CALL{Cbody: rpcv2.CallBody{
		Rpcvers: 2, Prog: program, Vers: 3, Proc: uint32(procedure),
		Cred: rpcv2.OpaqueAuth{Flavor: rpcv2.AUTH_SYS, Body: credentials.Bytes()},
	}}}
	for _, part := range []io.WriterTo{header, args} {
		if _, err := part.WriteTo(&message); err != nil {
			return nil, err
		}
	}
	for turn, deadline := 0, time.Now().Add(patience); ; turn++ {
		reply, err := c.exchange(net.JoinHostPort(c.servers[turn%len(c.servers)], port), message.Bytes())
		if err == nil {
			if turn%len(c.servers) > 0 {
				c.Moved++
			}
			return resultsOf(reply, header.Xid)
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("procedure %d has had no answer for %v: %w", procedure, patience, err)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func (c *Client) exchange(server string, message []byte) (reply []byte, err error) {
	conn := c.conns[server]
	if conn == nil {
		if conn, err = (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(c.From)}, Timeout: c.Timeout}).Dial("tcp", server); err != nil {
			return nil, err
		}
		c.conns[server] = conn
	}
	if err = errors.Join(conn.SetDeadline(time.Now().Add(c.Timeout)), writeRecord(conn, message)); err == nil {
		reply, err = readRecord(conn)
	}
	if err != nil {
		_ = conn.Close() // the server may still carry out the call, which is the point
		delete(c.conns, server)
	}
	return reply, err
}

func resultsOf(reply []byte, xid uint32) (io.Reader, error) {
	results := bytes.NewReader(reply)
	var header rpcv2.RpcMsg
	if _, err := header.ReadFrom(results); err != nil {
		return nil, err
	}
	if body, ok := header.Body.(*rpcv2.RpcMsgBody_REPLY); ok && header.Xid == xid {
		if accepted, ok := body.Rbody.(*rpcv2.ReplyBody_MSG_ACCEPTED); ok && accepted.Areply.ReplyData.GetStat() == rpcv2.SUCCESS {
			return results, nil
		}
	}
	return nil, fmt.Errorf("call %d got the reply %x", xid, reply[:min(len(reply), 32)])
}
