package pcpi

import (
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// bubbleClock is the system's scheduler on the clock of a synctest bubble.
type bubbleClock struct{ sched.System }

func (bubbleClock) Now() sched.Instant { return time.Duration(time.Now().UnixNano()) }

type rig struct {
	*Gate
	t              *testing.T
	term           atomic.Uint64 // zero while it does not lead
	passed, broken atomic.Int32
}

func play(t *testing.T, story func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r, ignore := &rig{t: t}, func(time.Duration) {}
		r.term.Store(1)
		r.Gate = NewGate(bubbleClock{}, func() (uint64, error) {
			if term := r.term.Load(); term != 0 {
				return term, nil
			}
			return 0, cf.ErrUnavailable
		}, Observer{Waited: ignore, Stood: ignore, Broken: func() { r.broken.Add(1) }})
		story(r)
	})
}

// send starts a change that ends as soon as it is let in.
func (r *rig) send(class Class) {
	go func() {
		if r.Enter(class) == nil {
			r.passed.Add(1)
			r.Leave(class)
		}
	}()
	synctest.Wait()
}

func (r *rig) expect(what string, got, want error) {
	r.t.Helper()
	if !errors.Is(got, want) {
		r.t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func (r *rig) expectPassed(want int32) {
	r.t.Helper()
	if synctest.Wait(); r.passed.Load() != want {
		r.t.Fatalf("%d changes have passed, want %d", r.passed.Load(), want)
	}
}

func (r *rig) mark(snapshot cf.SnapshotID, upTo Class) cf.Ticket {
	r.t.Helper()
	ticket, err := r.begin(snapshot)
	r.expect("the first marker", err, nil)
	_, err = r.drain(ticket, upTo)
	r.expect("draining", err, nil)
	return ticket
}

func TestEachMarkerHoldsItsClass(t *testing.T) {
	play(t, func(r *rig) {
		ticket := r.mark(1, Long)
		r.send(Long)
		r.send(Short)
		r.expectPassed(1)
		_, err := r.drain(ticket, Short)
		r.expect("the second marker", err, nil)
		r.send(Short)
		r.expectPassed(1)
		r.expect("the release", r.end(ticket), nil)
		r.expectPassed(3)
	})
}

func TestAMarkerWaitsForWhatIsRunning(t *testing.T) {
	for _, class := range []Class{Long, Short} {
		play(t, func(r *rig) {
			const rest = 7 * time.Millisecond
			r.expect("entering", r.Enter(class), nil)
			time.AfterFunc(rest, func() { r.Leave(class) })
			began := time.Now()
			if r.mark(1, class); time.Since(began) != rest {
				t.Errorf("a change of class %d had %v to run, and the marker took %v", class, rest, time.Since(began))
			}
		})
	}
}

func TestABrokenHoldFreesClientsAndIsNotConfirmed(t *testing.T) {
	for name, c := range map[string]struct {
		mishap func(*rig)
		within time.Duration
	}{
		"no next step":    {func(*rig) {}, HoldLease + recheck},
		"a lost lease":    {func(r *rig) { r.term.Store(0) }, recheck},
		"a later term":    {func(r *rig) { r.term.Store(3) }, recheck},
		"a later attempt": {func(r *rig) { r.mark(2, Long) }, 0},
		"the same id":     {func(r *rig) { r.mark(1, Long) }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(r *rig) {
				ticket := r.mark(1, Short)
				r.send(Long)
				c.mishap(r)
				time.Sleep(c.within)
				r.expectPassed(1)
				r.term.Store(1)
				_, err := r.drain(ticket, Short)
				r.expect("the next step", err, cf.ErrInterrupted)
				if r.expect("the release", r.end(ticket), cf.ErrInterrupted); r.broken.Load() != 1 {
					t.Errorf("%d holds were counted as broken", r.broken.Load())
				}
			})
		})
	}
}

func TestAChangeThatNeverEndsFailsTheMarker(t *testing.T) {
	play(t, func(r *rig) {
		r.expect("entering", r.Enter(Short), nil)
		_, err := r.drain(r.mark(1, Long), Short)
		r.expect("the second marker", err, cf.ErrInterrupted)
		r.send(Short)
		r.expectPassed(1)
	})
}

func TestAnEarlierAttemptCannotBreakALaterOne(t *testing.T) {
	play(t, func(r *rig) {
		ticket := r.mark(2, Short)
		_, err := r.begin(1)
		r.expect("the earlier attempt", err, cf.ErrInterrupted)
		r.expect("the release", r.end(ticket), nil)
	})
}

func TestOnlySoManyChangesWait(t *testing.T) {
	play(t, func(r *rig) {
		ticket := r.mark(1, Short)
		for range maxHeld {
			r.send(Short)
		}
		r.expect("one more", r.Enter(Short), cf.ErrUnavailable)
		r.expect("the release", r.end(ticket), nil)
		r.mark(2, Short) // must not hold them a second time
		r.expectPassed(maxHeld)
	})
}

func TestWhatCanCutStripesIsLong(t *testing.T) {
	sized := cf.NewAttr{Fields: cf.SetSize}
	for change, want := range map[cf.Change]Class{
		&cf.Write{}: Short, &cf.Create{Attr: sized}: Short, &cf.Create{IfExists: cf.Reuse}: Short,
		&cf.Create{Attr: sized, IfExists: cf.Reuse}: Long, &cf.SetAttr{}: Long, &cf.Remove{}: Long, &cf.Rename{}: Long, &cf.Link{}: Long,
	} {
		if got := ClassOf(change); got != want {
			t.Errorf("%T %+[1]v is of class %d, want %d", change, got, want)
		}
	}
}
