package nfstest

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/buildbarn/go-xdr/pkg/protocols/nlm"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
)

const (
	portmapProgram, nlmProgram, nsmProgram = 100000, 100021, 100024

	nlmTest, nlmLock, nlmCancel, nlmUnlock, nlmGranted = 1, 2, 3, 4, 5
	nlmShare, nlmUnshare, nlmNMLock, nlmFreeAll        = 20, 21, 22, 23
	asMessage, asResult                                = 5, 10
	nsmNotify                                          = 6
)

// reservedPort is held on 127.0.0.1 while the tests run, so it is free for hosts at other addresses.
var reservedPort = sync.OnceValues(func() (*net.TCPListener, error) {
	return net.ListenTCP("tcp4", &net.TCPAddr{IP: loopback.AsSlice()})
})

// clientPortmap is where all hosts have their portmappers, in place of this machine's port 111.
func clientPortmap(t testing.TB) uint16 {
	listener, err := reservedPort()
	must(t, err)
	return listener.Addr().(*net.TCPAddr).AddrPort().Port()
}

var lastHost atomic.Uint32

// lockHost is a client machine with an address of its own. One port of its
// serves as its portmapper and its lock manager, on both transports.
type lockHost struct {
	*client
	node      *node
	address   netip.Addr
	name      string
	state     int32
	file      v3.NfsFh3
	datagrams bool
	callbacks chan callback
	unlisted  *atomic.Bool // its portmapper knows of no lock manager
}

type callback struct {
	procedure uint32
	args      []byte
	from      netip.Addr
	answer    func(results []byte)
}

// lockable returns a node and a file in it.
func lockable(t testing.TB) (*node, v3.NfsFh3) {
	n := startNode(t)
	c := n.mounted()
	return n, c.create(c.root, "locked", 0o666)
}

func (n *node) lockHost(file v3.NfsFh3) *lockHost {
	number := lastHost.Add(1)
	address := netip.AddrFrom4([4]byte{127, 21, byte(number >> 8), byte(number)})
	h := &lockHost{node: n, address: address, name: "localhost", state: 5, file: file, callbacks: make(chan callback, 64), unlisted: new(atomic.Bool)}
	at := netip.AddrPortFrom(address, clientPortmap(n.t))
	listener, err := net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(at))
	must(n.t, err)
	socket, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(at))
	must(n.t, err)
	n.t.Cleanup(func() { _, _ = listener.Close(), socket.Close() })
	go h.serveStreams(listener, at.Port())
	go h.serveDatagrams(socket, at.Port())
	return h.connect(loopback)
}

// connect returns the same host on a new connection.
func (h *lockHost) connect(server netip.Addr) *lockHost {
	t, other := h.node.t, *h
	conn, err := new(net.Dialer).DialTCP(t.Context(), "tcp", netip.AddrPortFrom(h.address, 0), netip.AddrPortFrom(server, h.node.front.Ports().NFS))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	other.client = (&client{t: t, conn: conn}).as(0, 0)
	return &other
}

// overUDP returns the same host, calling in datagrams.
func (h *lockHost) overUDP() *lockHost {
	t, other := h.node.t, *h
	conn, err := new(net.Dialer).DialUDP(t.Context(), "udp", netip.AddrPortFrom(h.address, 0), netip.AddrPortFrom(loopback, h.node.front.Ports().Mount))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	other.client, other.datagrams = (&client{t: t, conn: conn}).as(0, 0), true
	return &other
}

func (h *lockHost) serveStreams(listener *net.TCPListener, port uint16) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer conn.Close()
			var mark uint32
			for binary.Read(conn, binary.BigEndian, &mark) == nil {
				message := make([]byte, mark&^(1<<31))
				if _, err := io.ReadFull(conn, message); err == nil {
					h.serve(message, conn.RemoteAddr().(*net.TCPAddr).AddrPort(), port, func(reply []byte) { _, _ = conn.Write(framed(reply)) })
				}
			}
		}()
	}
}

