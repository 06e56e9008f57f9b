package nfs4client

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
)

const (
	nfsProgram        = 100003
	compoundProcedure = 1
)

var lastXID atomic.Uint32

// Client is a connection, and what to say on it. A test may change its fields, or those of a copy.
type Client struct {
	T     testing.TB
	Minor uint32
	Tag   string
	Cred  rpcv2.OpaqueAuth
	// GSS, unless nil, takes the place of Cred each time that a call is sent.
	GSS        *Context
	Protection Protection

	// Establish uses these. Dial makes up a name of its own for each client.
	Name       string
	Verifier   [8]byte
	Fore, Back v4.ChannelAttrs4

	ID      uint64
	Session *Session // unless nil, Do and Call start with a SEQUENCE on Slot
	Slot    uint32
	Cache   bool // sa_cachethis

	Callbacks *Callbacks
	conn      *conn
}

// Dial connects as root, and sends nothing.
func Dial(t testing.TB, server netip.AddrPort, minor uint32) *Client {
	t.Helper()
	c := &Client{
		T: t, Minor: minor, Name: fmt.Sprint("client-", lastXID.Add(1)), Verifier: [8]byte{1}, Cache: true, Callbacks: newCallbacks(t),
		Fore: v4.ChannelAttrs4{CaMaxrequestsize: 1<<20 + 1024, CaMaxresponsesize: 1<<20 + 1024, CaMaxresponsesizeCached: 8192, CaMaxoperations: 16, CaMaxrequests: 16},
		Back: v4.ChannelAttrs4{CaMaxrequestsize: 4096, CaMaxresponsesize: 4096, CaMaxoperations: 2, CaMaxrequests: 16},
	}
	return c.As(0, 0).DialFrom(netip.Addr{}, server)
}

// DialFrom returns the same client, with its session, on one more connection. A zero from leaves the source to the kernel.
func (c *Client) DialFrom(from netip.Addr, server netip.AddrPort) *Client {
	c.T.Helper()
	var dialer net.Dialer
	if from.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(from, 0))
	}
	socket, err := dialer.DialContext(c.T.Context(), "tcp", server.String())
	if err != nil {
		c.T.Fatal(err)
	}
	other := *c
	other.conn = newConn(socket, c.Callbacks)
	c.T.Cleanup(func() { _ = socket.Close() })
	return &other
}

// Redial is DialFrom between the same addresses. The old connection stays.
func (c *Client) Redial() *Client {
	c.T.Helper()
	return c.DialFrom(c.local(), c.conn.RemoteAddr().(*net.TCPAddr).AddrPort())
}

func (c *Client) local() netip.Addr {
	return c.conn.LocalAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
}

// Hangup closes the connection.
func (c *Client) Hangup() { _ = c.conn.Close() }

// As returns the same client and connection under other credentials.
func (c *Client) As(uid, gid uint32, groups ...uint32) *Client {
	other := *c
	other.GSS = nil
	other.Cred = rpcv2.OpaqueAuth{Flavor: rpcv2.AUTH_SYS, Body: XDR(&rpcv2.AuthsysParms{Machinename: "test", Uid: uid, Gid: gid, Gids: groups})}
	return &other
}

// On returns the same client and connection on another slot.
func (c *Client) On(slot uint32) *Client {
	other := *c
	other.Slot = slot
	return &other
}

// Bare returns the same client and connection, adding no SEQUENCE.
func (c *Client) Bare() *Client {
	other := *c
	other.Session = nil
	return &other
}

// Call is an RPC call without its record mark. It can be sent any number of times, on any connection.
type Call []byte

// XID returns the call's transaction id.
func (c Call) XID() uint32 { return binary.BigEndian.Uint32(c) }

// WithXID returns a copy under another transaction id.
func (c Call) WithXID(xid uint32) Call { return append(XDR(xid), c[4:]...) }

