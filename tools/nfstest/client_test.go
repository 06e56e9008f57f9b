package nfstest

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/buildbarn/go-xdr/pkg/protocols/mount"
	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
	"github.com/buildbarn/go-xdr/pkg/runtime"
)

const (
	nfsProgram   = 100003
	mountProgram = 100005
	patience     = 20 * time.Second
)

var lastXID atomic.Uint32

// client makes one call at a time. Like any program that is not root, it calls
// from an unprivileged port.
type client struct {
	t    testing.TB
	conn net.Conn
	cred rpcv2.OpaqueAuth
	root v3.NfsFh3 // of vol0
}

func (n *node) dial(from netip.Addr, port uint16) *client {
	n.t.Helper()
	conn, err := new(net.Dialer).DialTCP(n.t.Context(), "tcp", netip.AddrPortFrom(from, 0), netip.AddrPortFrom(loopback, port))
	must(n.t, err)
	n.t.Cleanup(func() { _ = conn.Close() })
	return (&client{t: n.t, conn: conn}).as(0, 0)
}

// mounted returns root's client of vol0.
func (n *node) mounted() *client {
	c := n.dial(loopback, n.front.Ports().NFS)
	c.root = c.mustMount("/vol0")
	return c
}

// as returns the same connection under other credentials, with a new stamp.
func (c *client) as(uid, gid uint32, groups ...uint32) *client {
	other := *c
	other.cred = rpcv2.OpaqueAuth{Flavor: rpcv2.AUTH_SYS, Body: encode(c.t, &rpcv2.AuthsysParms{
		Stamp: lastXID.Add(1), Machinename: "test", Uid: uid, Gid: gid, Gids: groups,
	})}
	return &other
}

func encode(t testing.TB, value io.WriterTo) []byte {
	t.Helper()
	var buf bytes.Buffer
	_, err := value.WriteTo(&buf)
	must(t, err)
	return buf.Bytes()
}

func (c *client) message(program, version, procedure uint32, args []byte) []byte {
	return append(encode(c.t, &rpcv2.RpcMsg{Xid: lastXID.Add(1), Body: &rpcv2.RpcMsgBody_CALL{Cbody: rpcv2.CallBody{
		Rpcvers: 2, Prog: program, Vers: version, Proc: procedure, Cred: c.cred,
	}}}), args...)
}

func framed(message []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, 1<<31|uint32(len(message))), message...)
}

func (c *client) send(messages ...[]byte) {
	c.t.Helper()
	var stream []byte
	for _, message := range messages {
		stream = append(stream, framed(message)...)
	}
	must(c.t, c.conn.SetDeadline(time.Now().Add(patience)))
	_, err := c.conn.Write(stream)
	must(c.t, err)
}

func (c *client) receive() []byte {
	c.t.Helper()
	var mark uint32
	must(c.t, binary.Read(c.conn, binary.BigEndian, &mark))
	reply := make([]byte, mark&^(1<<31))
	_, err := io.ReadFull(c.conn, reply)
	must(c.t, err)
	return reply
}

// accepted splits a reply into its RPC status and its results.
func accepted(t testing.TB, reply []byte) (rpcv2.AcceptedReplyData, []byte) {
	t.Helper()
	var header rpcv2.RpcMsg
	n, err := header.ReadFrom(bytes.NewReader(reply))
	must(t, err)
	return header.Body.(*rpcv2.RpcMsgBody_REPLY).Rbody.(*rpcv2.ReplyBody_MSG_ACCEPTED).Areply.ReplyData, reply[n:]
}

func (c *client) try(program, version, procedure uint32, args []byte) (rpcv2.AcceptedReplyData, []byte) {
	c.t.Helper()
	c.send(c.message(program, version, procedure, args))
	return accepted(c.t, c.receive())
}

func (c *client) call(program, version, procedure uint32, args []byte) []byte {
	c.t.Helper()
	how, results := c.try(program, version, procedure, args)
	if how.GetStat() != rpcv2.SUCCESS {
		c.t.Fatalf("procedure %d of program %d: RPC status %d", procedure, program, how.GetStat())
	}
	return results
}

// decodeAll also insists that nothing is left over.
func decodeAll[T any](t testing.TB, read func(io.Reader) (T, int64, error), results []byte) T {
	t.Helper()
	value, n, err := read(bytes.NewReader(results))
	if err != nil || int(n) != len(results) {
		t.Fatalf("decoded %d of %d bytes of results: %v", n, len(results), err)
	}
	return value
}

