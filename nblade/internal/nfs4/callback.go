package nfs4

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// The numbers of the callback program.
const (
	callbackVersion = 1
	cbNull          = 0
	cbCompound      = 1

	opCBGetAttr      opcode = 3
	opCBRecall       opcode = 4
	opCBLayoutRecall opcode = 5
	opCBSequence     opcode = 11
	opCBNotifyLock   opcode = 13
)

const (
	// callbackTimeout bounds one attempt.
	callbackTimeout = 3 * time.Second
	maxCallback     = 512
	maxMachineName  = 255
)

var errNoCallbackPath = errors.New("the client cannot be called")

// referral names a request within a session. The zero value names none.
type referral struct {
	session        sessionID
	slot, sequence uint32
}

func (c *compound) referral() referral {
	if c.session == nil {
		return referral{}
	}
	return referral{c.session.id, c.slotNumber, c.id.Sequence}
}

// callback is one operation of CB_COMPOUND. The zero value is CB_NULL.
type callback struct {
	code opcode
	args func(*xdr.Writer)
	// refers lets the client wait for a reply that the callback has overtaken (RFC 8881, 2.10.6.3).
	refers referral
}

func putHandleTo(w *xdr.Writer, file routing.File) {
	file.PutHandle(w.OpaqueInPlace(file.HandleSize()))
}

// callBack makes one callback, and returns what follows the operation's status. A client gets one at a
// time. ctx bounds only the wait for its turn: an attempt that was cut short would count as a failure of the path.
func (cl *client) callBack(ctx context.Context, cb callback) (result xdr.Reader, err error) {
	select {
	case cl.calling <- struct{}{}:
		defer func() { <-cl.calling }()
	case <-ctx.Done():
	}
	for attempt := 0; ctx.Err() == nil; attempt++ {
		var again bool
		if result, again, err = cl.callOnce(cb); !again || attempt > 0 {
			return result, err
		}
	}
	return xdr.Reader{}, ctx.Err()
}

func (cl *client) callOnce(cb callback) (result xdr.Reader, again bool, err error) {
	timeout := callbackTimeout
	if cl.minor == 0 && cb.code == opCBRecall {
		timeout = cl.state.table.Lease() // without a slot, a slow client would take each attempt for another recall
	}
	ctx, cancel := context.WithTimeout(cl.ctx, timeout)
	defer cancel()
	cl.mu.Lock()
	defer cl.mu.Unlock()
	path, se, procedure := cl.callback, cl.backSession(), uint32(cbNull)
	var args []byte
	if cl.minor > 0 && se == nil || cl.minor == 0 && !path.address.IsValid() {
		return result, false, errNoCallbackPath
	} else if cb.code != 0 {
		procedure, args = cbCompound, cl.encodeCallback(se, cb)
	}
	call := func() (xdr.Reader, error) { return cl.dialBack(ctx, path, procedure, args) }
	if se != nil {
		link, target := se.link(), se.target
		call = func() (xdr.Reader, error) { return link.Call(ctx, target, procedure, args) }
	}
	cl.callback.calledAt = time.Now()
	err = cl.unlocked(func() (err error) {
		result, err = call()
		return err
	})
	cl.callback.calledAt = time.Time{}
	if cl.callback.address != path.address {
		return xdr.Reader{}, true, errNoCallbackPath // it has named another meanwhile
	}
	if cl.callback.failed = err != nil; err != nil || cb.code == 0 {
		return result, false, err
	}
	again, err = readCallbackReply(&result, se, cb.code)
	return result, again, err
}

// dialBack makes a connection for each call, so that an idle client costs none.
func (cl *client) dialBack(ctx context.Context, path callbackPath, procedure uint32, args []byte) (xdr.Reader, error) {
	dialer := net.Dialer{Timeout: callbackTimeout, LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(cl.name.server, 0))}
	conn, err := dialer.DialContext(ctx, "tcp", path.address.String())
	if err != nil {
		return xdr.Reader{}, err
	}
	hangUp := func() { _ = conn.Close() }
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()
	// Linux takes no CB_COMPOUND under AUTH_NONE.
	caller := rpc.Client{Stream: conn, Program: path.program, Version: callbackVersion, As: rpc.Identity{Flavor: rpc.AuthSys, Machine: "sheaf"}}
	return caller.Call(procedure, args)
}

func (cl *client) encodeCallback(se *session, cb callback) []byte {
	w := xdr.NewWriter(make([]byte, maxCallback))
	words := func(all ...uint32) {
		for _, word := range all {
			w.Uint32(word)
		}
	}
	if se == nil {
		words(0, 0, cl.callback.ident, 1) // no tag, the minor version, and one operation
	} else {
		words(0, se.minor, 0, 2, uint32(opCBSequence))
		w.Fixed(se.id[:])
		words(se.backSequence+1, 0, 0, 0) // on the only slot, and not to be cached
		if w.Bool(cb.refers != referral{}); cb.refers != (referral{}) {
			w.Fixed(cb.refers.session[:])
			words(1, cb.refers.sequence, cb.refers.slot)
		}
	}
	w.Uint32(uint32(cb.code))
	cb.args(&w)
	return w.Bytes()
}

// readCallbackReply reads up to the result of the operation. After a lost reply the client may take
// the next callback for a retransmission. Then the slot has moved on, and it can be sent again.
func readCallbackReply(reply *xdr.Reader, se *session, code opcode) (again bool, err error) {
	overall := status(reply.Uint32())
	reply.Opaque()
	reply.Uint32()
	if se != nil {
		reply.Uint32()
		sequenced := status(reply.Uint32())
		again = overall == errRetryUncachedRep || overall == errSeqFalseRetry
		if again || sequenced == statusOK && !reply.Failed() {
			se.backSequence++
		}
		reply.Fixed(sessionIDSize + 16)
	}
	answered := opcode(reply.Uint32())
	switch reply.Uint32(); {
	case overall != statusOK:
		return again, overall
	case reply.Failed() || answered != code:
		return se != nil, errBadXDR
	default:
		return false, nil
	}
}