func (h *lockHost) serveDatagrams(socket *net.UDPConn, port uint16) {
	for {
		message := make([]byte, 8192)
		n, from, err := socket.ReadFromUDPAddrPort(message)
		if err != nil {
			return
		}
		h.serve(message[:n], from, port, func(reply []byte) { _, _ = socket.WriteToUDPAddrPort(reply, from) })
	}
}

func (h *lockHost) serve(message []byte, from netip.AddrPort, port uint16, send func([]byte)) {
	var header rpcv2.RpcMsg
	n, err := header.ReadFrom(bytes.NewReader(message))
	if err != nil {
		return // the test misses its callback
	}
	answer := func(results []byte) { send(append(xdrWords(header.Xid, 1, 0, 0, 0, 0), results...)) }
	switch call := header.Body.(*rpcv2.RpcMsgBody_CALL).Cbody; {
	case call.Prog == portmapProgram && h.unlisted.Load():
		answer(xdrWords(0))
	case call.Prog == portmapProgram:
		answer(xdrWords(uint32(port)))
	case call.Proc == 0:
		answer(nil)
	default:
		h.callbacks <- callback{call.Proc, message[n:], from.Addr(), answer}
	}
}

func xdrWords(words ...uint32) (encoded []byte) {
	for _, word := range words {
		encoded = binary.BigEndian.AppendUint32(encoded, word)
	}
	return encoded
}

func (h *lockHost) exchange(message []byte) []byte {
	h.t.Helper()
	var reply []byte
	if h.datagrams {
		must(h.t, h.conn.SetDeadline(time.Now().Add(patience)))
		_, err := h.conn.Write(message)
		must(h.t, err)
		reply = make([]byte, 2048)
		n, err := h.conn.Read(reply)
		must(h.t, err)
		reply = reply[:n]
	} else {
		h.send(message)
		reply = h.receive()
	}
	how, results := accepted(h.t, reply)
	same(h.t, "RPC status", how.GetStat(), rpcv2.SUCCESS)
	return results
}

func (h *lockHost) nlm(procedure uint32, args io.WriterTo) []byte {
	h.t.Helper()
	return h.exchange(h.message(nlmProgram, 4, procedure, encode(h.t, args)))
}

func decoded[T any, P interface {
	*T
	io.ReaderFrom
}](t testing.TB, encoded []byte) *T {
	t.Helper()
	value := new(T)
	if n, err := P(value).ReadFrom(bytes.NewReader(encoded)); err != nil || int(n) != len(encoded) {
		t.Fatalf("decoded %d of %d bytes as %T: %v", n, len(encoded), value, err)
	}
	return value
}

// span is a lock of a process.
type span struct {
	svid           int32
	shared         bool
	offset, length uint64
}

var lockCookie = []byte("cookie")

func (h *lockHost) alock(s span) nlm.Nlm4Lock {
	return nlm.Nlm4Lock{CallerName: h.name, Fh: h.file.Data, Oh: fmt.Appendf(nil, "%d@%s", s.svid, h.name), Svid: s.svid, LOffset: s.offset, LLen: s.length}
}

func (h *lockHost) lockArgs(s span, block bool) *nlm.Nlm4Lockargs {
	return &nlm.Nlm4Lockargs{Cookie: lockCookie, Block: block, Exclusive: !s.shared, Alock: h.alock(s), State: h.state}
}

func (h *lockHost) cancelArgs(s span) *nlm.Nlm4Cancargs {
	return &nlm.Nlm4Cancargs{Cookie: lockCookie, Block: true, Exclusive: !s.shared, Alock: h.alock(s)}
}

func (h *lockHost) unlockArgs(s span) *nlm.Nlm4Unlockargs {
	return &nlm.Nlm4Unlockargs{Cookie: lockCookie, Alock: h.alock(s)}
}

