package routing

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// Identify makes c the caller of an RPC, with no request id and no state.
func (c *Caller) Identify(call *rpc.Call) {
	c.Client, c.NoWait, c.Abandoned = call.Client, call.NoWait, call.Abandoned
	c.Port, c.TLS, c.Certified, c.Security, c.Purpose = call.Port, call.TLS, call.Certified, kerberosFlavors[call.Cred.Protection], ToUse
	c.Principal = call.Cred.Principal
	c.Anonymous = call.Cred.Flavor != rpc.AuthSys
	c.Claimed = cf.Credentials{} // as in send
	c.Claimed.UID, c.Claimed.GID, c.Claimed.Groups = call.Cred.UID, call.Cred.GID, call.Cred.Groups()
	c.Request, c.Holder, c.Patience = cf.RequestID{}, cf.Holder{}, maxParked
	c.entered = c.entered[:0]
	c.Opened, c.Peek, c.Forestall, c.parked = false, false, false, false
}

// Detached returns the same caller with none of this request's state, and with no memory of its call.
func (c *Caller) Detached() Caller {
	d := *c
	d.Claimed.Groups = slices.Clone(c.Claimed.Groups)
	d.Request, d.Holder, d.Patience, d.Abandoned, d.call, d.squashed = cf.RequestID{}, cf.Holder{}, 0, nil, cf.Call{}, nil
	d.NoWait, d.Opened, d.Peek, d.Forestall, d.parked = false, false, false, false, false
	d.entered = nil
	return d
}

// RequestID returns the id that a call shares only with its retransmissions. It leaves out the
// AUTH_SYS stamp, the source port and the context of RPCSEC_GSS, which can differ in those. It covers the principal,
// TLS and all the arguments, in plaintext, a WRITE's data too: a write that was taken for another would be
// acknowledged and never stored.
func RequestID(call *rpc.Call, args []byte) cf.RequestID {
	var summary [36]byte
	for i, word := range [...]uint32{call.Program, call.Version, call.Procedure, uint32(call.Cred.Flavor), call.Cred.UID, call.Cred.GID, uint32(len(args))} {
		binary.BigEndian.PutUint32(summary[4*i:], word)
	}
	binary.BigEndian.PutUint64(summary[28:], xxh3.Hash(args)^call.Standing())
	return cf.RequestID{Client: cf.ClientAt(call.Client), Sequence: call.XID, Checksum: xxh3.Hash(summary[:])}
}

// Unanswerable returns what a procedure must return for the errors that no
// client may see, and nil for any other.
func Unanswerable(err error) error {
	switch {
	case errors.Is(err, cf.ErrWouldBlock):
		return rpc.ErrWouldBlock
	case errors.Is(err, cf.ErrUnavailable):
		return rpc.ErrDrop
	default:
		return nil
	}
}
