package nfs4

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// compound is the state of one call. Whatever is passed to the fabric escapes to
// the heap, so it lives here and is reused.
type compound struct {
	server *Server
	fs     *routing.FS
	caller routing.Caller

	// These move when the call is paused, so no operation leaves a pointer into them for the next.
	call    *rpc.Call
	request []byte // all the arguments, from the tag on
	args    *xdr.Reader
	out     *xdr.Writer // the reply, from the RPC header on

	progress
	current, saved object
	entry          object // of a listing
	stateOfCall

	found   cf.Found
	granted cf.Granted
	target  cf.Target
	data    cf.Data
	usage   cf.Usage
	quota   routing.Room
	outcome cf.Outcome
	direct  routing.Direct

	op struct {
		create  cf.Create
		setAttr cf.SetAttr
		write   cf.Write
		remove  cf.Remove
		rename  cf.Rename
		link    cf.Link
	}
}

// progress is how far a COMPOUND has come.
type progress struct {
	minor        uint32
	index, count int // of the operation that is running, and of all
	// Offsets in the reply: the COMPOUND's status and count, and what follows this operation's status.
	statusAt, countAt, resultAt int

	// limit bounds the reply. An operation that would pass it fails with overLimit.
	limit     int
	overLimit status
	// id is what the ids of the changes are made from. Unless a session has set it, it comes from the call.
	id cf.RequestID

	// invalid is set by an argument that is good XDR with a value that means nothing.
	invalid error
	// keepResult is set by an operation whose error has a body.
	keepResult bool
	replaced   bool
	rank       rank // of the main operation so far

	unread       int // bytes of the request, at a pause
	changesAhead bool
}

// release lets go of the call's buffers, which an idle or paused compound must not keep alive.
func (c *compound) release() {
	c.call, c.request, c.args, c.out = nil, nil, nil, nil
	c.op.create.Name, c.op.create.Target, c.op.write.Data = nil, nil, nil
	c.op.remove.Name, c.op.rename.Name, c.op.rename.ToName, c.op.link.Name = nil, nil, nil, nil
}

// decoded passes judgement on an operation's arguments, once it has read them all.
func (c *compound) decoded() error {
	if c.args.Failed() {
		return errBadXDR
	}
	return c.invalid
}

// reject notes what is wrong with an argument, unless something already is.
func (c *compound) reject(err error) {
	if c.invalid == nil {
		c.invalid = err
	}
}

// room returns how many more bytes the reply may have.
func (c *compound) room() int { return c.limit - c.out.Len() }

// limitReply lowers the bound of the reply, which counts the RPC header.
func (c *compound) limitReply(size int, past status) {
	if size < c.limit {
		c.limit, c.overLimit = size, past
	}
}

// result returns what the running operation has written after its status.
func (c *compound) result() []byte { return c.out.Bytes()[c.resultAt:] }

// reply returns the COMPOUND's results, from its status on.
func (c *compound) reply() []byte { return c.out.Bytes()[c.statusAt:] }

// replaceReply ends the COMPOUND with what reply returned for another. It fails if that does not fit.
func (c *compound) replaceReply(reply []byte) bool {
	if len(reply) > len(c.reply())+len(c.out.Spare()) {
		return false
	}
	c.out.Truncate(c.statusAt)
	c.out.Fixed(reply)
	c.replaced = true
	return true
}

// identify comes before each change, and gives it an id that only its retransmissions
// share. An operation that makes several numbers its steps.
func (c *compound) identify(step uint16) {
	if c.id == (cf.RequestID{}) {
		c.id = routing.RequestID(c.call, c.request)
	}
	id := &c.caller.Request
	*id = c.id
	id.Client[1] ^= byte(c.index) // the first byte numbers the pieces of a write
	id.Client[2] ^= byte(step >> 8)
	id.Client[3] ^= byte(step)
	c.current.attr.Type, c.saved.attr.Type = 0, 0
}

// ahead returns the plan of the operations after the running one, which has read its arguments.
func (c *compound) ahead() plan {
	return c.server.operations.plan(c.args.Rest(), c.minor, c.count-c.index-1)
}