func pathArg(path string) []byte {
	var buf bytes.Buffer
	_, _ = runtime.WriteVariableLengthOpaque(&buf, 1<<20, []byte(path)) // a Buffer does not fail
	return buf.Bytes()
}

func (c *client) mount(path string) mount.Mountres3 {
	c.t.Helper()
	return decodeAll(c.t, mount.ReadMountres3, c.call(mountProgram, 3, 1, pathArg(path)))
}

func (c *client) mustMount(path string) v3.NfsFh3 {
	c.t.Helper()
	res := c.mount(path)
	mounted, ok := res.(*mount.Mountres3_MNT3_OK)
	if !ok || !slices.Contains(mounted.Mountinfo.AuthFlavors, int32(rpcv2.AUTH_SYS)) {
		c.t.Fatalf("mounting %q: %+v", path, res)
	}
	return v3.NfsFh3{Data: mounted.Mountinfo.Fhandle}
}

type result interface{ GetStatus() v3.Nfsstat3 }

type procedure struct {
	args reflect.Type
	read func(io.Reader) (result, int64, error)
}

func procedureOf[A any, R result](read func(io.Reader) (R, int64, error)) procedure {
	return procedure{reflect.TypeFor[*A](), func(r io.Reader) (result, int64, error) { return read(r) }}
}

var procedures = [...]procedure{
	1:  procedureOf[v3.Getattr3args](v3.ReadGetattr3res),
	2:  procedureOf[v3.Setattr3args](v3.ReadSetattr3res),
	3:  procedureOf[v3.Lookup3args](v3.ReadLookup3res),
	4:  procedureOf[v3.Access3args](v3.ReadAccess3res),
	5:  procedureOf[v3.Readlink3args](v3.ReadReadlink3res),
	6:  procedureOf[v3.Read3args](v3.ReadRead3res),
	7:  procedureOf[v3.Write3args](v3.ReadWrite3res),
	8:  procedureOf[v3.Create3args](v3.ReadCreate3res),
	9:  procedureOf[v3.Mkdir3args](v3.ReadMkdir3res),
	10: procedureOf[v3.Symlink3args](v3.ReadSymlink3res),
	11: procedureOf[v3.Mknod3args](v3.ReadMknod3res),
	12: procedureOf[v3.Remove3args](v3.ReadRemove3res),
	13: procedureOf[v3.Rmdir3args](v3.ReadRmdir3res),
	14: procedureOf[v3.Rename3args](v3.ReadRename3res),
	15: procedureOf[v3.Link3args](v3.ReadLink3res),
	16: procedureOf[v3.Readdir3args](v3.ReadReaddir3res),
	17: procedureOf[v3.Readdirplus3args](v3.ReadReaddirplus3res),
	18: procedureOf[v3.Fsstat3args](v3.ReadFsstat3res),
	19: procedureOf[v3.Fsinfo3args](v3.ReadFsinfo3res),
	20: procedureOf[v3.Pathconf3args](v3.ReadPathconf3res),
	21: procedureOf[v3.Commit3args](v3.ReadCommit3res),
}

func numberOf(args io.WriterTo) uint32 {
	return uint32(slices.IndexFunc(procedures[:], func(p procedure) bool { return p.args == reflect.TypeOf(args) }))
}

// nfsMessage encodes a call of the procedure that takes such arguments.
func (c *client) nfsMessage(args io.WriterTo) []byte {
	return c.message(nfsProgram, 3, numberOf(args), encode(c.t, args))
}

func resultOf(t testing.TB, args io.WriterTo, reply []byte) result {
	t.Helper()
	_, results := accepted(t, reply)
	return decodeAll(t, procedures[numberOf(args)].read, results)
}

func (c *client) nfs(args io.WriterTo) result {
	c.t.Helper()
	c.send(c.nfsMessage(args))
	return resultOf(c.t, args, c.receive())
}

func (c *client) expect(want v3.Nfsstat3, args io.WriterTo) {
	c.t.Helper()
	if got := c.nfs(args).GetStatus(); got != want {
		c.t.Errorf("%T: got %s, want %s", args, v3.Nfsstat3_name[got], v3.Nfsstat3_name[want])
	}
}

// ok makes a call that must succeed.
func ok[R any](c *client, args io.WriterTo) *R {
	c.t.Helper()
	res := c.nfs(args)
	if res.GetStatus() != v3.NFS3_OK {
		c.t.Fatalf("%T: %s", args, v3.Nfsstat3_name[res.GetStatus()])
	}
	return any(res).(*R)
}
