package quotas

import (
	"cmp"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// creditLife bounds how long spare credit ignores usage that needs none, such as a restored file or a new tree's.
	creditLife = 10 * time.Second
	// briefLife is that of credit beyond a soft limit, which hides a dip below it, and of old credit after a survey has failed.
	briefLife = time.Second
	// slack goes with each change if it is to spare, for the blocks that a forecast leaves out.
	slack = 3 * cf.BlockSize
	// maxWaits bounds how often a change waits for credit that others are using, before its caller must send it again.
	maxWaits = 8
)

// terms are what credit was granted under. It is void under any others.
type terms struct {
	soft, hard uint64
	grace      time.Duration
	era        cf.Era
}

// account is the credit of one meter. Bank.mu guards it.
type account struct {
	meter cf.Meter
	terms terms

	spare, held  uint64 // granted: free to lend, and lent
	claim, extra uint64 // asked for: what changes wait for, and the rest
	wanted       uint64 // by the changes that wait
	expires      sched.Instant
	graceEnds    cf.Time // ends the spare credit too, unless it is zero
	// tight says that a limit is near or passed, so that nothing is kept to spare.
	tight bool

	turn  sched.RWLock // held for a survey
	asked uint64       // counts the surveys that have begun
	// What the last one found.
	left, room uint64
	reachable  uint64 // of left, without the members that are silent
	failure    error
	used       []uint64 // by each member, when it last answered
}

func (a *account) outstanding() uint64 { return a.spare + a.held + a.claim + a.extra }

func (a *account) trim() {
	if a.tight {
		a.spare = min(a.spare, a.wanted)
	}
}

// isCurrent reports whether an account's spare credit may be lent. The caller holds mu.
func (b *Bank) isCurrent(a *account) bool {
	return b.Scheduler.Now() < a.expires && (a.graceEnds == 0 || b.now() < a.graceEnds)
}

// lend gives a request what it needs, and some slack, unless that leaves less than others were promised.
func (a *account) lend(r *request, promised uint64, current bool) bool {
	if !current || a.spare < r.need+promised {
		return r.need == 0
	}
	if r.Held = r.need; a.meter.Resource == cf.QuotaBytes && a.spare >= r.need+a.wanted+slack {
		r.Held += slack
	}
	a.spare, a.held = a.spare-r.Held, a.held+r.Held
	return true
}

// open returns the account of a meter. The caller holds mu.
func (b *Bank) open(meter cf.Meter, t terms) *account {
	a := b.accounts[meter]
	if a == nil {
		b.makeRoom()
		a = &account{meter: meter, turn: b.Scheduler.NewRWLock()}
		b.accounts[meter], b.oldest = a, append(b.oldest, a)
	}
	if a.terms != t {
		a.terms, a.spare, a.tight, a.room = t, 0, false, cmp.Or(t.soft, t.hard)
	}
	return a
}

// makeRoom gives up the oldest account that no change is using.
func (b *Bank) makeRoom() {
	for tries := len(b.oldest); tries > 0 && len(b.oldest) >= maxAccounts; tries-- {
		a := b.oldest[0]
		if b.oldest = b.oldest[1:]; a.held > 0 || a.wanted > 0 {
			b.oldest = append(b.oldest, a)
		} else {
			delete(b.accounts, a.meter)
		}
	}
}

// request is one change's need of one meter.
type request struct {
	debt
	need uint64
	came uint64 // account.asked when it began to wait
}

// borrow gets credit for a change. If the quota has too little left it gets none, and learns how much that is.
func (b *Bank) borrow(v *vldb.Volume, term uint64, need cf.Growth, t terms) (debt, error) {
	for waits := range maxWaits {
		r := request{debt: debt{terms: t, Credit: cf.Credit{Meter: need.Meter, Left: cf.Unlimited}}, need: need.Amount}
		answered, err := b.lendOrEnlist(v, term, &r)
		if !answered && err == nil {
			answered, err = b.await(v, term, &r)
		}
		if answered || err != nil {
			return r.debt, err
		}
		b.Scheduler.Sleep(b.Scheduler.Jitter(time.Millisecond << waits))
	}
	return debt{}, cf.ErrUnavailable
}

func (b *Bank) lendOrEnlist(v *vldb.Volume, term uint64, r *request) (lent bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.enter(v, term) {
		return false, cf.ErrUnavailable
	}
	a := b.open(r.Meter, r.terms)
	if r.account = a; a.lend(r, a.wanted, b.isCurrent(a)) {
		return true, nil
	}
	r.came, a.wanted = a.asked, a.wanted+r.need
	return false, nil
}

