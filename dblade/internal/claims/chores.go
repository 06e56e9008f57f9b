package claims

import (
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// chorePause separates the spells of each chore, and so is how long a closed orphan may last.
	chorePause = 500 * time.Millisecond
	// maxOpenOrphans bounds the orphans that one spell asks about in vain.
	maxOpenOrphans = 256
)

// chore is background work that is due when what it depends on has changed.
type chore struct {
	busy atomic.Bool // and owns the rest
	done epoch
	next sched.Instant
}

type epoch struct {
	term, restored, orphaned uint64
	census                   *vldb.Census
}

type chores struct {
	claims, orphans chore
	nextOrphan      uint64
}

// Tend starts the work that no call asks for, if the member leads. It is called regularly.
func (a *Arbiter) Tend() {
	term, err := a.member.Lease()
	if err != nil {
		return
	}
	census, restored := a.census(), a.member.RestoredAt()
	a.member.Tokens().TendOpens(term, census.Nodes)
	a.start(&a.chores.claims, epoch{term: term, restored: restored, census: census}, func() bool { return a.sweepClaims(restored) && a.sweepClients() })
	a.start(&a.chores.orphans, epoch{term: term, restored: restored, orphaned: a.member.Orphaned()}, a.freeOrphans)
}

func (a *Arbiter) start(c *chore, now epoch, work func() (done bool)) {
	if c.busy.Swap(true) {
		return
	}
	if c.done == now || a.Scheduler.Now() < c.next {
		c.busy.Store(false)
		return
	}
	a.Tasks.Go(func() {
		defer c.busy.Store(false)
		if work() {
			c.done = now
		}
		c.next = a.Scheduler.Now() + chorePause
	})
}

// sweepClaims drops the claims that are void, or whose files a restore has taken away.
// It recalls the delegations from before that restore, whose holders cache what is gone.
func (a *Arbiter) sweepClaims(restored uint64) (done bool) {
	done = true
	for from := uint64(0); !a.Tasks.Closed(); {
		rows, err := a.member.Claims(0, from)
		if err != nil || len(rows) == 0 {
			return done && err == nil
		}
		m := a.Volumes.Map()
		from = rows[len(rows)-1].Key + 1
		if a.drop(slices.DeleteFunc(rows, func(w member.Row) (stays bool) {
			switch {
			case m.Voids(w.Holder):
				return false
			case w.Index > restored:
				return true
			case w.Kind.IsDelegation():
				stays = !a.recall([]member.Row{w})[0]
				done = done && !stays
				return stays
			default:
				return !errors.Is(a.member.GetAttr(&cf.Call{}, w.File, new(cf.Attr)), cf.ErrStale)
			}
		})) != nil {
			break
		}
	}
	return false
}

func (a *Arbiter) sweepClients() (done bool) {
	for first := cf.ClientID(0); !a.Tasks.Closed(); {
		holders, err := a.member.Holders(first)
		if err != nil || len(holders) == 0 {
			return err == nil
		}
		m := a.Volumes.Map()
		var gone []cf.ClientID
		for _, h := range holders {
			if first = h.Client + 1; m.Client(h.Client) == nil && m.Voids(h) {
				gone = append(gone, h.Client)
			}
		}
		if len(gone) > 0 && a.tell(&cf.DropClaims{Clients: gone}) != nil {
			break
		}
	}
	return false
}

// freeOrphans goes on where the last spell stopped, and is done only if no orphan is left.
func (a *Arbiter) freeOrphans() (done bool) {
	next := &a.chores.nextOrphan
	whole := *next == 0
	for kept := 0; kept < maxOpenOrphans && !a.Tasks.Closed(); {
		files, err := a.member.Orphans(*next)
		if err != nil || len(files) == 0 {
			*next = 0
			return whole && kept == 0 && err == nil
		}
		freed := make([]bool, len(files))
		sched.Each(a.Scheduler, len(files), func(i int) { freed[i] = a.freeOrphan(files[i]) })
		kept, *next = kept+len(slices.DeleteFunc(freed, func(gone bool) bool { return gone })), files[len(files)-1].Inode+1
	}
	return false
}

func (a *Arbiter) freeOrphan(file cf.FileID) (freed bool) {
	term, err := a.member.Lease()
	if err != nil {
		return false
	}
	a.close(file.Inode)
	defer a.reopen(file.Inode)
	if use, known := a.openers(term, cf.OpenQuery{FileRef: a.ref(file), Contest: cf.Reading | cf.Writing}); use != 0 || !known {
		return false
	}
	if a.log(&cf.Call{Member: a.member.ID()}, &cf.FreeOrphan{File: file, Term: term}, new(cf.Outcome)) != nil {
		return false
	}
	a.OrphansFreed.Add(1)
	return true
}
