package nlm

import (
	"bytes"
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/vldb"
)

// maxPause bounds the time between callbacks to a waiter that does not answer.
const maxPause = 30 * time.Second

// never is the Abandoned of a request that is not to be parked.
var never = func() <-chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

// round is what one pass over a queue has learned, so that it need not ask twice.
type round struct {
	rivals []cf.Claim
	silent map[netip.Addr]bool
}

func (s *Server) serveRound(waiters []*waiter) {
	r := round{silent: map[netip.Addr]bool{}}
	for _, w := range waiters {
		if slices.ContainsFunc(r.rivals, w.yieldsTo) || !s.tryEnter(w.party) {
			continue
		}
		if !w.hasGone() && !time.Now().Before(w.retry) && s.serveWaiter(&r, w) {
			s.forget(w.ref, func(other *waiter) bool { return other == w })
		}
		s.leave(w.party)
	}
}

func (w *waiter) yieldsTo(held cf.Claim) bool {
	return conflict(&held, &w.claim) && (held.Holder.Client != w.record.ID || !bytes.Equal(held.Owner, w.claim.Owner))
}

func (w *waiter) hasGone() bool {
	select {
	case <-w.gone:
		return true
	default:
		return false
	}
}

func (w *waiter) backOff() {
	w.pause = min(max(2*w.pause, pollEvery), maxPause)
	w.retry = time.Now().Add(w.pause)
}

// serveWaiter reports whether the waiter is done with. After an error that
// will last it is, and its client hears of the error when it next asks.
func (s *Server) serveWaiter(r *round, w *waiter) (done bool) {
	var rival cf.Claim
	w.caller.Request, w.caller.Abandoned = cf.RequestID{}, never
	err := s.fs.Stake(&w.caller, w.file, &cf.Stake{Action: cf.Test, Claim: w.claim, Watcher: s.table.Node()}, &rival)
	switch {
	case err == nil && r.silent[w.host.client]:
		err = errSilent
	case err == nil:
		err = s.grant(w)
	case rival.Kind.IsLock() && rival.Holder.Client != 0: // labels have not hidden its range
		r.rivals = append(r.rivals, rival)
	}
	if errors.Is(err, errSilent) {
		if !r.silent[w.host.client] && w.pause == 0 {
			s.log.Warn("cannot call a client back, so it gets its lock only when it asks again", "client", w.host.client, "reason", err)
		}
		r.silent[w.host.client] = true
		w.backOff()
		return false
	}
	return !errors.Is(err, cf.ErrDenied) && !errors.Is(err, cf.ErrRecalling) && !errors.Is(err, cf.ErrUnavailable)
}

// grant takes a lock that seems free, and offers it. After a lost answer it can be repeated:
// the owner then has the lock beforehand, so a refusal, which may mean "already", takes nothing.
func (s *Server) grant(w *waiter) error {
	client, err := s.reach(w.peer)
	if err != nil {
		s.metrics.unreachable.Inc()
		return err
	}
	defer client.close()
	had, err := s.locksOf(&w.caller, &w.target, w.record)
	if err != nil {
		return err
	}
	undo := restoration(w.claim, had)
	if slices.ContainsFunc(undo, func(step cf.Stake) bool { return step.Action == cf.Take && step.Claim.Kind == cf.WriteLock }) {
		return cf.ErrDenied // a downgrade cannot be undone for sure, so it waits for the client to ask again
	}
	if err := s.insist(w, cf.Stake{Action: cf.Take, Claim: w.claim, Watcher: s.table.Node()}); err != nil {
		return err
	}
	w.offered = true
	if err := s.hosts.confirm(w.record); err != nil {
		return err
	}
	// This is read before the client answers, so it cannot show what the client does after the address has moved.
	taken, err := s.locksOf(&w.caller, &w.target, w.record)
	if err != nil || len(taken) == 0 && len(undo) > 0 {
		return cmp.Or(err, error(cf.ErrDenied)) // an administrator has broken it already
	}
	answer, err := s.offer(client, w)
	switch {
	case err != nil:
		s.metrics.unanswered.Inc()
		return err
	case answer == granted:
		s.metrics.accepted.Inc()
		return nil
	}
	defer s.metrics.refused.Inc()
	w.caller.Purpose = routing.ToUnlock // the client may have been shut out meanwhile
	for _, step := range undo {
		step.AsOf = taken[0].Index
		if err := s.insist(w, step); err != nil {
			s.log.Warn("could not take back a lock that its client refused", "client", w.host.client, "host", w.host.name, "error", err)
			break
		}
	}
	return nil
}

// insist repeats a change until its outcome is known, or the waiter's address has gone.
func (s *Server) insist(w *waiter, op cf.Stake) error {
	w.caller.Request, w.caller.Abandoned = s.ownID(), w.gone
	for !w.hasGone() {
		if err := s.fs.Stake(&w.caller, w.file, &op, new(cf.Claim)); !errors.Is(err, cf.ErrUnavailable) {
			return err
		}
	}
	return cf.ErrUnavailable
}

// locksOf returns the locks that the target's owner has in its range, in order.
func (s *Server) locksOf(c *routing.Caller, t *target, record *vldb.Client) (locks []cf.Claim, err error) {
	claims, err := s.fs.ClaimsOf(s.ctx, c, t.file, record.ID)
	locks = slices.DeleteFunc(claims, func(held cf.Claim) bool {
		return !held.Kind.IsLock() || !bytes.Equal(held.Owner, t.claim.Owner) || !overlap(&held, &t.claim)
	})
	slices.SortFunc(locks, func(a, b cf.Claim) int { return cmp.Compare(a.First, b.First) })
	return locks, err
}

// restoration returns the steps from having a lock back to what the owner had in its
// range, which is given in order. There are none if it had that lock.
func restoration(lock cf.Claim, had []cf.Claim) (steps []cf.Stake) {
	add := func(action cf.Action, kind cf.ClaimKind, first, last uint64) {
		steps = append(steps, cf.Stake{Action: action, Claim: cf.Claim{Kind: kind, Owner: lock.Owner, First: first, Last: last}})
	}
	next := lock.First
	for _, old := range had {
		if next < old.First {
			add(cf.Surrender, lock.Kind, next, old.First-1)
		}
		if old.Kind != lock.Kind {
			add(cf.Take, old.Kind, max(old.First, lock.First), min(old.Last, lock.Last))
		}
		if old.Last >= lock.Last {
			return steps
		}
		next = old.Last + 1
	}
	add(cf.Surrender, lock.Kind, next, lock.Last)
	return steps
}
