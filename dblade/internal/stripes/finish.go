package stripes

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

// This is the part of the chores that a snapshot cannot wait for Tend to do.

// ErrUnfinished means that other members were too slow or could not be reached.
var ErrUnfinished = errors.New("it could not finish")

// FinishIntents ends the intents that the member has now.
func (k *Keeper) FinishIntents(v *vldb.Volume, deadline sched.Instant) error {
	for last := k.member.Applied(); ; {
		intents, err := k.member.Intents(0)
		switch {
		case err != nil || len(intents) == 0 || intents[0].Index > last:
			return err
		case k.Scheduler.Now() >= deadline || !k.pursue(v, intents):
			return fmt.Errorf("%w freeing the stripes of deleted or truncated files on the other members", ErrUnfinished)
		}
	}
}

// pursue reports whether the members have obeyed some intents, which then end.
func (k *Keeper) pursue(v *vldb.Volume, intents []member.Intent) bool {
	places := concerned(v, intents, false)
	obeyed := make([]bool, len(places))
	sched.Each(k.Scheduler, len(obeyed), func(i int) { obeyed[i] = k.enforce(&v.Members[places[i]], intents) })
	var ended cf.Obeyed
	for _, intent := range intents {
		ended.Intents = append(ended.Intents, intent.Index)
	}
	return !slices.Contains(obeyed, false) && k.Tell(&ended) == nil
}

// doubts tells whether a write that has ended may be unreported. Most pending stripes
// are known to their homes: all but those of a failed write, or of an earlier leader.
type doubts struct {
	mu      sync.Mutex
	raised  uint64
	cleared doubt
}

type doubt struct{ term, raised uint64 }

func (d *doubts) raise() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.raised++
}

// FinishReports makes sure that the homes know of every write that has ended here.
func (k *Keeper) FinishReports(v *vldb.Volume) error {
	term, err := k.member.Lease()
	if err != nil {
		return err
	}
	if !k.doubts.resolve(term, func() bool { return k.reportAll(v) }) {
		return fmt.Errorf("%w reporting its stripes to the other members", ErrUnfinished)
	}
	return nil
}

// resolve calls finish unless that has succeeded in this term, and since the last doubt.
func (d *doubts) resolve(term uint64, finish func() bool) bool {
	d.mu.Lock()
	now := doubt{term, d.raised}
	sure := now == d.cleared
	d.mu.Unlock()
	if sure || !finish() {
		return sure
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cleared = now
	return true
}
