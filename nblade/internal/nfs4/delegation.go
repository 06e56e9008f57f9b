package nfs4

import (
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// The values of open_delegation_type4.
const (
	delegateNone = iota
	delegateRead
	delegateWrite
	delegateNoneBecause
)

// The values of why_no_delegation4.
const (
	whyNotWanted  = 0
	whyContention = 1
	whyResource   = 2
	whyNoUpgrade  = 5
	whyCancelled  = 7
)

// limitSize is NFS_LIMIT_SIZE.
const limitSize = 1

// delegation is noted before the home is asked, and counts as held from then on.
type delegation struct {
	grant
	kind   cf.ClaimKind
	change uint64 // of the file, as the client first saw it
	// origin is the request whose reply carries it.
	origin     referral
	recalled   time.Time
	stopRecall func()
}

func (d *delegation) allows() cf.Use {
	if d.kind == cf.WriteDelegation {
		return bothUses
	}
	return cf.Reading
}

// delegate writes an open_delegation4, with one of a kind if the home agrees. It reports whether it has
// asked: others may have changed the file between the open and the delegation, so c.attr is then too old.
func (c *compound) delegate(cl *client, f *heldFile, a *openArgs, kind cf.ClaimKind) (asked bool) {
	d, why := f.delegation, uint32(whyResource)
	switch {
	case d != nil && d.id.seqid != 0 && a.claim == claimPrevious && a.previous != delegateNone:
		c.putDelegation(d) // it reclaims once for each owner
		return false
	case d != nil && d.kind == cf.ReadDelegation && a.want == wantWrite:
		why = whyNoUpgrade
	case d != nil || kind == 0 || f.busy:
	default:
		if d, asked, why = c.borrow(cl, f, a, kind), true, whyContention; d != nil {
			c.putDelegation(d)
			return true
		}
	}
	c.putNoDelegation(a, why)
	return asked
}

// borrow returns nil if the client cannot have the delegation. A claim that the home is
// left with does no harm: its first recall finds it released.
func (c *compound) borrow(cl *client, f *heldFile, a *openArgs, kind cf.ClaimKind) *delegation {
	d := &delegation{kind: kind, origin: c.referral(), stopRecall: func() {}}
	cl.addGrant(d, f)
	f.delegation = d
	cl.count.delegations++
	action, reclaim := cf.Take, a.claim == claimPrevious
	if reclaim {
		action = cf.Reclaim
	}
	err := c.claim(cl, &d.grant, stepDelegate, action, cf.Claim{Kind: kind})
	if err == nil {
		err = cl.unlocked(func() error { return c.lookAgain(a) })
		d.change = c.current.attr.Change
	}
	if f.delegation != d { // it was broken
		return nil
	}
	if err != nil || !d.recalled.IsZero() && !reclaim {
		cl.dropDelegation(d)
		return nil
	}
	d.id.seqid = 1
	cl.state.metrics.delegated.Inc()
	// A client may have changes that only a reclaimed delegation lets it send (RFC 8881, 10.2.1).
	if !d.recalled.IsZero() || !cl.canCallBack() && !cl.callback.probing {
		cl.startRecall(d)
	}
	return d
}

// lookAgain learns the attributes that the client will keep under its delegation. It will
// also rely on the name, which may have changed hands since the file was looked up.
func (c *compound) lookAgain(a *openArgs) error {
	if a.name == nil {
		return c.stat(&c.current)
	}
	file, err := c.fs.Lookup(&c.caller, a.parent, a.name, &c.found)
	if err == nil && keyOf(file) != keyOf(a.file) {
		return cf.ErrNotFound
	} else if err == nil {
		c.current.know(&c.found.File)
	}
	return err
}

func (c *compound) putDelegation(d *delegation) {
	if d.kind == cf.WriteDelegation {
		c.out.Uint32(delegateWrite)
	} else {
		c.out.Uint32(delegateRead)
	}
	c.putStateid(d.id)
	if c.out.Bool(!d.recalled.IsZero()); d.kind == cf.WriteDelegation {
		c.out.Uint32(limitSize) // of zero, so that the client flushes when it closes
		c.out.Uint64(0)
	}
	for range 4 { // an entry that allows nobody anything, so that the client asks with ACCESS
		c.out.Uint32(0)
	}
}

// putNoDelegation gives a reason to a client that has voiced a wish (RFC 8881, 18.16.3).
func (c *compound) putNoDelegation(a *openArgs, why uint32) {
	switch a.want {
	case wantNothingSaid:
		c.out.Uint32(delegateNone)
		return
	case wantNone:
		why = whyNotWanted
	case wantCancel:
		why = whyCancelled
	}
	c.out.Uint32(delegateNoneBecause)
	if c.out.Uint32(why); why == whyContention || why == whyResource {
		c.out.Bool(false) // no word will come when that has changed
	}
}

// endDelegation leaves only the stateid.
func (cl *client) endDelegation(d *delegation) {
	if f := d.file; f.delegation == d {
		f.delegation = nil
		cl.count.delegations--
		d.stopRecall()
		cl.coolOff(f.key)
		cl.tidyFile(f)
	}
}

func (cl *client) dropDelegation(d *delegation) {
	if cl.endDelegation(d); cl.grants[d.id.number()] == d {
		cl.dropGrant(&d.grant)
	}
}

// delegReturn implements DELEGRETURN (RFC 8881, 18.6).
func (c *compound) delegReturn() error {
	id := c.stateid()
	file, err := c.fileOf(&c.current, errInval)
	if err != nil {
		return err
	}
	cl, err := c.lockHolder(&id)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	d, err := lookUp[*delegation](cl, id)
	if err == nil {
		err = c.awaitFile(cl, d.file)
	}
	if err == nil {
		err = cl.check(d, id, keyOf(file))
	}
	if err == nil {
		// While the outcome is unknown the delegation stays, or a late Surrender could end the next one.
		err = c.claim(cl, &d.grant, stepDelegate, cf.Surrender, cf.Claim{Kind: d.kind})
	}
	if err == nil {
		cl.dropDelegation(d)
	}
	return err
}
