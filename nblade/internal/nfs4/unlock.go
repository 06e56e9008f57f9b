package nfs4

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// unlock implements LOCKU (RFC 7530, 16.12; RFC 8881, 18.12).
func (c *compound) unlock() error {
	args, _, seqid, id := c.args.Rest(), c.lockType(), c.args.Uint32(), c.stateid()
	s := c.span()
	return withOwned(c, args, &id, seqid, func(cl *client, l *lockState) error {
		if l.revoked != statusOK { // the client learns it now, and will not unlock the rest
			if err := c.surrenderAll(cl, l); err != nil {
				return err
			}
		}
		switch err := c.checkLocks(l, id); {
		case err != nil:
			return err
		case c.invalid != nil:
			return c.invalid
		case cl.count.spans >= maxClientSpans && l.held.splitBy(s):
			return c.tooMany(errDelay)
		}
		if err := c.surrender(cl, l, stepUnlock, s); err != nil {
			return err
		}
		c.advance(&l.grant)
		return nil
	})
}

// surrender gives up an owner's locks within a span. That costs no flush if it has none.
func (c *compound) surrender(cl *client, l *lockState, step uint16, s span) error {
	if !slices.ContainsFunc(append(l.siblings(), l), func(l *lockState) bool { return l.held.overlaps(s) || l.doubted.overlaps(s) }) {
		return nil
	}
	err := c.claim(cl, &l.grant, step, cf.Surrender, lockArgs{span: s, kind: cf.WriteLock}.claimOf(l.owner.name))
	if err == nil {
		cl.noteFree(l, s)
	} else if cf.StatusOf(err) == cf.ErrTooManyClaims {
		return c.tooMany(errDelay)
	}
	return err
}

// surrenderAll gives up all that a state may have, but for what its owner has under other opens.
func (c *compound) surrenderAll(cl *client, l *lockState) error {
	if !l.isStaked() {
		return nil
	}
	// The gaps between the others' locks are the same for a retransmission, and so are their steps.
	gaps := spans{wholeFile}
	for _, other := range l.siblings() {
		for _, s := range other.held {
			gaps = gaps.without(s)
		}
	}
	for i, s := range gaps {
		if err := c.surrender(cl, l, stepUnlock+uint16(i), s); err != nil {
			return err
		}
	}
	cl.edit(&l.doubted, spans.without, wholeFile)
	return nil
}

// endLocks ends a lock state whose file is not busy.
func (c *compound) endLocks(cl *client, l *lockState) error {
	err := c.surrenderAll(cl, l)
	if err == nil {
		cl.stopWaiting(l)
		cl.dropLocks(l)
	}
	return err
}

func (cl *client) dropLocks(l *lockState) {
	isIt := func(other *lockState) bool { return other == l }
	l.open.locks, l.owner.locks = slices.DeleteFunc(l.open.locks, isIt), slices.DeleteFunc(l.owner.locks, isIt)
	cl.count.locks--
	cl.dropGrant(&l.grant)
	cl.releaseOwner(l.owner)
}

// releaseLockOwner implements RELEASE_LOCKOWNER (RFC 7530, 16.37).
func (c *compound) releaseLockOwner() error {
	id, name := c.stateOwner()
	cl, err := c.lockClient(id)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	who := cl.lockOwners[string(name)]
	holds := func(l *lockState) bool { return len(l.held) > 0 && l.revoked == statusOK }
	switch {
	case who == nil:
		return nil
	case slices.ContainsFunc(who.locks, holds):
		return errLocksHeld
	}
	for len(who.locks) > 0 {
		l := who.locks[len(who.locks)-1]
		if err := c.awaitFile(cl, l.file); err != nil {
			return err
		}
		if holds(l) {
			return errLocksHeld
		} else if cl.grants[l.id.number()] != l {
			continue
		}
		if err := c.endLocks(cl, l); err != nil {
			return err
		}
	}
	return nil
}

// Broken implements holders.Agent. Only the stateid that had the claim is revoked. Its
// other locks stay until the client has heard, as it relies on them until then.
func (cl *client) Broken(held cf.Held) {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	f, lost := cl.files[fileKey{FileRef: held.FileRef}], &held.Claim
	if f == nil {
		return
	}
	revoke := func(g *grant) {
		cl.setRevoked(g, errAdminRevoked)
		cl.state.metrics.revocations.WithLabelValues("broken").Inc()
	}
	if d := f.delegation; d != nil && lost.Kind.IsDelegation() {
		cl.revoke(d, "broken")
	}
	for _, o := range f.opens {
		if lost.Kind == cf.Reservation && o.owner.name == string(lost.Owner) {
			o.deny, o.denials = 0, 1
			revoke(&o.grant)
		}
		for _, l := range o.locks {
			// A lock that is on its way to the client may be the one.
			if lost.Kind.IsLock() && l.owner.name == string(lost.Owner) && (f.busy || l.held.overlaps(span{lost.First, lost.Last})) {
				l.told = false
				revoke(&l.grant)
			}
		}
	}
}
