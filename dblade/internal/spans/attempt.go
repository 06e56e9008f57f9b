package spans

import (
	"cmp"
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// attempt is a span whose shares have been sent.
type attempt struct {
	id     cf.SpanID
	others []cf.MemberID // those that may have logged theirs
	// inDoubt says that the commit was proposed, and may yet be applied.
	inDoubt bool
}

// try makes one attempt. It is cf.ErrOutdated if another may succeed at once.
func (op *operation) try(span *cf.Span) error {
	term, err := op.member.Lease()
	if err != nil {
		return err
	}
	epoch, _, err := op.member.Epoch()
	if err = cmp.Or(err, op.local.Clear(op.call, span)); err != nil {
		return err
	}
	span.ID = cf.SpanID{Lead: op.member.ID(), Epoch: max(epoch, cf.Epoch(op.heard.Load())), Ticket: cf.Ticket{Term: term, Count: op.tickets.Add(1)}}
	a := &attempt{id: span.ID, others: othersOf(span)}
	for _, id := range a.others {
		span.Others = span.Others.With(id)
	}
	op.setUnderWay(a.id, true)
	if err = op.share(a, span); err == nil {
		err = op.commit(a, *span)
	}
	if err == nil {
		op.last = a
	} else {
		op.finish(op.volume, a)
	}
	return err
}

func othersOf(span *cf.Span) (others []cf.MemberID) {
	for i := range span.Facts {
		others = append(others, span.Facts[i].Member)
	}
	if others = append(others, span.Taker); span.Moves != 0 {
		others = append(others, cf.MemberOf(span.ID.Lead.Volume(), 0))
	}
	slices.Sort(others)
	return slices.DeleteFunc(slices.Compact(others), func(id cf.MemberID) bool { return id == 0 || id == span.ID.Lead })
}

func (l *Lead) setUnderWay(id cf.SpanID, is bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if is {
		l.underWay[id.Ticket] = true
	} else {
		delete(l.underWay, id.Ticket)
	}
}

// share has the other members log their shares, and notes in the span what they did.
func (op *operation) share(a *attempt, span *cf.Span) error {
	results, failures := make([]cf.ShareDone, len(a.others)), make([]error, len(a.others))
	sched.Each(op.Scheduler, len(a.others), func(i int) {
		call := cf.Call{Member: a.others[i], Caller: op.call.Caller, Holder: op.call.Holder}
		failures[i] = op.ask(op.volume, call.Member, func(b cf.Blade) error { return b.Share(&call, span, &results[i]) })
	})
	var failure error
	for i, res := range results {
		op.hear(res.Epoch)
		if _, ofParts := span.Change.(*cf.SetAttr); ofParts {
			res.Outcome.File.After.AddLinks(&span.Done.File.After)
		}
		for _, pair := range [...][2]*cf.Delta{{&span.Done.File, &res.Outcome.File}, {&span.Done.Dir, &res.Outcome.Dir}, {&span.Done.ToDir, &res.Outcome.ToDir}} {
			if pair[1].After.Valid() {
				*pair[0] = *pair[1]
			}
		}
		if err := asFailure(failures[i]); failure == nil || errors.Is(failure, cf.ErrOutdated) {
			failure = cmp.Or(err, failure)
		}
	}
	return failure
}

// asFailure leaves to the next survey each refusal that the facts should have shown.
func asFailure(err error) error {
	switch cf.StatusOf(err) {
	case cf.OK, cf.ErrUnavailable, cf.ErrRecalling, cf.ErrFenced, cf.ErrNoSpace, cf.ErrQuota, cf.ErrIO:
		return err
	default:
		return cf.ErrOutdated
	}
}

func (l *Lead) hear(epoch cf.Epoch) {
	for known := l.heard.Load(); uint32(epoch) > known && !l.heard.CompareAndSwap(known, uint32(epoch)); {
		known = l.heard.Load()
	}
}

func (op *operation) commit(a *attempt, span cf.Span) error {
	if handover, ok := span.Change.(*cf.Handover); ok {
		span.Change = &cf.Handover{Dir: handover.Dir, Split: handover.Split} // we have the names
	}
	err := op.local.Share(op.call, &span, op.res)
	status := cf.StatusOf(err)
	a.inDoubt = status == cf.ErrUnavailable || status == cf.ErrIO
	return err
}

// finish releases the other members. Those that it does not reach ask for themselves.
func (l *Lead) finish(v *vldb.Volume, a *attempt) {
	defer l.setUnderWay(a.id, false)
	// Success does not say it: the reply may be that of a repeat which got there first.
	verdict, err := l.member.Verdict(a.id)
	if err == nil && verdict == cf.UnderWay && a.inDoubt {
		verdict, err = l.decide(a.id)
	}
	if err != nil {
		return
	}
	release := cf.ReleaseSpan{ID: a.id, Committed: verdict == cf.Committed}
	if release.Committed {
		l.Committed.Add(1)
	}
	sched.Each(l.Scheduler, len(a.others), func(i int) {
		_ = l.ask(v, a.others[i], func(b cf.Blade) error { return b.Release(&cf.Call{Member: a.others[i]}, &release) })
	})
}

// Share implements cf.Spans.
func (l *Lead) Share(v *vldb.Volume, c *cf.Call, span cf.Span, res *cf.ShareDone) error {
	if *res = (cf.ShareDone{}); span.ID.Lead == l.member.ID() || span.Refusal != cf.OK {
		return cf.ErrInvalid
	}
	for i := range span.Facts {
		if f := &span.Facts[i]; f.Member == l.member.ID() {
			l.splits.await(l.Scheduler, f.Attr.ID)
		}
	}
	err := l.local.Share(c, &span, &res.Outcome)
	res.Epoch, _, _ = l.member.Epoch() // it is only a hint
	l.noteGrowth(v, &res.Outcome)
	return err
}

// Release implements cf.Spans.
func (l *Lead) Release(op *cf.ReleaseSpan) error {
	holds, err := l.member.Holds(op.ID)
	if err != nil || !holds {
		return err
	}
	if err = l.tell(op); err == nil && !op.Committed {
		l.Undone.Add(1)
	}
	return err
}
