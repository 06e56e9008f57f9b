package routing

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// Identify makes c the caller of an RPC, with no request id and no state.
func (c *Caller) Identify(call *rpc.Call) {
	c.Client, c.NoWait, c.Abandoned = call.Client, call.NoWait, call.Abandoned
	c.Anonymous = call.Cred.Flavor != rpc.AuthSys
	c.Claimed = cf.Credentials{UID: call.Cred.UID, GID: call.Cred.GID, Groups: call.Cred.Groups()}
	c.Request, c.Holder, c.Patience = cf.RequestID{}, cf.Holder{}, maxParked
	c.Opened, c.Peek, c.Forestall = false, false, false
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
