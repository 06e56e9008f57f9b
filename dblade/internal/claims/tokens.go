package claims

import (
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// A token says that an N-blade may have a file open. Tokens only spare questions: a leader
// that has not gathered an N-blade's tokens asks it about every file. No close is
// reported, so the leader gathers again when the tokens have doubled.
const (
	fewTokens   = 1024
	gatherRetry = time.Second
)

type inodes map[uint64]struct{}

// tokens are those of one N-blade.
type tokens struct {
	held     inodes // nil until they have been gathered
	arriving inodes // those granted since a gathering began; nil outside of one
	gathered int
	retryAt  sched.Instant
}

func (t *tokens) grant(inode uint64) {
	if t == nil {
		return
	}
	for _, set := range [...]inodes{t.held, t.arriving} {
		if set != nil {
			set[inode] = struct{}{}
		}
	}
}

// tokensIn forgets those of an earlier term, in which other leaders may have granted more.
// A caller from an earlier term gets none.
func (a *Arbiter) tokensIn(term uint64) map[cf.NodeID]*tokens {
	if term > a.term {
		a.term, a.tokens = term, map[cf.NodeID]*tokens{}
	} else if term < a.term {
		return map[cf.NodeID]*tokens{}
	}
	return a.tokens
}

// suspects returns those of some N-blades that may have a file open.
func (a *Arbiter) suspects(term uint64, nodes []cf.NodeID, inode uint64) (found []cf.NodeID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	all := a.tokensIn(term)
	for _, node := range nodes {
		if all[node] == nil {
			all[node] = new(tokens) // which has them gathered
		}
		if _, has := all[node].held[inode]; has || all[node].held == nil {
			found = append(found, node)
		}
	}
	return found
}

// tendTokens starts the gatherings that are due.
func (a *Arbiter) tendTokens(term uint64, nodes []cf.NodeID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	all, now := a.tokensIn(term), a.Scheduler.Now()
	for node := range all {
		if !slices.Contains(nodes, node) {
			delete(all, node)
		}
	}
	for _, node := range nodes {
		t := all[node]
		if t != nil && t.arriving == nil && now >= t.retryAt && (t.held == nil || len(t.held) > 2*t.gathered+fewTokens) {
			t.arriving = inodes{}
			a.Tasks.Go(func() { a.gather(node, t) })
		}
	}
}

func (a *Arbiter) gather(node cf.NodeID, t *tokens) {
	open, complete := a.openFiles(node)
	a.mu.Lock()
	defer a.mu.Unlock()
	if t.held, t.arriving = t.arriving, nil; !complete {
		t.held, t.retryAt = nil, a.Scheduler.Now()+gatherRetry
		return
	}
	for _, inode := range open {
		t.held[inode] = struct{}{}
	}
	t.gathered = len(open)
}

func (a *Arbiter) openFiles(node cf.NodeID) (open []uint64, complete bool) {
	for q := (cf.OpenFilesQuery{Volume: a.member.ID().Volume()}); ; {
		page, err := a.Holders.Holders(node).OpenFiles(a.Context, q)
		if err != nil || page.Doubt {
			return nil, false
		}
		if open, q.From = append(open, page.Inodes...), page.Next; q.From == 0 {
			return open, true
		}
	}
}
