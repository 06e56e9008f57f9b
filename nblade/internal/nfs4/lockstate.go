package nfs4

import (
	"slices"
)

// lockState is one lock owner's locks under one open. The home knows their kinds.
type lockState struct {
	grant
	owner *owner
	open  *open
	held  spans
	// doubted is what the home may have beside that: it has to be given up, but the client does not know of it.
	doubted spans
	told    bool // that it was revoked
}

func (l *lockState) isStaked() bool { return len(l.held)+len(l.doubted) > 0 }

// siblings returns the same owner's states under other opens of the file. The home has one set of locks for all.
func (l *lockState) siblings() (others []*lockState) {
	for _, o := range l.file.opens {
		if other := o.locksOf(l.owner); other != nil && other != l {
			others = append(others, other)
		}
	}
	return others
}

func (o *open) locksOf(who *owner) *lockState {
	if i := slices.IndexFunc(o.locks, func(l *lockState) bool { return l.owner == who }); i >= 0 {
		return o.locks[i]
	}
	return nil
}

// edit keeps the count of the client's spans.
func (cl *client) edit(set *spans, how func(spans, span) spans, s span) {
	cl.count.spans -= len(*set)
	*set = how(*set, s)
	cl.count.spans += len(*set)
}

// noteFree records that the owner of a state has nothing left in a span.
func (cl *client) noteFree(l *lockState, s span) {
	for _, l := range append(l.siblings(), l) {
		cl.edit(&l.held, spans.without, s)
		cl.edit(&l.doubted, spans.without, s)
	}
}

// lockStateOf finds or makes the state of an owner under an open. It returns nil past the bounds.
func (cl *client) lockStateOf(o *open, name []byte) *lockState {
	who := cl.useOwner(cl.lockOwners, name)
	if who == nil {
		return nil
	}
	defer cl.releaseOwner(who)
	l := o.locksOf(who)
	if l == nil && cl.state.roomFor(cl.count.locks, maxClientLocks) {
		l = &lockState{owner: who, open: o}
		cl.addGrant(l, o.file)
		o.locks, who.locks = append(o.locks, l), append(who.locks, l)
		who.uses++
		cl.count.locks++
	}
	return l
}

func (l *lockState) ownedBy() *owner { return l.owner }

func (l *lockState) admits(cl *client, _ opcode) bool { return cl.grants[l.id.number()] == l }

func (c *compound) checkLocks(l *lockState, id stateid) error {
	l.told = l.revoked != statusOK
	return c.checkSeqid(&l.grant, id)
}
