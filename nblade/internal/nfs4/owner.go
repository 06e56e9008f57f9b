package nfs4

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// owner is an open owner or a lock owner.
type owner struct {
	name  string
	in    map[string]*owner
	uses  int // its stateids, and requests in flight
	used  time.Time
	locks []*lockState

	// The rest is for NFSv4.0.
	confirmed bool
	pending   *open // which waits for OPEN_CONFIRM
	busy      bool
	seqid     uint32
	last      *verdict       // to the request that had seqid
	request   uint64         // a checksum of that one
	principal *rpc.Principal // that sent it
	closed    *open          // by that request, whose stateid has to lead here for a replay
}

// useOwner finds or makes an owner, which the caller releases. It returns nil past the bound.
func (cl *client) useOwner(in map[string]*owner, name []byte) *owner {
	o := in[string(name)]
	if o == nil {
		if len(in) >= maxClientOwners {
			cl.dropIdleOwners(0)
		}
		if !cl.state.roomFor(len(in), maxClientOwners) {
			return nil
		}
		o = &owner{name: string(name), in: in, confirmed: cl.minor > 0}
		in[o.name] = o
		cl.addRecords(1)
	}
	o.uses++
	return o
}

// releaseOwner keeps an idle open owner of NFSv4.0, whose next OPEN then needs no confirmation.
func (cl *client) releaseOwner(o *owner) {
	if o.uses--; o.uses > 0 {
		return
	}
	if cl.minor == 0 && cl.openOwners[o.name] == o {
		o.used = time.Now()
	} else {
		cl.dropOwner(o)
	}
}

func (cl *client) dropOwner(o *owner) {
	cl.forgetClosed(o)
	delete(o.in, o.name)
	cl.addRecords(-1)
}

func (cl *client) dropIdleOwners(idle time.Duration) {
	for _, o := range cl.openOwners {
		if o.uses == 0 && time.Since(o.used) >= idle {
			cl.dropOwner(o)
		}
	}
}

func (cl *client) forgetClosed(o *owner) {
	if o.closed != nil {
		cl.dropGrant(&o.closed.grant)
		o.closed = nil
	}
}

// inTurn runs an operation, which began at the given arguments, as an owner's next, or
// repeats the answer to its last (RFC 7530, 9.1.7 to 9.1.9). Sessions need none of that.
func (c *compound) inTurn(cl *client, o *owner, seqid uint32, args []byte, run func() error) error {
	if c.minor > 0 {
		return run()
	}
	o.uses++
	defer cl.releaseOwner(o)
	if err := c.await(cl, func() bool { return !o.busy }); err != nil {
		return err
	}
	code := c.opcode()
	request := xxh3.HashSeed(args[:len(args)-len(c.args.Rest())], uint64(code))
	switch {
	case o.last != nil && seqid == o.seqid && request == o.request && o.principal.Is(c.call.Cred.Principal):
		return c.repeat(o.last)
	case code == opOpen && !o.confirmed: // it starts over
	case seqid != o.seqid+1 && seqid != following(o.seqid):
		return errBadSeqid
	}
	o.busy = true
	defer func() { o.busy = false; cl.wake() }()
	closed := o.closed
	err := run()
	if usesSeqid(err) {
		if o.closed == closed {
			cl.forgetClosed(o)
		}
		if o.seqid, o.request, o.principal = seqid, request, c.call.Cred.Principal; o.last == nil {
			o.last = new(verdict)
		}
		if err != nil && !c.keepResult {
			c.out.Truncate(c.resultAt)
		}
		c.keep(o.last, err)
	}
	return err
}

// opcode returns that of the running operation.
func (c *compound) opcode() opcode {
	return opcode(binary.BigEndian.Uint32(c.out.Bytes()[c.resultAt-resultHeader:]))
}

// following skips zero, which in a stateid means the newest.
func following(seqid uint32) uint32 { return max(seqid+1, 1) }

func usesSeqid(err error) bool {
	if routing.Unanswerable(err) != nil {
		return false
	}
	failure, _ := errors.AsType[status](err)
	return !slices.Contains([]status{
		errStaleClientID, errStaleStateid, errBadStateid, errBadSeqid, errBadXDR, errResource, errNoFileHandle,
	}, failure)
}

// sweepOwners forgets idle owners, and ends the opens that the client has never heard of or confirmed.
func (cl *client) sweepOwners(lease time.Duration) {
	cl.dropIdleOwners(2 * lease)
	if cl.count.unconfirmed == 0 {
		return
	}
	for _, to := range cl.grants {
		if o, isOpen := to.(*open); isOpen && !o.made.IsZero() && time.Since(o.made) > 2*lease {
			o.made = time.Now()
			cl.state.spawn(func() {
				c := cl.errand()
				cl.mu.Lock()
				defer cl.mu.Unlock()
				_ = c.abandon(cl, o) // a later sweep tries again
			})
		}
	}
}

// owned is an *open or a *lockState.
type owned interface {
	granted
	ownedBy() *owner
	// admits reports whether an operation can still use it, after any wait.
	admits(*client, opcode) bool
}

// withOwned runs an operation on the state of a stateid, in its owner's turn, and while its file is not busy.
func withOwned[T owned](c *compound, args []byte, id *stateid, seqid uint32, run func(*client, T) error) error {
	if !c.args.Failed() && c.current.kind == noObject {
		return errNoFileHandle
	}
	cl, err := c.lockHolder(id)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	state, err := lookUp[T](cl, *id)
	if err != nil {
		return err
	}
	return c.inTurn(cl, state.ownedBy(), seqid, args, func() error {
		if err := c.awaitFile(cl, state.base().file); err != nil {
			return err
		}
		if c.current.kind != volumeFile || !state.admits(cl, c.opcode()) || state.base().file.key != keyOf(c.current.file) {
			return errBadStateid
		}
		return run(cl, state)
	})
}