// await answers a request from the next survey, unless others are using the credit that it needs.
func (b *Bank) await(v *vldb.Volume, term uint64, r *request) (answered bool, err error) {
	a := r.account
	a.turn.Lock()
	defer a.turn.Unlock()
	if c, needed := b.stake(v, r); needed {
		g, err := b.raise(v, term, a, c)
		b.conclude(a, c, g, err)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	a.wanted -= r.need
	defer a.trim()
	switch {
	case a.terms != r.terms:
		return false, nil
	case a.lend(r, 0, b.isCurrent(a)):
		return true, nil
	case a.asked == r.came: // the credit that it saw has gone
		return false, nil
	case a.failure == nil && r.need > a.left:
		r.Left = a.left
		return true, nil
	case a.failure == nil && r.need > a.reachable: // a wait here would be long, and keep what the change has locked
		return false, cf.ErrUnavailable
	default:
		return false, a.failure
	}
}

// claim is what a survey is made for.
type claim struct {
	terms
	amount uint64
	had    uint64 // the spare credit that it took the place of
	shares uint64 // of the room, of which it may get one
	recall bool
}

// stake makes a claim for all the changes that wait. It makes none if there is credit by now, or a survey has begun since the request came.
func (b *Bank) stake(v *vldb.Volume, r *request) (c claim, needed bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	a := r.account
	if a.asked != r.came || a.spare >= r.need && b.isCurrent(a) {
		return c, false
	}
	c = claim{terms: a.terms, amount: a.wanted, had: a.spare, shares: uint64(2 * len(v.Members)), recall: a.tight}
	a.asked++
	a.spare, a.claim, a.extra = 0, c.amount, max(c.had, a.room/c.shares)
	return c, true
}

// raise finds out how much of a claim the limits allow.
func (b *Bank) raise(v *vldb.Volume, term uint64, a *account, c claim) (grant, error) {
	s, err := b.survey(v, term, a, c.recall)
	if err != nil {
		return grant{}, err
	}
	g := c.judge(&s, a.meter.Resource, c.amount, b.now())
	switch {
	case g.tight && !c.recall:
		c.recall = true
		return b.raise(v, term, a, c)
	case g.note != nil:
		return g, b.tell(term, &cf.NoteExcess{Meter: a.meter, Excess: *g.note})
	default:
		return g, nil
	}
}

// conclude turns a claim into credit.
func (b *Bank) conclude(a *account, c claim, g grant, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch a.failure = err; {
	case a.terms != c.terms:
		a.failure = cf.ErrUnavailable
	case err != nil: // what it had has been outstanding throughout, unless it was recalled
		a.spare, a.expires = a.spare+min(c.had, a.claim+a.extra), b.Scheduler.Now()+briefLife
	default:
		life := creditLife
		if a.graceEnds = g.graceEnds; g.graceEnds != 0 {
			life = briefLife
		}
		a.left, a.reachable, a.room, a.tight, a.expires = g.left, g.reachable, g.room, g.tight, b.Scheduler.Now()+life
		a.spare += g.amount + min(a.extra, g.room/c.shares)
	}
	a.claim, a.extra = 0, 0
}

// grant is what follows from a survey.
type grant struct {
	amount    uint64  // of the claim
	room      uint64  // beyond that, and below the next limit
	left      uint64  // of the quota, by its usage alone
	reachable uint64  // of that, without the shares of silent members
	graceEnds cf.Time // zero unless a grace time is running
	tight     bool
	note      *cf.Excess // to log first
}

func minus(a, b uint64) uint64 { return a - min(a, b) }

// judge leaves room beyond a soft limit only while its grace runs. So the change that first goes past it has a survey of its own.
func (t terms) judge(s *survey, r cf.Resource, claim uint64, now cf.Time) (g grant) {
	used, last, since := s.usage.Used[r], s.usage.Excess[r], s.usage.OverSince(r, t.soft)
	ceiling := cmp.Or(t.hard, cf.Unlimited)
	belowSoft := minus(cmp.Or(t.soft, cf.Unlimited), used+s.credit)
	switch ends := since + cf.Time(t.grace); {
	case since == 0:
	case now < ends:
		g.graceEnds, belowSoft = ends, cf.Unlimited
	default:
		ceiling = min(ceiling, t.soft)
	}
	g.left = minus(ceiling, used)
	g.reachable = minus(g.left, s.guessed)
	belowHard := minus(g.reachable, s.credit)
	g.amount, g.room = min(claim, belowHard), minus(min(belowHard, belowSoft), claim)
	g.tight = claim > min(belowHard, belowSoft)
	switch {
	case !s.counted:
		g.room = 0
	case g.amount > belowSoft && since == 0:
		g.note = &cf.Excess{Serial: last.Serial + 1, Since: now, Soft: t.soft}
	case !g.tight && since == 0 && last.Since != 0:
		g.note = &cf.Excess{Serial: last.Serial + 1}
	}
	return g
}
