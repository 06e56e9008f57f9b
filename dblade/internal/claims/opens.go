package claims

import (
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// anyFile is closed by a removal that has asked nobody, because there were no clients to ask about.
const anyFile = 0

// maxClosedWait is how long an open waits for a decision, before its caller must send it again.
const maxClosedWait = 2 * time.Second

// closure keeps new opens from a file while decisions are made that depend on those it has.
type closure struct {
	deciders int
	waiting  []sched.Signal
}

func (a *Arbiter) close(inode uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed[inode] == nil {
		a.closed[inode] = new(closure)
	}
	a.closed[inode].deciders++
}

func (a *Arbiter) reopen(inode uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c := a.closed[inode]
	if c.deciders--; c.deciders > 0 {
		return
	}
	delete(a.closed, inode)
	for _, s := range c.waiting {
		s.Notify()
	}
}

// Open implements cf.Claims.
func (a *Arbiter) Open(c *cf.Call, file cf.FileID, op cf.Opening, res *cf.Attr) error {
	if op.Node != 0 && c.Snapshot == 0 {
		term, err := a.member.Lease()
		if err == nil {
			err = a.checkHolder(c.Holder, true)
		}
		if err == nil {
			err = a.member.Introduce(c, a.now())
		}
		if err == nil {
			err = a.enter(c, term, file.Inode, op.Node)
		}
		if err != nil {
			return err
		}
	}
	return a.Past(c, func() error { return a.member.Open(c, file, op, res) })
}

// enter waits until the file is not closed, and gives an N-blade a token for it.
func (a *Arbiter) enter(c *cf.Call, term, inode uint64, node cf.NodeID) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, key := range [...]uint64{anyFile, inode} {
		for began := sched.Instant(0); a.closed[key] != nil; {
			if c.NoWait {
				return cf.ErrWouldBlock
			}
			if now := a.Scheduler.Now(); began == 0 {
				began = now
			} else if now-began >= maxClosedWait {
				return cf.ErrUnavailable
			}
			reopened := a.Scheduler.NewSignal()
			a.closed[key].waiting = append(a.closed[key].waiting, reopened)
			a.await(reopened)
		}
	}
	a.member.Tokens().GrantOpen(term, node, inode)
	return nil
}

func (a *Arbiter) await(s sched.Signal) {
	a.mu.Unlock()
	defer a.mu.Lock()
	s.WaitFor(maxClosedWait)
}

// fullCensus returns nil while this node's map lacks a holder that an earlier leader let in.
func (a *Arbiter) fullCensus(term uint64) *vldb.Census {
	for first := cf.ClientID(0); a.informed.Load() != term; {
		m := a.Volumes.Map()
		holders, err := a.member.Holders(first)
		if err != nil || slices.ContainsFunc(holders, func(h cf.Holder) bool { return isAhead(m, h) }) {
			return nil
		}
		if len(holders) == 0 {
			a.informed.Store(term)
			break
		}
		first = holders[len(holders)-1].Client + 1
	}
	return a.census()
}

// openers returns how a closed file is open, and reports false if that cannot be known.
func (a *Arbiter) openers(term uint64, q cf.OpenQuery) (use cf.Use, known bool) {
	census := a.fullCensus(term)
	if census == nil || census.Reclaiming {
		return 0, false
	}
	nodes := a.member.Tokens().MayHaveOpen(term, census.Nodes, q.File.Inode)
	answers := make([]cf.Openers, len(nodes))
	sched.Each(a.Scheduler, len(nodes), func(i int) {
		var err error
		if answers[i], err = a.Holders.Holders(nodes[i]).Openers(a.Context, q); err != nil {
			answers[i].Doubt = true
		}
	})
	for _, answer := range answers {
		use |= answer.Use
	}
	return use, !slices.ContainsFunc(answers, func(o cf.Openers) bool { return o.Doubt })
}

// unlinking decides the fate of the file that a change takes a name from, and then logs the change.
func (a *Arbiter) unlinking(c *cf.Call, change cf.Change, fate *cf.Fate, res *cf.Outcome) error {
	term, err := a.member.Lease()
	if err != nil {
		return err
	}
	if census := a.fullCensus(term); census != nil && len(census.Nodes) == 0 {
		a.close(anyFile)
		defer a.reopen(anyFile)
		if *fate = (cf.Fate{}); a.census() == census {
			return a.log(c, change, res)
		}
	}
	victim, err := a.member.Victim(change)
	if err != nil {
		return err
	}
	if *fate = (cf.Fate{Term: term}); victim != (cf.FileID{}) {
		a.close(victim.Inode)
		defer a.reopen(victim.Inode)
		if use, known := a.openers(term, cf.OpenQuery{FileRef: a.ref(victim)}); !known {
			a.Deferred.Add(1)
		} else if use == 0 {
			fate.Unopened = victim
		}
	}
	return a.log(c, change, res)
}
