package nfs4client

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
)

// What a client tells the server to call it with.
const (
	CallbackProgram = 0x40000000
	CallbackIdent   = 7
)

const maxQueuedCallbacks = 1024

// Callbacks receives a client's CB_COMPOUNDs, from all its connections and its listener.
// It answers CB_NULL itself. The others get no answer until the test gives one.
type Callbacks struct {
	t     testing.TB
	queue chan *Callback

	once    sync.Once
	address v4.Netaddr4
}

// Callback is one CB_COMPOUND.
type Callback struct {
	v4.CbCompound4args
	Header rpcv2.CallBody

	t    testing.TB
	conn *conn
	xid  uint32
	err  error
}

func newCallbacks(t testing.TB) *Callbacks {
	return &Callbacks{t: t, queue: make(chan *Callback, maxQueuedCallbacks)}
}

// listen returns the universal address (RFC 5665, 5.2.3) of the listener of NFSv4.0.
func (cs *Callbacks) listen(on netip.Addr) v4.Netaddr4 {
	cs.once.Do(func() {
		listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(on, 0)))
		if err != nil {
			cs.t.Fatal(err)
		}
		ctx := cs.t.Context()
		cs.t.Cleanup(func() { _ = listener.Close() })
		go func() {
			for socket, err := listener.Accept(); err == nil; socket, err = listener.Accept() {
				newConn(socket, cs)
				go func() { <-ctx.Done(); _ = socket.Close() }()
			}
		}()
		port := listener.Addr().(*net.TCPAddr).Port
		cs.address = v4.Netaddr4{NaRNetid: "tcp", NaRAddr: fmt.Sprintf("%s.%d.%d", on, port>>8, port&0xff)}
		if on.Is6() {
			cs.address.NaRNetid = "tcp6"
		}
	})
	return cs.address
}

func (cs *Callbacks) receive(from *conn, xid uint32, header rpcv2.CallBody, args []byte) {
	cb := &Callback{Header: header, t: cs.t, conn: from, xid: xid}
	if header.Prog != CallbackProgram || header.Vers != 1 || header.Proc > compoundProcedure {
		cb.err = fmt.Errorf("it calls procedure %d of program %#x, version %d", header.Proc, header.Prog, header.Vers)
	} else if header.Proc == 0 {
		cb.AnswerRaw(nil)
		return
	} else if n, err := cb.ReadFrom(bytes.NewReader(args)); err != nil || int(n) != len(args) {
		cb.err = errors.Join(fmt.Errorf("%d of its %d bytes decode", n, len(args)), err)
	}
	select {
	case cs.queue <- cb:
	default: // as if the network had lost it
	}
}

// Within returns the next callback, or nil if none comes in time.
func (cs *Callbacks) Within(patience time.Duration) *Callback {
	cs.t.Helper()
	for deadline := time.Now().Add(patience); len(cs.queue) == 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			return nil
		}
	}
	cb := <-cs.queue
	if cb.err != nil {
		cs.t.Fatalf("a bad callback: %v", cb.err)
	}
	return cb
}

// Next returns the next callback, which must come.
func (cs *Callbacks) Next() *Callback {
	cs.t.Helper()
	cb := cs.Within(Patience)
	if cb == nil {
		cs.t.Fatalf("no callback within %v", Patience)
	}
	return cb
}

// Arg returns a callback's first value of a type, such as v4.CbRecall4args, which it must have.
func Arg[T any](cb *Callback) *T {
	cb.t.Helper()
	return mustFind[T](cb.t, cb.Argarray, "the callback")
}

// Answer accepts a CB_SEQUENCE, and gives the operation after it a status, followed by
// values as XDR takes them: the v4.Fattr4 of a CB_GETATTR.
func (cb *Callback) Answer(status v4.Nfsstat4, values ...any) {
	var results []byte
	count := 0
	for _, op := range cb.Argarray {
		count++
		sequence, ok := op.(*v4.NfsCbArgop4_OP_CB_SEQUENCE)
		if !ok {
			results = XDR(Raw(results), op.GetArgop(), status, Raw(XDR(values...)))
			break
		}
		s := sequence.Opcbsequence
		results = XDR(Raw(results), op.GetArgop(), v4.NFS4_OK, s.CsaSessionid, s.CsaSequenceid, s.CsaSlotid, s.CsaHighestSlotid, s.CsaHighestSlotid)
	}
	cb.AnswerRaw(XDR(status, cb.Tag, count, Raw(results)))
}

// AnswerRaw replies with any bytes as the results.
func (cb *Callback) AnswerRaw(results []byte) {
	// A server that has hung up is for the test to notice by what it does next.
	_ = cb.conn.send(XDR(cb.xid, rpcv2.REPLY, rpcv2.MSG_ACCEPTED, &rpcv2.OpaqueAuth{}, rpcv2.SUCCESS, Raw(results)))
}
