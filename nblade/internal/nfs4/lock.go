package nfs4

import (
	"encoding/binary"
	"errors"

	"github.com/sheafnas/sheaf/cf"
)

// The values of nfs_lock_type4.
const (
	readLock = iota + 1
	writeLock
	readLockWaiting
	writeLockWaiting
)

// lockArgs is what the three operations on locks share.
type lockArgs struct {
	span
	kind  cf.ClaimKind
	waits bool
}

func (c *compound) lockType() (a lockArgs) {
	kind := c.args.Enum(writeLockWaiting)
	if a.kind, a.waits = cf.ReadLock, kind >= readLockWaiting; kind == 0 {
		c.args.Fail()
	} else if kind == writeLock || kind == writeLockWaiting {
		a.kind = cf.WriteLock
	}
	return a
}

// span reads an offset and a length (RFC 8881, 18.10.3).
func (c *compound) span() span {
	offset, length := c.args.Uint64(), c.args.Uint64()
	if length == cf.ToTheEnd {
		return span{offset, cf.ToTheEnd}
	}
	if length == 0 || length > cf.ToTheEnd-offset {
		c.reject(errInval)
	}
	return span{offset, offset + length - 1}
}

func (a lockArgs) claimOf(owner string) cf.Claim {
	return cf.Claim{Kind: a.kind, Owner: []byte(owner), First: a.first, Last: a.last}
}

// lock implements LOCK (RFC 7530, 16.10; RFC 8881, 18.10).
func (c *compound) lock() error {
	args, a, reclaim := c.args.Rest(), c.lockType(), c.args.Bool()
	if a.span = c.span(); !c.args.Bool() {
		id, seqid := c.stateid(), c.args.Uint32()
		return withOwned(c, args, &id, seqid, func(cl *client, l *lockState) error {
			// Linux asks again for as long as it is refused, and fails all I/O under the lost lock by itself.
			if l.told && c.minor == 0 {
				cl.setRevoked(&l.grant, statusOK)
			}
			if err := c.checkLocks(l, id); err != nil {
				return err
			}
			return c.takeLock(cl, l, a, reclaim)
		})
	}
	openSeqid, id, seqid := c.args.Uint32(), c.stateid(), c.args.Uint32()
	ownerClient, name := c.stateOwner()
	return withOwned(c, args, &id, openSeqid, func(cl *client, o *open) error {
		if c.minor == 0 && ownerClient != cl.id {
			return errBadStateid
		}
		if err := c.checkSeqid(&o.grant, id); err != nil {
			return err
		}
		l := cl.lockStateOf(o, name)
		if l == nil {
			return c.tooMany(errDelay)
		}
		cl.setRevoked(&l.grant, statusOK) // the client starts over
		err := c.takeLock(cl, l, a, reclaim)
		if usesSeqid(err) {
			l.owner.seqid, l.owner.last = seqid, nil
		}
		if l.id.seqid == 0 && !l.isStaked() {
			cl.dropLocks(l)
		}
		return err
	})
}

func (c *compound) takeLock(cl *client, l *lockState, a lockArgs, reclaim bool) (err error) {
	needs := cf.Reading
	if a.kind == cf.WriteLock {
		needs = cf.Writing
	}
	switch {
	case c.invalid != nil:
		return c.invalid
	case l.open.use&needs == 0:
		return errOpenMode
	case cl.count.spans >= maxClientSpans:
		return c.tooMany(errDelay)
	case c.caller.NoWait:
		return cf.ErrWouldBlock
	}
	if err := cl.beginClaim(reclaim); err != nil {
		return err
	}
	action := cf.Take
	if reclaim {
		action = cf.Reclaim
		defer func() { cl.endReclaim(err) }()
	}
	switch err = c.claim(cl, &l.grant, stepLock, action, a.claimOf(l.owner.name)); {
	case err == nil:
		cl.noteFree(l, a.span)
		cl.edit(&l.held, spans.with, a.span)
		cl.stopWaiting(l)
		c.advance(&l.grant)
	case mayHaveHappened(err):
		cl.edit(&l.doubted, spans.with, a.span)
	case errors.Is(err, cf.ErrTooManyClaims):
		return c.tooMany(errDelay)
	case errors.Is(err, cf.ErrDenied) && reclaim:
		return errReclaimConflict
	case errors.Is(err, cf.ErrDenied):
		if a.waits {
			c.startWaiting(cl, l, a)
		}
		return c.deny(cl, a)
	}
	return err
}

// deny writes the lock in c.obstacle, or the one that was asked for if that has gone already.
func (c *compound) deny(cl *client, asked lockArgs) error {
	in := &c.obstacle
	if !in.Kind.IsLock() {
		*in = lockArgs{span: asked.span, kind: cf.WriteLock}.claimOf("")
	}
	c.out.Uint64(in.First)
	if in.Last == cf.ToTheEnd {
		c.out.Uint64(cf.ToTheEnd)
	} else {
		c.out.Uint64(in.Last - in.First + 1)
	}
	if in.Kind == cf.WriteLock {
		c.out.Uint32(writeLock)
	} else {
		c.out.Uint32(readLock)
	}
	// Another client's id means something only at its own address, and would let the caller act for it.
	var id [8]byte
	if in.Holder.Client == cl.lease.Holder().Client {
		binary.BigEndian.PutUint64(id[:], uint64(cl.id))
	}
	c.out.Fixed(id[:])
	c.out.Opaque(in.Owner)
	c.keepResult = true
	return errDenied
}

// lockTest implements LOCKT (RFC 8881, 18.11).
func (c *compound) lockTest() error {
	a := c.lockType()
	a.span = c.span()
	id, name := c.stateOwner()
	file, err := c.regular(&c.current)
	if err != nil {
		return err
	}
	cl, err := c.clientOf(id, errStaleClientID)
	if err != nil {
		return err
	}
	c.stake = cf.Stake{Action: cf.Test, Claim: a.claimOf(string(name))}
	err = c.fs.Stake(&c.caller, file, &c.stake, &c.obstacle)
	if c.stake = (cf.Stake{}); errors.Is(err, cf.ErrDenied) {
		return c.deny(cl, a)
	}
	return err
}
