package tokens

import (
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

const (
	// sessionLife is how long a session outlives its lease, so that an N-blade's cache survives a rest.
	sessionLife = 10 * time.Minute
	// shedAtOnce is about how many tokens one Tend takes from a session, while the node is short of them.
	shedAtOnce = cf.MaxRecalled / 4
)

// Tend does the work that no call asks for. It is called regularly, with the term in which the copy has the lease, or zero.
func (t *Table) Tend(term uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.Scheduler.Now()
	if t.expire(now); t.estate != nil && now > t.estate.expires {
		t.estate = nil
	}
	t.sessions = slices.DeleteFunc(t.sessions, func(s *session) bool {
		over := now-s.leaseEnds() > sessionLife
		if over {
			t.release(s)
		}
		return over
	})
	if term == 0 || !t.lead(term) {
		return
	}
	t.shedding++
	for _, s := range t.sessions {
		if t.Held.Load() > t.Limit-t.Limit/8 {
			t.shed(s)
		}
		if len(s.debts) > 0 {
			t.demand(s)
		}
	}
}

// shed recalls a slice of a session's tokens, by their hashes. The newest entry waits for that too, since it may have more edits to come.
func (t *Table) shed(s *session) {
	parts := uint64(max(len(s.held)/shedAtOnce, 8))
	var keys []cf.TokenKey
	for key := range s.held {
		if key.Hash()>>32%parts == t.shedding%parts {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	for _, key := range keys {
		t.recall(s, cf.Token{Key: key, Class: cf.AllClasses}, t.newest)
	}
}
