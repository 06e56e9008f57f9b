// Package quotas is what a member's leader does to keep a volume's users, groups and trees within their limits.
//
// Each member's ledger has the usage of its own files. A change may add to a limited meter only what its
// command carries as credit, so every copy judges it alike. Credit lives in the leader's memory, and ends with its term.
//
// To get credit a leader first claims it, then asks every member for its outstanding credit, and after
// that for its usage. It keeps as much of the claim as fits under the limit beside both. Of two leaders that
// claim at once, at least one sees the other. Credit turns into usage before it stops being outstanding, so
// the two rounds may count it twice and cannot miss it. Hence usage and credit together never pass the limit.
//
// Stripes are charged at the file's home, so their credit stays outstanding until the home has their report.
// A member that may have stripes without credit, after a failure or an election, reports them before it answers.
//
// A leader asks for more than it needs while there is room. When there is none it recalls what the others have
// to spare. Only usage refuses a change: credit that is in use makes it wait.
//
// Nothing is stored but when a soft limit was passed, so a crash loses nothing. The one exception to the bound is
// a member that stays out of reach: after some patience the others take it to hold its equal share of the limit.
package quotas

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

// maxAccounts bounds the meters for which a leader keeps credit. Giving one up only costs a later survey.
const maxAccounts = 1 << 14

// countRetry is the pause after a step of the count has failed.
const countRetry = time.Second

// Env is what the banks of a node share.
type Env struct {
	Volumes   vldb.Source
	Router    *route.Router
	Scheduler sched.Scheduler
	Tasks     *sched.Tasks

	Refused, Surveys, Recalls, Guesses, Repeated, Counted atomic.Uint64
}

// Bank keeps the credit of one member.
type Bank struct {
	*Env
	member *member.Member
	// settle reports whether the homes have been charged for all that no longer has credit here.
	settle            func(*vldb.Volume) bool
	counting, probing atomic.Bool

	mu       sync.Mutex
	term     uint64
	accounts map[cf.Meter]*account
	oldest   []*account // all of them, in the order in which they are given up
	peers    []peer     // by their place in the volume
}

// New returns the bank of a member.
func New(env *Env, m *member.Member, settle func(*vldb.Volume) bool) *Bank {
	return &Bank{Env: env, member: m, settle: settle}
}

// enter forgets what belongs to an earlier term, and reports false if this one is over. The caller holds mu.
func (b *Bank) enter(v *vldb.Volume, term uint64) bool {
	if term > b.term {
		b.term, b.accounts, b.oldest, b.peers = term, map[cf.Meter]*account{}, nil, nil
	}
	for len(b.peers) < len(v.Members) {
		b.peers = append(b.peers, peer{})
	}
	return term == b.term
}

func (b *Bank) now() cf.Time { return cf.Time(b.Scheduler.Wall().UnixNano()) }

func (b *Bank) tell(term uint64, change cf.Change) error {
	return b.member.ChangeIn(term, cf.Command{Time: b.now(), Limit: member.NoLimit, Change: change}, new(cf.Outcome))
}

// Tend makes the ledger follow the volume's rules, and looks for members that were in trouble. It is called regularly.
func (b *Bank) Tend(v *vldb.Volume) {
	if !v.Quotas.Any() && !b.member.MayHaveLedger() {
		return
	}
	term, err := b.member.Lease()
	if err != nil {
		return
	}
	if b.nextCount(&cf.Call{NoWait: true}) != nil && !b.counting.Swap(true) {
		b.Tasks.Go(func() {
			defer b.counting.Store(false)
			b.count(term)
		})
	}
	if places := b.troubled(v, term); len(places) > 0 && !b.probing.Swap(true) {
		b.Tasks.Go(func() {
			defer b.probing.Store(false)
			b.ask(v, term, places, cf.CreditQuery{Meter: cf.Meter{Key: cf.QuotaKey{Kind: cf.UserQuota}}})
		})
	}
}

// nextCount returns the step that the ledger needs, or nil. If it would have to wait to find out, it returns some step.
func (b *Bank) nextCount(c *cf.Call) *cf.CountUsage {
	v := b.Volumes.Map().Volume(b.member.ID().Volume())
	exists, complete, err := b.member.Ledger(c)
	switch {
	case v == nil || v.State != vldb.Online || err != nil && !c.NoWait:
		return nil
	case err != nil || v.Quotas.Any() && !complete:
		return &cf.CountUsage{}
	case !v.Quotas.Any() && exists:
		return &cf.CountUsage{Stop: true}
	default:
		return nil
	}
}

func (b *Bank) count(term uint64) {
	for step := b.nextCount(&cf.Call{}); step != nil && !b.Tasks.Closed(); step = b.nextCount(&cf.Call{}) {
		if b.tell(term, step) != nil {
			b.Scheduler.Sleep(countRetry)
			return
		}
		b.Counted.Add(1)
	}
}