// RawCall encodes a call of any procedure of NFSv4, with any bytes as arguments.
func (c *Client) RawCall(procedure uint32, args []byte) Call {
	return XDR(&rpcv2.RpcMsg{Xid: lastXID.Add(1), Body: &rpcv2.RpcMsgBody_CALL{Cbody: rpcv2.CallBody{
		Rpcvers: 2, Prog: nfsProgram, Vers: 4, Proc: procedure, Cred: c.Cred,
	}}}, Raw(args))
}

// Call encodes a COMPOUND. In a session it uses up the slot's next sequence number.
func (c *Client) Call(ops ...Op) Call {
	if c.Session != nil {
		ops = append([]Op{c.Session.Sequence(c.Slot, c.Session.Next(c.Slot), c.Cache)}, ops...)
	}
	args := XDR(c.Tag, c.Minor, len(ops))
	for _, op := range ops {
		args = append(args, XDR(op)...)
	}
	return c.RawCall(compoundProcedure, args)
}

// Pending is a call that has been sent.
type Pending struct {
	client   *Client
	sequence uint32 // of RPCSEC_GSS
	reply    <-chan []byte
	err      error
}

// Start sends a call without waiting for its reply.
func (c *Client) Start(call Call) *Pending {
	p := &Pending{client: c, reply: c.conn.expect(call.XID())}
	if c.GSS != nil {
		p.sequence = c.GSS.Last.Add(1)
		call = c.GSS.Seal(call, GSSData, p.sequence, c.Protection)
	}
	p.err = c.conn.send(call)
	return p
}

// ErrNoReply means that the connection is still there, and the reply is not.
var ErrNoReply = errors.New("no reply")

// ErrEnded means that the connection has ended without the reply.
var ErrEnded = errors.New("the connection has ended")

// Within returns the reply, or why there is none. Any goroutine may call it, and again after ErrNoReply.
func (p *Pending) Within(patience time.Duration) (*Reply, error) {
	record, err := p.Record(patience)
	if err != nil {
		return nil, err
	}
	return decodeReply(p.client.T, record)
}

// Record is Within for a call of any program. It returns the whole reply of one that RPC has accepted.
func (p *Pending) Record(patience time.Duration) ([]byte, error) {
	record, err := p.await(patience)
	if err != nil {
		return nil, err
	}
	if g := p.client.GSS; g != nil {
		return g.unseal(record, p.sequence, p.client.Protection)
	}
	_, _, err = openReply(record)
	return record, err
}

func (p *Pending) await(patience time.Duration) ([]byte, error) {
	if p.err != nil {
		return nil, p.err
	}
	select {
	case record := <-p.reply:
		return record, nil
	case <-p.client.conn.ended:
		if len(p.reply) > 0 {
			return <-p.reply, nil
		}
		return nil, fmt.Errorf("%w: %w", ErrEnded, p.client.conn.err)
	case <-time.After(patience):
		return nil, fmt.Errorf("%w within %v", ErrNoReply, patience)
	}
}

// Wait returns the reply, whatever its NFS status. An error of RPC fails the test.
func (p *Pending) Wait() *Reply {
	p.client.T.Helper()
	reply, err := p.Within(Patience)
	if err != nil {
		p.client.T.Fatal(err)
	}
	return reply
}

// Send sends a call and waits.
func (c *Client) Send(call Call) *Reply {
	c.T.Helper()
	return c.Start(call).Wait()
}

// Do sends a COMPOUND and waits.
func (c *Client) Do(ops ...Op) *Reply {
	c.T.Helper()
	return c.Send(c.Call(ops...))
}

// OK sends a COMPOUND that must succeed.
func (c *Client) OK(ops ...Op) *Reply {
	c.T.Helper()
	reply := c.Do(ops...)
	if reply.Status != v4.NFS4_OK {
		c.T.Fatalf("got %v", reply)
	}
	return reply
}

// Expect sends a COMPOUND that must end with a status.
func (c *Client) Expect(want v4.Nfsstat4, ops ...Op) *Reply {
	c.T.Helper()
	reply := c.Do(ops...)
	if reply.Status != want {
		c.T.Errorf("got %v, want %s", reply, StatusName(want))
	}
	return reply
}
