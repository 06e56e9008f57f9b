package nfs4

import (
	"errors"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

const (
	// maxOperations bounds a COMPOUND. The one after them is RESOURCE, or TOO_MANY_OPS.
	maxOperations = 128
	// maxTag bounds the tag, which the reply repeats.
	maxTag = 1024
	// resultHeader is an operation's code and status.
	resultHeader = 8
	// failureRoom is kept free in every reply, for the result that says it is full.
	failureRoom = resultHeader + 4

	// patience is how long an operation waits for a delegation to come back, before DELAY.
	// Most come within a round trip, and the client that has one may need the slot.
	patience = 300 * time.Millisecond
)

// errPanicked is what the state model hears of a COMPOUND that the RPC layer recovers from.
var errPanicked = errors.New("an operation panicked")

// serve implements COMPOUND (RFC 7530, 15.2; RFC 8881, 16.2).
func (s *Server) serve(call *rpc.Call) (err error) {
	c, _ := call.Paused.(*compound)
	if call.Paused = nil; c != nil {
		c.resume(call)
	} else if c, err = s.begin(call); c == nil {
		return err
	}
	err = errPanicked
	defer func() {
		if call.Paused == nil {
			c.end(err)
		}
	}()
	return c.run()
}

// begin returns nil for a call that it has answered or refused.
func (s *Server) begin(call *rpc.Call) (*compound, error) {
	args, out := &call.Args, &call.Results
	request := args.Rest()
	tag, minor := args.OpaqueUpTo(maxTag), args.Uint32()
	count := args.Uint32()
	if args.Failed() {
		return nil, rpc.ErrGarbageArgs
	}
	statusAt := out.Len()
	out.Uint32(uint32(statusOK))
	out.Opaque(tag)
	out.Uint32(0)
	if minor >= uint32(len(lastOpcode)) {
		out.SetUint32(statusAt, uint32(errMinorVersMismatch))
		return nil, nil
	}
	if uint64(count) > uint64(len(args.Rest())/4) {
		return nil, rpc.ErrGarbageArgs
	}
	c, _ := s.compounds.Get().(*compound)
	c.progress = progress{
		minor: minor, count: int(count), statusAt: statusAt, countAt: out.Len() - 4,
		limit: out.Len() + len(out.Spare()) - failureRoom, overLimit: errRepTooBig,
	}
	if minor == 0 {
		c.overLimit = errResource
	}
	c.current.clear()
	c.saved.clear()
	c.call, c.request, c.args, c.out = call, request, args, out
	c.caller.Identify(call)
	c.caller.Patience = patience
	c.beginState()
	return c, nil
}

// run serves operations until one fails or has to wait.
func (c *compound) run() error {
	outcome := statusOK
	for ; c.index < c.count && outcome == statusOK; c.index++ {
		unread, start := len(c.args.Rest()), c.out.Len()
		code := opcode(c.args.Uint32())
		if c.args.Failed() {
			return rpc.ErrGarbageArgs
		}
		code, op := c.server.operations.find(code, c.minor)
		c.out.Uint32(uint32(code))
		c.out.Uint32(uint32(statusOK))
		c.resultAt, c.keepResult, c.invalid = c.out.Len(), false, nil
		c.measure(op)
		err := c.perform(code, op)
		if c.replaced {
			return nil
		}
		if err == nil && c.isOverLimit() {
			err = c.overLimit
		}
		if err != nil {
			if instead := routing.Unanswerable(err); instead != nil {
				if c.out.Truncate(start); c.caller.NoWait && errors.Is(instead, rpc.ErrWouldBlock) {
					c.pause(unread)
				}
				return instead
			}
			outcome = c.fail(code, op, err)
		}
		if op.served.Inc(); code == opOpen && c.rank == rankOther && outcome == statusOK {
			c.call.Sample.File = c.current.file.Metered() // in place of its directory
		}
	}
	c.out.SetUint32(c.statusAt, uint32(outcome))
	c.out.SetUint32(c.countAt, uint32(c.index))
	return nil
}

func (c *compound) perform(code opcode, op *operation) error {
	switch {
	case code == opIllegal:
		return errOpIllegal
	case c.index >= maxOperations && c.minor == 0:
		return errResource
	case c.index >= maxOperations:
		return errTooManyOps
	}
	c.caller.Request, c.caller.Opened, c.caller.Peek = cf.RequestID{}, false, false
	if err := c.admit(code); err != nil {
		return err
	}
	switch {
	case op.serve == nil, op.only40 && c.minor > 0, c.current.isDirect() && !takesDirectHandle(code):
		return errNotSupp
	case op.changes && op.results > c.room():
		return c.overLimit // now, because a change that has happened has to be answered
	case c.caller.NoWait && (op.changes || c.outgrowsPause(op)):
		return cf.ErrWouldBlock
	default:
		return op.serve(c)
	}
}

// outgrowsPause reports whether, after this operation, the results might be too long for a later one to pause.
func (c *compound) outgrowsPause(op *operation) bool {
	if c.index == c.count-1 || c.out.Len()+len(c.out.Spare()) <= rpc.MaxPaused {
		return false
	}
	ahead := plan{args: *c.args}
	ahead.add(op)
	return c.out.Len()+ahead.size > rpc.MaxPaused
}

func (c *compound) isOverLimit() bool { return c.out.Overflowed() || c.out.Len() > c.limit }

// fail turns an operation's result into that of an error.
func (c *compound) fail(code opcode, op *operation, err error) status {
	failure := statusOf(err)
	if failure == errWrongSec && !maySayWrongSec(code) {
		failure = errAccess
	}
	if c.keepResult && c.isOverLimit() {
		failure, c.keepResult = c.overLimit, false
	}
	if !c.keepResult {
		if c.out.Truncate(c.resultAt); code == opSetAttr {
			c.putBitmap(bitmap{}) // its result is no union
		}
	}
	c.out.SetUint32(c.resultAt-4, uint32(failure))
	if failure == errIO {
		c.server.log.Error("an NFS call failed", "operation", op.name, "client", c.caller.Client, "error", err)
	}
	c.server.errors.WithLabelValues(op.name, failure.Error()).Inc()
	c.call.Sample.Failed = c.call.Sample.Failed || failure.isFailure()
	return failure
}

// pause leaves the COMPOUND with the RPC layer, at the operation that so many bytes of it begin with.
func (c *compound) pause(unread int) {
	c.unread = unread
	c.changesAhead = c.server.operations.plan(c.request[len(c.request)-unread:], c.minor, c.count-c.index).changes
	c.call.Paused = c
	c.release()
}

func (c *compound) resume(call *rpc.Call) {
	c.call, c.request, c.args, c.out = call, call.Args.Rest(), &call.Args, &call.Results
	c.args.Fixed(len(c.request) - c.unread)
	c.caller.NoWait, c.caller.Claimed.Groups = call.NoWait, call.Cred.Groups()
}

// Changes implements rpc.Paused.
func (c *compound) Changes() bool { return c.changesAhead }

// Abandon implements rpc.Paused.
func (c *compound) Abandon() { c.end(rpc.ErrDrop) }

func (c *compound) end(err error) {
	c.endState(err)
	c.release()
	c.server.compounds.Put(c)
}
