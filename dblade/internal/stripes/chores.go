package stripes

import (
	"errors"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

// maxChoreBatches bounds one spell of each kind of chore, so that neither starves the other.
const maxChoreBatches = 256

const cutWait = 250 * time.Millisecond

// Tend starts on the member's intents, pending stripes and stages, if it leads and has any, and on news of its space.
// It is called regularly, which is how failures are tried again.
func (k *Keeper) Tend(v *vldb.Volume) {
	if len(v.Members) == 1 {
		return
	}
	if k.tendSpace(v); k.busy.Load() {
		return
	}
	if _, err := k.member.Lease(); err != nil || !k.member.TakeChores() {
		return
	}
	k.busy.Store(true)
	k.Tasks.Go(func() {
		defer k.busy.Store(false)
		if pursued, reported, swept := k.pursueAll(v), k.reportAll(v), k.sweepStages(v); !pursued || !reported || !swept {
			k.member.LeaveChores()
		}
	})
}

// pursueAll takes each member through the intents at its own pace, so that one that
// is away keeps no other from freeing space, and ends those that all have obeyed.
func (k *Keeper) pursueAll(v *vldb.Volume) (done bool) {
	k.obeyed = append(k.obeyed, make([]uint64, len(v.Members)-len(k.obeyed))...)
	first, _ := k.member.Intents(0)
	places := concerned(v, first, len(first) == cf.MaxBatch)
	sched.Each(k.Scheduler, len(places), func(n int) {
		i := places[n]
		for batch := 0; batch < maxChoreBatches && !k.Tasks.Closed(); batch++ {
			intents, _ := k.member.Intents(k.obeyed[i])
			if len(intents) == 0 || !k.enforce(&v.Members[i], intents) {
				return
			}
			k.obeyed[i] = intents[len(intents)-1].Index + 1
		}
	})
	return k.endObeyed(v)
}

// concerned returns the places in the volume of the members that must obey some intents, or with more, may have to obey others.
func concerned(v *vldb.Volume, intents []member.Intent, more bool) (places []int) {
	for i := range v.Members {
		if more || slices.ContainsFunc(intents, func(intent member.Intent) bool { return intent.Concerns(v.Members[i].ID) }) {
			places = append(places, i)
		}
	}
	return places
}

// endObeyed ends the intents that no member has yet to obey, and reports whether none is left.
func (k *Keeper) endObeyed(v *vldb.Volume) (done bool) {
	done = true
	for next, stuck := uint64(0), 0; stuck < maxChoreBatches && !k.Tasks.Closed(); {
		intents, err := k.member.Intents(next)
		if err != nil || len(intents) == 0 {
			return done && err == nil
		}
		var ended cf.Obeyed
		for _, intent := range intents {
			if next = intent.Index + 1; k.isObeyed(v, &intent) {
				ended.Intents = append(ended.Intents, intent.Index)
			} else {
				done = false
			}
		}
		if len(ended.Intents) == 0 {
			stuck++
		} else if k.Tell(&ended) != nil {
			break
		}
	}
	return false
}

func (k *Keeper) isObeyed(v *vldb.Volume, intent *member.Intent) bool {
	for i := range v.Members {
		if intent.Concerns(v.Members[i].ID) && k.obeyed[i] <= intent.Index {
			return false
		}
	}
	return true
}

// enforce reports whether a member has obeyed those of some intents that concern it.
func (k *Keeper) enforce(other *vldb.Member, intents []member.Intent) bool {
	if other.ID == k.member.ID() {
		return true
	}
	intents = slices.DeleteFunc(slices.Clone(intents), func(intent member.Intent) bool { return !intent.Concerns(other.ID) })
	failures := make([]error, len(intents))
	sched.Each(k.Scheduler, len(intents), func(i int) {
		failures[i] = k.Router.Try(other, func(b cf.Blade) error {
			err := b.Obey(&cf.Call{Member: other.ID}, intents[i].File)
			if replaced := intents[i].Replaced; err == nil && replaced != (cf.FileID{}) {
				err = b.Obey(&cf.Call{Member: other.ID}, replaced)
			}
			return err
		})
	})
	return errors.Join(failures...) == nil
}

// finishCut gives a truncation a moment to end before it is answered, so that the
// file's attributes show the space that it freed. Otherwise Tend ends it.
func (k *Keeper) finishCut(v *vldb.Volume, c *cf.Call, after *cf.Attr) {
	intents, _ := k.member.Intents(after.Change)
	if len(intents) == 0 || intents[0].File != after.ID {
		return
	}
	over := k.Scheduler.NewSignal()
	k.Tasks.Go(func() {
		defer over.Notify()
		k.pursue(v, intents[:1])
	})
	var now cf.Attr
	if over.WaitFor(cutWait) && k.member.GetAttr(c, after.ID, &now) == nil && now.Change == after.Change {
		after.Used = now.Used
	}
}

func (k *Keeper) reportAll(v *vldb.Volume) (done bool) {
	done = true
	var next uint64
	for i := 0; i < maxChoreBatches && !k.Tasks.Closed(); i++ {
		files, err := k.member.Pending(next)
		if err != nil || len(files) == 0 {
			return done && err == nil
		}
		answers, failures := make([]answer, len(files)), make([]error, len(files))
		sched.Each(k.Scheduler, len(files), func(i int) { answers[i], failures[i] = k.settleFile(v, files[i]) })
		var known cf.Reported
		for i := range files {
			if failures[i] == nil {
				known.Reports = append(known.Reports, answers[i].ours.Report)
			}
		}
		if len(known.Reports) == 0 || k.Tell(&known) != nil {
			break
		}
		done, next = done && len(known.Reports) == len(files), files[len(files)-1].Inode+1
	}
	return false
}
