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
	// tight says that a limit is near or passed, so that nothing is kept to spare.
	tight bool

	turn  sched.RWLock // held for a survey
	asked uint64       // counts the surveys that have begun
	// What the last one found.
	left, room uint64
	failure    error
	used       []uint64 // by each member, when it last answered
}

func (a *account) outstanding() uint64 { return a.spare + a.held + a.claim + a.extra }

func (a *account) trim() {
	if a.tight {
		a.spare = min(a.spare, a.wanted)
	}
}

// lend takes what a change needs, and some slack, unless that leaves less than others were promised.
func (a *account) lend(need, promised uint64, now sched.Instant) (lent uint64, ok bool) {
	if now >= a.expires || a.spare < need+promised {
		return 0, need == 0
	}
	if lent = need; a.meter.Resource == cf.QuotaBytes && a.spare >= need+a.wanted+slack {
		lent += slack
	}
	a.spare, a.held = a.spare-lent, a.held+lent
	return lent, true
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

// borrow gets credit for a change. If the quota has too little left it gets none, and learns how much that is.
func (b *Bank) borrow(v *vldb.Volume, term uint64, need cf.Growth, t terms) (debt, error) {
	for waits := range maxWaits {
		d, got, err := b.tryBorrow(v, term, need, t)
		if got || err != nil {
			return d, err
		}
		b.Scheduler.Sleep(b.Scheduler.Jitter(time.Millisecond << waits))
	}
	return debt{}, cf.ErrUnavailable
}

func (b *Bank) tryBorrow(v *vldb.Volume, term uint64, need cf.Growth, t terms) (d debt, got bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.enter(v, term) {
		return d, false, cf.ErrUnavailable
	}
	a := b.open(need.Meter, t)
	d = debt{account: a, terms: t, Credit: cf.Credit{Meter: need.Meter, Left: cf.Unlimited}}
	if d.Held, got = a.lend(need.Amount, a.wanted, b.Scheduler.Now()); got {
		return d, true, nil
	}
	came := a.asked
	a.wanted += need.Amount
	b.mu.Unlock()
	a.turn.Lock()
	defer a.turn.Unlock()
	b.mu.Lock()
	// One survey serves all the changes that came before it.
	if d.Held, got = a.lend(need.Amount, 0, b.Scheduler.Now()); !got && a.asked == came {
		b.raise(v, term, a)
		d.Held, got = a.lend(need.Amount, 0, b.Scheduler.Now())
	}
	a.wanted -= need.Amount
	switch a.trim(); {
	case got:
	case a.failure != nil:
		err = a.failure
	case need.Amount > a.left:
		d.Left, got = a.left, true
	}
	return d, got, err
}

// raise gets credit for the changes that wait, as far as the limits allow. It lets go of mu meanwhile.
func (b *Bank) raise(v *vldb.Volume, term uint64, a *account) {
	t, had, share := a.terms, a.spare, uint64(2*len(v.Members))
	a.asked++
	a.spare, a.claim, a.extra = 0, a.wanted, max(had, a.room/share)
	defer func() { a.claim, a.extra = 0, 0 }()
	claim := a.claim
	var g grant
	for recall := a.tight; ; recall = true {
		b.mu.Unlock()
		s, err := b.survey(v, term, a, recall)
		if err == nil {
			if g = t.judge(&s, a.meter.Resource, claim, b.now()); g.note != nil && (recall || !g.tight) {
				err = b.tell(term, &cf.NoteExcess{Meter: a.meter, Excess: *g.note})
			}
		}
		if b.mu.Lock(); a.terms != t {
			a.failure = cf.ErrUnavailable
			return
		}
		if a.failure = err; err != nil { // what it had is as good as ever
			a.spare, a.expires = a.spare+min(had, a.claim+a.extra), b.Scheduler.Now()+time.Second
			return
		}
		if recall || !g.tight {
			break
		}
	}
	a.left, a.room, a.tight, a.expires = g.left, g.room, g.tight, b.Scheduler.Now()+creditLife
	a.spare += g.amount + min(a.extra, g.room/share)
}

// grant is what follows from a survey.
type grant struct {
	amount uint64 // of the claim
	room   uint64 // beyond that, and below every limit
	left   uint64 // of the quota, by its usage alone
	tight  bool
	note   *cf.Excess // to log first
}

func minus(a, b uint64) uint64 { return a - min(a, b) }

// judge never leaves room beyond a soft limit. So every change that goes past it has a survey of its own,
// which sees if usage has been back below it or the grace has ended.
func (t terms) judge(s *survey, r cf.Resource, claim uint64, now cf.Time) (g grant) {
	used, last, since := s.usage.Used[r], s.usage.Excess[r], s.usage.OverSince(r, t.soft)
	ceiling := cmp.Or(t.hard, cf.Unlimited)
	if since != 0 && time.Duration(now-since) >= t.grace {
		ceiling = min(ceiling, t.soft)
	}
	g.left = minus(ceiling, used)
	belowHard, belowSoft := minus(g.left, s.credit+s.guessed), minus(cmp.Or(t.soft, cf.Unlimited), used+s.credit)
	g.amount, g.room = min(claim, belowHard), minus(min(belowHard, belowSoft), claim)
	g.tight = claim > min(belowHard, belowSoft)
	switch {
	case !s.counted:
		g.room = 0
	case g.amount > belowSoft && since == 0:
		g.note = &cf.Excess{Serial: last.Serial + 1, Since: now, Soft: t.soft}
	case !g.tight && last.Since != 0:
		g.note = &cf.Excess{Serial: last.Serial + 1}
	}
	return g
}
