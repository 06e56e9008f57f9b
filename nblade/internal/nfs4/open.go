package nfs4

import (
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// The flags of OPEN's result.
const (
	resultConfirm          = 0x02
	resultPOSIXLocks       = 0x04
	resultPreserveUnlinked = 0x08
	resultMayNotifyLock    = 0x20
)

// modes is a set of values of cf.Use.
type modes uint8

// within returns those that are part of a use, and their union.
func (m modes) within(use cf.Use) (kept modes, union cf.Use) {
	for mode := range bothUses + 1 {
		if m&(1<<mode) != 0 && mode&^use == 0 {
			kept, union = kept|1<<mode, union|mode
		}
	}
	return kept, union
}

// open is one owner's open of one file.
type open struct {
	grant
	owner     *owner
	use, deny cf.Use
	// uses and denials are those of its OPENs, to which it can be downgraded.
	uses, denials modes
	reserved      bool // the home may have a reservation for it
	locks         []*lockState
	made          time.Time // zero once the client is known to have it
}

func (o *open) isUsable() bool { return o.use != 0 && o.owner.confirmed }

func (f *heldFile) openOf(who *owner) *open {
	if i := slices.IndexFunc(f.opens, func(o *open) bool { return o.owner == who }); i >= 0 {
		return f.opens[i]
	}
	return nil
}

func (cl *client) addOpen(f *heldFile, who *owner) *open {
	o := &open{owner: who}
	cl.addGrant(o, f)
	f.opens = append(f.opens, o)
	who.uses++
	cl.count.opens++
	return o
}

// setKnown says whether the client is known to have an open. One that stays unknown is swept away.
func (cl *client) setKnown(o *open, known bool) {
	if !o.made.IsZero() {
		o.made = time.Time{}
		cl.count.unconfirmed--
	}
	if !known {
		o.made = time.Now()
		cl.count.unconfirmed++
	}
}

// open implements OPEN (RFC 7530, 16.16; RFC 8881, 18.16).
func (c *compound) open() error {
	args, a := c.args.Rest(), &c.opening
	seqid := c.args.Uint32()
	id := c.readOpen(a)
	if c.caller.Forestall {
		return c.recallCreation(a)
	}
	if !c.args.Failed() && c.current.kind == noObject {
		return errNoFileHandle
	}
	cl, err := c.lockClient(id)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	who := cl.useOwner(cl.openOwners, a.owner)
	if who == nil {
		return c.tooMany(errNoSpc)
	}
	defer cl.releaseOwner(who)
	return c.inTurn(cl, who, seqid, args, func() (err error) {
		if c.invalid != nil {
			return c.invalid
		}
		if !a.isDelegated() {
			if err := cl.beginClaim(a.claim == claimPrevious); err != nil {
				return err
			}
		}
		if a.claim == claimPrevious {
			defer func() { cl.endReclaim(err) }()
		}
		return c.openAs(cl, who, a)
	})
}

// recallCreation answers a guarded OPEN on a dead session, which would find its own file in the
// way on the next. The client reclaims the stateid, as if the N-blade had died just after replying.
func (c *compound) recallCreation(a *openArgs) error {
	if !a.create || a.how != guarded {
		return cf.ErrFenced
	}
	if err := c.createToOpen(a); err != nil {
		return err
	}
	c.current.set(a.file, nil)
	c.putStateid(stateid{seqid: 1, other: [12]byte(c.id.Client[:])})
	c.putChange(a.dir)
	c.out.Uint32(resultPOSIXLocks)
	c.putBitmap(a.given)
	c.putNoDelegation(a, whyResource)
	return nil
}

func (c *compound) openAs(cl *client, who *owner, a *openArgs) error {
	if who.pending != nil { // an owner that opens again before it confirms has given up (RFC 7530, 16.18.4)
		if err := c.abandon(cl, who.pending); err != nil {
			return err
		}
	}
	if a.create && !cl.state.roomFor(cl.count.opens, maxClientOpens) {
		return c.tooMany(errNoSpc) // before there is a file that nobody knows of
	}
	if err := cl.unlocked(func() error { return c.findToOpen(a) }); err != nil {
		return err
	}
	f := cl.heldFile(a.file, &c.caller)
	f.opening++
	defer func() { f.opening--; cl.tidyFile(f) }()
	if a.isDelegated() {
		d, err := lookUp[*delegation](cl, a.delegation)
		if err == nil {
			err = cl.check(d, a.delegation, keyOf(a.file))
		}
		if err != nil {
			return err
		}
	}
	kind := cl.delegationFor(f, a)
	if c.caller.NoWait && (kind != 0 || a.truncates()) {
		return cf.ErrWouldBlock
	}
	o, err := c.admitOpen(cl, f, who, a)
	if err != nil {
		return err
	}
	cl.noteOpen(f.key)

	flags := uint32(resultPOSIXLocks)
	if who.confirmed = who.confirmed || a.claim == claimPrevious; !who.confirmed {
		who.pending, flags, kind = o, flags|resultConfirm, 0
	} else if c.minor > 0 {
		if flags |= resultPreserveUnlinked; cl.canCallBack() {
			flags |= resultMayNotifyLock
		}
	}
	cl.setKnown(o, who.confirmed)
	c.current.set(a.file, nil)
	c.advance(&o.grant)
	c.putChange(a.dir)
	c.out.Uint32(flags)
	switch {
	case a.created:
		c.putBitmap(a.given)
	case a.truncates():
		c.putBitmap(bitmapOf(attrSize))
	default:
		c.putBitmap(bitmap{})
	}
	if !c.delegate(cl, f, a, kind) {
		c.current.know(&c.attr)
	}
	return nil
}
