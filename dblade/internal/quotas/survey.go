package quotas

import (
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// patience is how long surveys fail for a member that gives no sure answer. It outlasts the election of a new leader.
const patience = 5 * time.Second

type peer struct {
	troubledSince sched.Instant // zero if its last answer was sure
	silent        bool          // nothing has come from it since a call failed
}

// answer is what one member has of a meter.
type answer struct {
	heard  bool
	credit cf.Outstanding
	page   cf.QuotaPage
}

// survey is what all members have of a meter.
type survey struct {
	usage   cf.QuotaUsage
	credit  uint64 // but for the claim that it is made for
	guessed uint64 // what silent members may have beyond their last figures
	counted bool
}

// Credit implements cf.Quotas.
func (b *Bank) Credit(v *vldb.Volume, q cf.CreditQuery, res *cf.Outstanding) error {
	*res = cf.Outstanding{}
	term, err := b.member.Lease()
	if err != nil {
		return err
	}
	b.mu.Lock()
	current := b.enter(v, term)
	if place := slices.IndexFunc(v.Members, func(m vldb.Member) bool { return m.ID == q.From }); place >= 0 {
		b.peers[place].silent = false
	}
	switch a := b.accounts[q.Meter]; {
	case a == nil:
	case q.From == b.member.ID():
		res.Amount = a.spare + a.held
	default:
		if q.Recall {
			a.spare, a.extra = min(a.spare, a.wanted), 0
		}
		res.Amount = a.outstanding()
	}
	b.mu.Unlock()
	res.Unsettled = !b.settle(v)
	if now, _ := b.member.Lease(); !current || now != term {
		return cf.ErrUnavailable
	}
	return nil
}

// ask makes the two rounds with some members, and returns the answers by place.
func (b *Bank) ask(v *vldb.Volume, term uint64, places []int, q cf.CreditQuery) []answer {
	answers, usage := make([]answer, len(v.Members)), cf.QuotaQuery{Keys: []cf.QuotaKey{q.Key}}
	q.From = b.member.ID()
	sched.Each(b.Scheduler, len(places), func(i int) {
		m, a := &v.Members[places[i]], &answers[places[i]]
		if m.ID == q.From {
			a.heard = b.Credit(v, q, &a.credit) == nil
		} else {
			a.heard = b.Router.Try(m, func(to cf.Blade) error { return to.QuotaCredit(&cf.Call{Member: m.ID}, q, &a.credit) }) == nil
		}
	})
	sched.Each(b.Scheduler, len(places), func(i int) {
		m, a := &v.Members[places[i]], &answers[places[i]]
		a.heard = a.heard && b.Router.Try(m, func(to cf.Blade) error { return to.QuotaUsage(&cf.Call{Member: m.ID}, &usage, &a.page) }) == nil
	})
	b.mu.Lock()
	defer b.mu.Unlock()
	for i := 0; i < len(places) && b.enter(v, term); i++ {
		p, a := &b.peers[places[i]], &answers[places[i]]
		if p.silent = !a.heard; a.heard && a.page.Counted && !a.credit.Unsettled {
			p.troubledSince = 0
		} else if p.troubledSince == 0 {
			p.troubledSince = b.Scheduler.Now()
		}
	}
	return answers
}

// troubled returns the places of the members whose last answer was not sure.
func (b *Bank) troubled(v *vldb.Volume, term uint64) (places []int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for place := 0; place < len(v.Members) && b.enter(v, term); place++ {
		if b.peers[place].troubledSince != 0 {
			places = append(places, place)
		}
	}
	return places
}

// isGivenUp reports whether surveys go on without a sure answer from a member. The caller holds mu.
func (b *Bank) isGivenUp(place int) bool {
	since := b.peers[place].troubledSince
	return since != 0 && b.Scheduler.Now()-since >= patience
}

// reachable returns the places of the members that a survey asks. Tend looks for the others.
func (b *Bank) reachable(v *vldb.Volume, term uint64) (places []int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for place := 0; place < len(v.Members) && b.enter(v, term); place++ {
		if !b.peers[place].silent || !b.isGivenUp(place) || v.Members[place].ID == b.member.ID() {
			places = append(places, place)
		}
	}
	return places
}

// survey asks all members about an account's meter, for which the caller has made its claim.
func (b *Bank) survey(v *vldb.Volume, term uint64, a *account, recall bool) (s survey, err error) {
	if b.Surveys.Add(1); recall {
		b.Recalls.Add(1)
	}
	answers := b.ask(v, term, b.reachable(v, term), cf.CreditQuery{Meter: a.meter, Recall: recall})
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.enter(v, term) {
		return s, cf.ErrUnavailable
	}
	a.used = append(a.used, make([]uint64, max(len(answers)-len(a.used), 0))...)
	r, guesses := a.meter.Resource, false
	s.counted = true
	for place, theirs := range answers {
		if sure := theirs.heard && theirs.page.Counted && !theirs.credit.Unsettled; !sure {
			if guesses = true; !b.isGivenUp(place) || !theirs.heard && v.Members[place].ID == b.member.ID() {
				return s, cf.ErrUnavailable
			}
		}
		if theirs.heard {
			row := &theirs.page.Rows[0]
			s.usage.Add(row)
			a.used[place], s.credit, s.counted = row.Used[r], s.credit+theirs.credit.Amount, s.counted && theirs.page.Counted
		} else {
			s.usage.Used[r] += a.used[place]
			s.guessed += minus(a.terms.hard/uint64(len(answers)), a.used[place])
		}
	}
	if guesses {
		b.Guesses.Add(1)
	}
	return s, nil
}
