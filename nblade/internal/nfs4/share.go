package nfs4

import (
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/holders"
)

// clashes reports whether the client's own opens are in the way of another, which the home does not judge.
// Even the same owner's are (RFC 7530, 9.9), except for a reclaim, which may be a repeat.
func (f *heldFile) clashes(who *owner, a *openArgs) bool {
	if a.use&f.denying != 0 || a.deny&cf.Reading != 0 && f.reading > 0 || a.deny&cf.Writing != 0 && f.writing > 0 {
		return true
	}
	return slices.ContainsFunc(f.opens, func(o *open) bool {
		return (a.use&o.deny != 0 || a.deny&o.use != 0) && (o.owner != who || a.claim != claimPrevious)
	})
}

func (f *heldFile) countOpening(use cf.Use, n int) {
	f.reading += n * int(use&cf.Reading)
	f.writing += n * int(use&cf.Writing>>1)
}

// admitOpen has the file's home let the open in, and adds it to the owner's.
func (c *compound) admitOpen(cl *client, f *heldFile, who *owner, a *openArgs) (*open, error) {
	o := f.openOf(who)
	reserves := a.deny != 0 || o != nil && o.deny != 0 && a.use&^o.use != 0
	if reserves {
		if c.caller.NoWait {
			return nil, cf.ErrWouldBlock
		}
		if err := c.await(cl, func() bool { return !f.reserving }); err != nil {
			return nil, err
		}
	}
	switch {
	case f.clashes(who, a):
		return nil, errShareDenied
	case o == nil && !cl.state.roomFor(cl.count.opens, maxClientOpens):
		return nil, c.tooMany(errNoSpc)
	}
	if err := cl.countOpen(f, a.use); errors.Is(err, holders.ErrTooManyOpens) {
		return nil, c.tooMany(errNoSpc)
	} else if err != nil {
		return nil, cf.ErrFenced
	}
	surplus := a.use
	if f.countOpening(a.use, 1); reserves {
		f.reserving, f.denying = true, a.deny
	}
	defer func() {
		if f.countOpening(a.use, -1); reserves {
			f.reserving, f.denying = false, 0
			cl.wake()
		}
		cl.uncountOpen(f, surplus)
	}()

	err := cl.unlocked(func() error { return c.askHome(a) })
	if err == nil && reserves {
		err = c.reserve(cl, f, who, a)
	}
	if err == nil && a.truncates() {
		err = cl.unlocked(func() error { return c.truncate(a) })
	}
	if err != nil {
		if reserves && !errors.Is(err, cf.ErrUnavailable) {
			_ = c.unreserve(cl, f, who) // otherwise the open's end does it
		}
		return nil, c.openError(err)
	}
	if o = f.openOf(who); o == nil {
		o = cl.addOpen(f, who)
	}
	cl.setRevoked(&o.grant, statusOK)
	surplus = a.use & o.use
	o.use, o.deny, o.uses, o.denials = o.use|a.use, o.deny|a.deny, o.uses|1<<a.use, o.denials|1<<a.deny
	return o, nil
}

func (c *compound) openError(err error) error {
	switch cf.StatusOf(err) {
	case cf.ErrDenied:
		return errShareDenied
	case cf.ErrTooManyClaims:
		return c.tooMany(errNoSpc)
	default:
		return err
	}
}

func (cl *client) countOpen(f *heldFile, use cf.Use) error {
	if f.key.tree != 0 {
		return nil
	}
	return cl.lease.Open(f.key.FileRef, use)
}

func (cl *client) uncountOpen(f *heldFile, use cf.Use) {
	if f.key.tree == 0 && use != 0 {
		cl.lease.Close(f.key.FileRef, use)
	}
}

// askHome leaves the file's attributes in c.attr.
func (c *compound) askHome(a *openArgs) error {
	op := cf.Opening{Use: a.use, Node: c.state.table.Node(), Trusted: a.created || a.claim == claimPrevious || a.isDelegated()}
	if a.truncates() && a.use&cf.Writing == 0 {
		return errInval
	}
	c.attr.Type = 0
	err := c.fs.Open(&c.caller, a.file, op, &c.attr)
	if errors.Is(err, cf.ErrAccess) && a.create && !a.created {
		// A retransmission finds the file that it has made, with a mode that may shut it out.
		if again := c.createToOpen(a); again == nil && c.outcome.File.After.ID == c.attr.ID {
			return c.askHome(a)
		} else if errors.Is(again, cf.ErrWouldBlock) {
			return again
		}
	}
	if err != nil && c.attr.Valid() && c.attr.Type != cf.Regular {
		return c.wantOpenable(c.attr.Type)
	}
	if a.claim == claimPrevious || a.isDelegated() {
		return untilThereIsSpace(err)
	}
	return err
}

func (c *compound) truncate(a *openArgs) error {
	c.op.setAttr = cf.SetAttr{Attr: cf.NewAttr{Fields: cf.SetSize | cf.SetMtimeNow}}
	c.identify(stepTruncate)
	c.caller.Opened = true
	err := c.fs.SetAttr(&c.caller, a.file, &c.op.setAttr, &c.outcome)
	c.attr = c.outcome.File.After
	return err
}

func (o *open) reservation(use, deny cf.Use) cf.Claim {
	return cf.Claim{Kind: cf.Reservation, Owner: []byte(o.owner.name), Use: use, Deny: deny}
}

// reserve logs what an owner will deny once an OPEN is added to its open.
func (c *compound) reserve(cl *client, f *heldFile, who *owner, a *openArgs) error {
	if err := c.await(cl, func() bool { return !f.busy }); err != nil {
		return err
	}
	o := f.openOf(who)
	if o == nil {
		o = cl.addOpen(f, who)
		cl.setKnown(o, false)
	}
	action := cf.Take
	if a.claim == claimPrevious {
		action = cf.Reclaim
	}
	err := c.claim(cl, &o.grant, stepReserve, action, o.reservation(o.use|a.use, o.deny|a.deny))
	o.reserved = o.reserved || err == nil || mayHaveHappened(err)
	return err
}

// unreserve takes back what reserve has done for an OPEN that failed.
func (c *compound) unreserve(cl *client, f *heldFile, who *owner) error {
	err := c.await(cl, func() bool { return !f.busy })
	switch o := f.openOf(who); {
	case err != nil || o == nil:
		return err
	case o.use == 0:
		return c.endOpen(cl, o)
	default:
		return c.narrow(cl, o, o.use, o.deny)
	}
}

// narrow leaves at most this much of an open's reservation.
func (c *compound) narrow(cl *client, o *open, use, deny cf.Use) error {
	if !o.reserved {
		return nil
	}
	err := c.claim(cl, &o.grant, stepNarrow, cf.Narrow, o.reservation(use, deny))
	o.reserved = err != nil || deny != 0
	return err
}
