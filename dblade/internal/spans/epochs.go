package spans

import (
	"math"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// A coordinator's turn has three steps, and begins each when the last has ended everywhere.
//
//	Advance  Each member logs the next epoch. No span from before the last one can commit any more.
//	Poll     Each names the oldest epoch for which it holds something. A span that has committed
//	         had all its shares in place before, so any that is older still has been released everywhere.
//	Purge    Each drops the records from before both, and refuses such shares from then on.
//
// A member that does not answer is silent for the rest of the turn, and the records that it may ask
// about are kept. The coordinator keeps nothing, so two at once, or none for a time, do no harm.
// The members take turns by epoch, for as long as any has records. Nobody stops for this.

// turnInterval is the least time between turns.
const turnInterval = 2 * time.Second

// callForTurn reports true if the member has no records. Otherwise it asks for a turn, unless there has just been one.
func (l *Lead) callForTurn(v *vldb.Volume) (clean bool) {
	epoch, hasRecords, err := l.member.Epoch()
	r, now := &l.recovery, l.Scheduler.Now()
	switch {
	case err != nil || !hasRecords:
		r.nextTurn = 0
		return err == nil
	case epoch != r.epoch || r.nextTurn == 0:
		r.epoch, r.nextTurn = epoch, now+turnInterval+l.Scheduler.Jitter(turnInterval/2)
	case now >= r.nextTurn:
		r.nextTurn = now + turnInterval
		for i := range v.Members {
			id := v.Members[(int(epoch)+i)%len(v.Members)].ID
			if l.ask(v, id, func(b cf.Blade) error { return b.Coordinate(l.Context, id) }) == nil {
				break
			}
		}
	}
	return false
}

// Coordinate implements cf.Spans.
func (l *Lead) Coordinate(v *vldb.Volume) error {
	epoch, _, err := l.member.Epoch()
	if err != nil || l.recovery.coordinating.Swap(true) {
		return err
	}
	l.Tasks.Go(func() {
		defer l.recovery.coordinating.Store(false)
		l.takeTurn(v, max(epoch, cf.Epoch(l.heard.Load()))+1)
	})
	return nil
}

func (l *Lead) takeTurn(v *vldb.Volume, next cf.Epoch) {
	l.Turns.Add(1)
	var silent cf.MemberSet
	// step returns the lowest answer.
	step := func(action cf.EpochAction, epoch cf.Epoch) cf.Epoch {
		answers, failed := make([]cf.Epoch, len(v.Members)), make([]bool, len(v.Members))
		sched.Each(l.Scheduler, len(v.Members), func(i int) {
			id := v.Members[i].ID
			failed[i] = silent.Has(id) || l.ask(v, id, func(b cf.Blade) (err error) {
				answers[i], err = b.Step(l.Context, cf.EpochStep{Member: id, Action: action, Epoch: epoch, Silent: silent})
				return err
			}) != nil
		})
		for i, answer := range answers {
			if failed[i] {
				silent = silent.With(v.Members[i].ID)
			} else {
				l.hear(answer)
				epoch = min(epoch, answer)
			}
		}
		return epoch
	}
	step(cf.Advance, next)
	step(cf.Purge, step(cf.Poll, next-1))
}

// Step implements cf.Spans.
func (l *Lead) Step(step cf.EpochStep) (cf.Epoch, error) {
	current, _, err := l.member.Epoch()
	switch {
	case err != nil:
	case step.Action == cf.Advance && current < step.Epoch:
		return step.Epoch, l.tell(&step)
	case step.Action == cf.Poll:
		var held []cf.SpanID
		held, err = l.member.HeldFor(step.Silent, math.MaxInt)
		current = step.Epoch
		for _, id := range held {
			current = min(current, id.Epoch)
		}
	case step.Action == cf.Purge:
		for more := true; more && err == nil && !l.Tasks.Closed(); {
			if more, err = l.member.CanPurge(&step); more {
				err = l.tell(&step)
			}
		}
	}
	return current, err
}
