package stripes

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

// maxChoreBatches bounds one spell of each kind of chore, so that neither starves the other.
const maxChoreBatches = 256

// Tend starts on the member's intents and pending stripes, if it leads and has any.
// It is called regularly, which is how failures are tried again.
func (k *Keeper) Tend(v *vldb.Volume) {
	if len(v.Members) == 1 || k.busy.Load() {
		return
	}
	if _, err := k.member.Lease(); err != nil || !k.member.TakeChores() {
		return
	}
	k.busy.Store(true)
	k.Tasks.Go(func() {
		defer k.busy.Store(false)
		if pursued, reported := k.pursueAll(v), k.reportAll(v); !pursued || !reported {
			k.member.LeaveChores()
		}
	})
}

func (k *Keeper) pursueAll(v *vldb.Volume) (done bool) {
	done = true
	var next uint64
	for i := 0; i < maxChoreBatches && !k.Tasks.Closed(); i++ {
		intents, err := k.member.Intents(next)
		if err != nil || len(intents) == 0 {
			return done && err == nil
		}
		ended := k.pursue(v, intents)
		if ended == 0 {
			break // a member is away, and would fail the others too
		}
		done, next = done && ended == len(intents), intents[len(intents)-1].Index+1
	}
	return false
}

// pursue has all other members obey some intents, and returns how many it could end.
func (k *Keeper) pursue(v *vldb.Volume, intents []member.Intent) int {
	n := len(v.Members)
	failures := make([]error, len(intents)*n)
	sched.Each(k.Scheduler, len(failures), func(i int) {
		if other := &v.Members[i%n]; other.ID != k.member.ID() {
			failures[i] = k.Router.Try(other, func(b cf.Blade) error { return b.Obey(&cf.Call{Member: other.ID}, intents[i/n].File) })
		}
	})
	var ended cf.Obeyed
	for i, intent := range intents {
		if errors.Join(failures[i*n:][:n]...) == nil {
			ended.Intents = append(ended.Intents, intent.Index)
		}
	}
	if len(ended.Intents) == 0 || k.tell(&ended) != nil {
		return 0
	}
	return len(ended.Intents)
}

// finishCut tries to end a truncation before it is answered, so that the file's
// attributes show the space that it freed. If it cannot, Tend will.
func (k *Keeper) finishCut(v *vldb.Volume, c *cf.Call, after *cf.Attr) {
	intents, _ := k.member.Intents(after.Change)
	if len(intents) == 0 || intents[0].File != after.ID || k.pursue(v, intents[:1]) == 0 {
		return
	}
	var now cf.Attr
	if k.member.GetAttr(c, after.ID, &now) == nil && now.Change == after.Change {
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
		for i, file := range files {
			if failures[i] == nil {
				known.Reports = append(known.Reports, cf.Report{File: file, Through: answers[i].through})
			}
		}
		if len(known.Reports) == 0 || k.tell(&known) != nil {
			break
		}
		done, next = done && len(known.Reports) == len(files), files[len(files)-1].Inode+1
	}
	return false
}
