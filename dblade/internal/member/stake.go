package member

import (
	"cmp"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// stakePlan is what a Stake does to its file's rows: some of the owner's make way for others.
type stakePlan struct {
	old  []Row
	next []cf.Claim // an Index of zero stands for that of the log entry, and likewise Since
	free []uint64   // keys, beside those of old
}

// maxSplit is how many more rows one Stake can leave: a lock in the middle of another makes three of one.
const maxSplit = 2

func checkStake(op *cf.Stake, holder cf.Holder) error {
	c := &op.Claim
	switch {
	case c.Kind < cf.ReadLock || c.Kind > cf.WriteDelegation || op.Action < cf.Take || op.Action > cf.Test,
		len(c.Owner) > cf.MaxOwner || c.First > c.Last || (c.Use|c.Deny)&^(cf.Reading|cf.Writing) != 0,
		c.Kind != cf.Reservation && (c.Deny != 0 || op.Action == cf.Narrow),
		(op.Action == cf.Test || op.AsOf != 0) && !c.Kind.IsLock(),
		op.Action != cf.Test && holder.Client == 0:
		return cf.ErrInvalid
	default:
		return nil
	}
}

func planStake(r *wafl.Reader, who *cf.Credentials, opened bool, holder cf.Holder, op *cf.Stake) (p stakePlan, err error) {
	if err := checkStake(op, holder); err != nil {
		return p, err
	}
	wanted := op.Claim
	wanted.Holder, wanted.Index, wanted.Since = holder, 0, 0
	if op.Action != cf.Surrender && op.Action != cf.Narrow {
		if err := checkStaker(r, who, opened, op); err != nil {
			return p, err
		}
	}
	if err := p.findOwn(r, op.File, &wanted); err != nil {
		return p, err
	}
	if op.AsOf != 0 && !p.unchangedSince(op.AsOf, &wanted) {
		return p, cf.ErrNotHeld
	}
	action := op.Action
	if action == cf.Reclaim && !p.covers(&wanted) {
		if err := checkLent(r, op.File, &wanted); err != nil {
			return p, err
		}
		action = cf.Take
	}
	if action == cf.Take || action == cf.Test {
		if err := checkClaim(r, op.File, &wanted); err != nil {
			return p, err
		}
	}
	if wanted.Kind.IsLock() {
		p.carve(action, wanted, op.AsOf)
	} else {
		p.replace(action, wanted)
	}
	if action != cf.Test && len(p.next) > len(p.old)+len(p.free) {
		return p, cf.ErrTooManyClaims
	}
	return p, nil
}

func checkStaker(r *wafl.Reader, who *cf.Credentials, opened bool, op *cf.Stake) error {
	var in wafl.Inode
	if err := load(r, op.File, &in); err != nil {
		return err
	}
	if err := cmp.Or(checkLabelToClaim(who, &in, op), checkRegular(&in)); err != nil {
		return err
	}
	switch {
	case op.Claim.Kind.IsDelegation() && in.Links == 0:
		return cf.ErrDenied
	case op.Claim.Kind == cf.WriteDelegation && op.Action == cf.Take && aclOf(&in).HasAppenders():
		return cf.ErrDenied // its holder would judge opens by ACCESS, and Linux then wants both ways of writing
	case opened || checkRead(who, &in) == nil:
		return nil
	default:
		return checkAppend(who, &in)
	}
}

// checkLent allows the reclaim of a claim that the client granted itself.
func checkLent(r *wafl.Reader, file cf.FileID, wanted *cf.Claim) error {
	lent := false
	err := scanClaims(r, reservationsOf(file.Inode), func(w Row) bool {
		lent = w.File == file && w.Kind.IsDelegation() && w.Holder.Client == wanted.Holder.Client
		return !lent
	})
	if err == nil && (!lent || wanted.Kind.IsDelegation()) {
		return cf.ErrNotHeld
	}
	return err
}

// findOwn finds the rows that a claim replaces or could join, in order of range, and some free keys.
func (p *stakePlan) findOwn(r *wafl.Reader, file cf.FileID, wanted *cf.Claim) error {
	keys := reservationsOf(file.Inode)
	if wanted.Kind.IsLock() {
		keys = locksOf(file.Inode)
	}
	next := keys.first
	freeBelow := func(end uint64) {
		for ; next < end && len(p.free) < maxSplit; next++ {
			p.free = append(p.free, next)
		}
		next = end + 1
	}
	err := scanClaims(r, keys, func(w Row) bool {
		freeBelow(w.Key)
		near := !w.Kind.IsLock() || overlap(&w.Claim, wanted) || joins(&w.Claim, wanted) || joins(wanted, &w.Claim)
		if near && w.File == file && w.Kind.IsDelegation() == wanted.Kind.IsDelegation() && sameOwner(&w.Claim, wanted) {
			p.old = append(p.old, w.kept())
		}
		return true
	})
	freeBelow(keys.last + 1)
	slices.SortFunc(p.old, func(a, b Row) int { return cmp.Compare(a.First, b.First) })
	return err
}

// joins reports whether b goes on where a ends. Turns stay apart, since an earlier one may be void.
func joins(a, b *cf.Claim) bool {
	return a.Kind == b.Kind && a.Holder == b.Holder && a.Last != cf.ToTheEnd && a.Last+1 == b.First
}

// covers reports whether the owner has what it reclaims. A read lock passes for a write lock:
// the client may have asked for just that change, and not have heard the answer.
func (p *stakePlan) covers(wanted *cf.Claim) bool {
	if !wanted.Kind.IsLock() {
		return len(p.old) > 0 && p.old[0].Kind >= wanted.Kind && wanted.Deny&^p.old[0].Deny == 0
	}
	from := wanted.First
	for i := range p.old {
		if w := &p.old[i]; w.First <= from && from <= w.Last {
			if w.Last >= wanted.Last {
				return true
			}
			from = w.Last + 1
		}
	}
	return false
}

func (p *stakePlan) unchangedSince(index uint64, wanted *cf.Claim) bool {
	return p.covers(wanted) && !slices.ContainsFunc(p.old, func(w Row) bool { return overlap(&w.Claim, wanted) && w.Index > index })
}

// carve plans a change of the owner's locks within a range.
func (p *stakePlan) carve(action cf.Action, wanted cf.Claim, asOf uint64) {
	var pieces []cf.Claim
	cut := func(c cf.Claim, first, last uint64) {
		c.First, c.Last, c.Index = first, last, asOf
		pieces = append(pieces, c)
	}
	if action == cf.Take {
		pieces = append(pieces, wanted)
	}
	for _, w := range p.old {
		if w.First < wanted.First {
			cut(w.Claim, w.First, min(w.Last, wanted.First-1))
		}
		if w.Last > wanted.Last {
			cut(w.Claim, max(w.First, wanted.Last+1), w.Last)
		}
		if action == cf.Reclaim && overlap(&w.Claim, &wanted) {
			w.Kind, w.Holder = min(w.Kind, wanted.Kind), wanted.Holder
			cut(w.Claim, max(w.First, wanted.First), min(w.Last, wanted.Last))
		}
	}
	slices.SortFunc(pieces, func(a, b cf.Claim) int { return cmp.Compare(a.First, b.First) })
	for _, piece := range pieces {
		if last := len(p.next) - 1; last >= 0 && joins(&p.next[last], &piece) {
			p.next[last].Last = piece.Last
		} else {
			p.next = append(p.next, piece)
		}
	}
}

// replace plans a change of the owner's reservation or delegation.
func (p *stakePlan) replace(action cf.Action, wanted cf.Claim) {
	switch {
	case action == cf.Take:
	case action == cf.Surrender || len(p.old) == 0:
		return
	case action == cf.Reclaim:
		wanted.Index, wanted.Since = p.old[0].Index, p.old[0].Since
	default:
		if wanted.Use, wanted.Deny = wanted.Use&p.old[0].Use, wanted.Deny&p.old[0].Deny; wanted.Deny == 0 {
			return
		}
		wanted.Since = p.old[0].Since
	}
	p.next = append(p.next, wanted)
}

func (a *applier) stake(op *cf.Stake) error {
	p, err := planStake(&a.tx.Reader, a.caller(), a.command.Opened, a.command.Holder, op)
	if err != nil || op.Action == cf.Test {
		return err
	}
	if err := a.deleteRows(p.old); err != nil {
		return err
	}
	for i := range p.old {
		p.free = append(p.free, p.old[i].Key)
	}
	for i, claim := range p.next {
		claim.Index, claim.Since = cmp.Or(claim.Index, a.index), cmp.Or(claim.Since, a.command.Time)
		if err := a.putRow(&Row{Claim: claim, File: op.File, Key: p.free[i]}); err != nil {
			return err
		}
	}
	return nil
}
