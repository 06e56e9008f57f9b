package nfs4

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// releaseClaims gives up the locks and the reservation of an open, whose file must not be busy.
func (c *compound) releaseClaims(cl *client, o *open) error {
	if c.caller.NoWait && (o.reserved || slices.ContainsFunc(o.locks, (*lockState).isStaked)) {
		return cf.ErrWouldBlock
	}
	for len(o.locks) > 0 {
		if err := c.endLocks(cl, o.locks[0]); err != nil {
			return err
		}
	}
	err := c.narrow(cl, o, 0, 0)
	if err == nil {
		o.deny = 0
	}
	return err
}

// forgetOpen leaves only the open's stateid.
func (cl *client) forgetOpen(o *open) {
	f := o.file
	cl.uncountOpen(f, o.use)
	cl.setKnown(o, true)
	cl.setRevoked(&o.grant, statusOK)
	if o.use = 0; o.owner.pending == o {
		o.owner.pending = nil
	}
	f.opens = slices.DeleteFunc(f.opens, func(other *open) bool { return other == o })
	cl.count.opens--
	cl.tidyFile(f)
	cl.releaseOwner(o.owner)
}

// endOpen ends an open whose file is not busy, unless an OPEN of the same owner comes in between.
func (c *compound) endOpen(cl *client, o *open) error {
	before := o.id
	if err := c.releaseClaims(cl, o); err != nil {
		return err
	}
	if o.id != before {
		return errOldStateid
	}
	cl.forgetOpen(o)
	cl.dropGrant(&o.grant)
	return nil
}

// abandon ends an open if the client is still not known to have it.
func (c *compound) abandon(cl *client, o *open) error {
	if err := c.awaitFile(cl, o.file); err != nil || o.made.IsZero() {
		return err
	}
	return c.endOpen(cl, o)
}

func (o *open) ownedBy() *owner { return o.owner }

// admits lets OPEN_CONFIRM, and only that, use the open of an owner who is not confirmed.
func (o *open) admits(_ *client, code opcode) bool {
	return o.use != 0 && o.owner.confirmed != (code == opOpenConfirm)
}

// openConfirm implements OPEN_CONFIRM (RFC 7530, 16.18).
func (c *compound) openConfirm() error {
	args := c.args.Rest()
	id, seqid := c.stateid(), c.args.Uint32()
	return withOwned(c, args, &id, seqid, func(cl *client, o *open) error {
		if err := c.checkSeqid(&o.grant, id); err != nil {
			return err
		}
		o.owner.confirmed, o.owner.pending = true, nil
		cl.setKnown(o, true)
		c.advance(&o.grant)
		return nil
	})
}

// openDowngrade implements OPEN_DOWNGRADE (RFC 8881, 18.18).
func (c *compound) openDowngrade() error {
	args := c.args.Rest()
	id, seqid := c.stateid(), c.args.Uint32()
	use, deny, _ := c.shareModes()
	return withOwned(c, args, &id, seqid, func(cl *client, o *open) error {
		if err := c.checkSeqid(&o.grant, id); err != nil {
			return err
		}
		uses, used := o.uses.within(use)
		denials, denied := o.denials.within(deny)
		if c.invalid != nil || used != use || denied != deny {
			return errInval
		}
		before := o.id
		if err := c.narrow(cl, o, use, deny); err != nil {
			return err
		}
		if o.deny, o.denials = deny, denials; o.id != before {
			return errOldStateid // an OPEN came in between
		}
		cl.uncountOpen(o.file, o.use&^use)
		o.use, o.uses = use, uses
		c.advance(&o.grant)
		return nil
	})
}

// close implements CLOSE (RFC 7530, 16.2; RFC 8881, 18.2), which releases the open's locks.
func (c *compound) close() error {
	args := c.args.Rest()
	seqid, id := c.args.Uint32(), c.stateid()
	return withOwned(c, args, &id, seqid, func(cl *client, o *open) error {
		// An open that was revoked ends too, since NFSv4.0 has no other way to be rid of it.
		refusal := c.checkSeqid(&o.grant, id)
		if refusal != nil && (o.revoked == statusOK || c.minor > 0) {
			return refusal
		}
		if c.minor > 0 {
			err := c.endOpen(cl, o)
			if err == nil {
				c.current.stateid = invalidStateid
				c.putStateid(invalidStateid)
			}
			return err
		}
		if err := c.releaseClaims(cl, o); err != nil {
			return err
		}
		cl.forgetOpen(o)
		cl.forgetClosed(o.owner)
		o.owner.closed = o
		c.advance(&o.grant)
		return refusal
	})
}