func (h *lockHost) testArgs(s span) *nlm.Nlm4Testargs {
	return &nlm.Nlm4Testargs{Cookie: lockCookie, Exclusive: !s.shared, Alock: h.alock(s)}
}

func (h *lockHost) answered(want nlm.Nlm4Stats, results []byte) {
	h.t.Helper()
	res := decoded[nlm.Nlm4Res](h.t, results)
	if res.Stat.Stat != want || !bytes.Equal(res.Cookie, lockCookie) {
		h.t.Fatalf("got %s with cookie %q, want %s", nlm.Nlm4Stats_name[res.Stat.Stat], res.Cookie, nlm.Nlm4Stats_name[want])
	}
}

func (h *lockHost) lock(want nlm.Nlm4Stats, s span) {
	h.t.Helper()
	h.answered(want, h.nlm(nlmLock, h.lockArgs(s, false)))
}

func (h *lockHost) wait(want nlm.Nlm4Stats, s span) {
	h.t.Helper()
	h.answered(want, h.nlm(nlmLock, h.lockArgs(s, true)))
}

func (h *lockHost) cancel(want nlm.Nlm4Stats, s span) {
	h.t.Helper()
	h.answered(want, h.nlm(nlmCancel, h.cancelArgs(s)))
}

func (h *lockHost) unlock(s span) {
	h.t.Helper()
	h.answered(nlm.NLM4_GRANTED, h.nlm(nlmUnlock, h.unlockArgs(s)))
}

// sees checks what TEST finds in the way of a lock: one of another, or nothing.
func (h *lockHost) sees(s span, want ...span) {
	h.t.Helper()
	var got []span
	reply := decoded[nlm.Nlm4Testres](h.t, h.nlm(nlmTest, h.testArgs(s))).TestStat
	if denied, ok := reply.(*nlm.Nlm4Testrply_NLM4_DENIED); ok {
		got = []span{{denied.Holder.Svid, !denied.Holder.Exclusive, denied.Holder.LOffset, denied.Holder.LLen}}
	} else {
		same(h.t, "status of TEST", reply.GetStat(), nlm.NLM4_GRANTED)
	}
	same(h.t, "what is in the way", fmt.Sprint(got), fmt.Sprint(want))
}

func (h *lockHost) notify(state int32) {
	h.t.Helper()
	h.exchange(h.message(nsmProgram, 1, nsmNotify, encode(h.t, &nlm.Nlm4Notify{Name: h.name, State: state})))
}

func (h *lockHost) called(procedure uint32) callback {
	h.t.Helper()
	select {
	case call := <-h.callbacks:
		same(h.t, "procedure of the callback", call.procedure, procedure)
		return call
	case <-time.After(patience):
		h.t.Fatalf("no callback of procedure %d", procedure)
		return callback{}
	}
}

// offered waits for a GRANTED, and returns the means to answer it.
func (h *lockHost) offered(s span) func(nlm.Nlm4Stats) {
	h.t.Helper()
	call := h.called(nlmGranted)
	grant, want := decoded[nlm.Nlm4Testargs](h.t, call.args), h.testArgs(s)
	want.Cookie = grant.Cookie
	same(h.t, "the grant", fmt.Sprint(grant), fmt.Sprint(want))
	same(h.t, "its source", call.from, netip.MustParseAddrPort(h.conn.RemoteAddr().String()).Addr())
	return func(status nlm.Nlm4Stats) {
		call.answer(encode(h.t, &nlm.Nlm4Res{Cookie: grant.Cookie, Stat: nlm.Nlm4Stat{Stat: status}}))
	}
}

func (n *node) awaitMetric(want float64, name string, values ...string) {
	n.t.Helper()
	for deadline := time.Now().Add(patience); n.metric(name, values...) != want; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.t.Fatalf("%s%q is %v, want %v", name, values, n.metric(name, values...), want)
		}
	}
}
