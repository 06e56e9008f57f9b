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

const (
	// soon is the time within which a second open of a file earns a delegation.
	soon = 10 * time.Second
	// coolOff is how long a file earns none after one was refused or given back.
	coolOff = time.Minute

	limitSize = 1 // NFS_LIMIT_SIZE
)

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

// habits is the files that a client has opened lately. One may push out another, which costs a chance and no more.
type habits [1024]struct {
	file uint32
	// from and until are the seconds between which another open earns a delegation.
	from, until uint32
}

func habitOf(key fileKey) (place int, file, now uint32) {
	hash := (key.File.Inode ^ key.File.Uniquifier<<32 ^ uint64(key.Volume)<<48) * 0x9e3779b97f4a7c15
	return int(hash >> 54), uint32(hash >> 22), uint32(time.Since(started) / time.Second)
}

var started = time.Now()

func (cl *client) noteOpen(key fileKey) {
	if cl.habits == nil && !cl.canCallBack() {
		return
	} else if cl.habits == nil {
		cl.habits = new(habits)
	}
	place, file, now := habitOf(key)
	h := &cl.habits[place]
	if h.file != file {
		h.file, h.from = file, now
	}
	h.until = now + uint32(soon/time.Second)
}

func (cl *client) coolOff(key fileKey) {
	if place, file, now := habitOf(key); cl.habits != nil {
		cl.habits[place].file, cl.habits[place].from = file, now+uint32(coolOff/time.Second)
	}
}

func (cl *client) opensOften(key fileKey) bool {
	if cl.habits == nil {
		return false
	}
	place, file, now := habitOf(key)
	h := &cl.habits[place]
	return h.file == file && h.from <= now && now < h.until
}

// delegationFor returns the kind of delegation to ask the home for, or zero. Each costs two flushes of its log.
func (cl *client) delegationFor(f *heldFile, a *openArgs) cf.ClaimKind {
	kind := cf.ReadDelegation
	if a.claim == claimPrevious && a.previous == delegateWrite || a.claim != claimPrevious && a.use&cf.Writing != 0 && a.want != wantRead {
		kind = cf.WriteDelegation
	}
	switch {
	case f.delegation != nil || f.key.tree != 0 || a.isDelegated():
	case !cl.state.roomFor(cl.count.delegations+cl.count.revoked, maxClientDelegated):
	case a.claim == claimPrevious:
		if a.previous == delegateRead || a.previous == delegateWrite {
			return kind
		}
	case a.want >= wantNone || a.want == wantNothingSaid && !cl.opensOften(f.key):
	case cl.canCallBack() && !cl.lease.Reclaiming():
		return kind
	}
	return 0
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
		err = c.check(cl, d, id, file)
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
