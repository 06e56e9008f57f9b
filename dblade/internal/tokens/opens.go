package tokens

import (
	"maps"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// An open token says that an N-blade may have a file open. It has no lease, because an open lasts
// as long as its client's, and it only spares questions: a leader that has not gathered an N-blade's
// open tokens asks it about every file. No close is reported, so the leader gathers again when they have doubled.
const (
	fewOpens    = 1024
	gatherRetry = time.Second
	// maxBequeathedOpens bounds those in a handover, which clients wait for.
	maxBequeathedOpens = 1 << 16
)

type inodes map[uint64]struct{}

// opens are the open tokens of one N-blade.
type opens struct {
	held     inodes // nil until they have been gathered
	arriving inodes // those granted since a gathering began; nil outside of one
	gathered int
	retryAt  sched.Instant
}

// GrantOpen notes that an N-blade may have a file open from now on. It comes before the view that lets the open in.
func (t *Table) GrantOpen(term uint64, node cf.NodeID, inode uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.enter(term) {
		return
	}
	o := t.opens[node]
	if o == nil && t.phase != serving { // a former leader's table may come, which lacks this one
		o = new(opens)
		t.opens[node] = o
	}
	if o == nil {
		return
	}
	for _, set := range [...]inodes{o.held, o.arriving} {
		if set != nil {
			set[inode] = struct{}{}
		}
	}
}

// MayHaveOpen returns those of some N-blades that may have a file open.
func (t *Table) MayHaveOpen(term uint64, nodes []cf.NodeID, inode uint64) (found []cf.NodeID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.enter(term) {
		return nodes
	}
	for _, node := range nodes {
		if t.opens[node] == nil {
			t.opens[node] = new(opens) // which has them gathered
		}
		if _, has := t.opens[node].held[inode]; has || t.opens[node].held == nil {
			found = append(found, node)
		}
	}
	return found
}

// TendOpens starts the gatherings that are due, given the N-blades that have clients.
func (t *Table) TendOpens(term uint64, nodes []cf.NodeID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.enter(term) || t.phase != serving {
		return
	}
	maps.DeleteFunc(t.opens, func(node cf.NodeID, _ *opens) bool { return !slices.Contains(nodes, node) })
	for _, node := range nodes {
		o := t.opens[node]
		if o != nil && o.arriving == nil && t.Scheduler.Now() >= o.retryAt && (o.held == nil || len(o.held) > 2*o.gathered+fewOpens) {
			o.arriving = inodes{}
			t.Tasks.Go(func() { t.gatherOpens(node, o) })
		}
	}
}

func (t *Table) gatherOpens(node cf.NodeID, o *opens) {
	open, complete := t.openFiles(node)
	t.mu.Lock()
	defer t.mu.Unlock()
	if o.held, o.arriving = o.arriving, nil; !complete {
		o.held, o.retryAt = nil, t.Scheduler.Now()+gatherRetry
		return
	}
	o.add(open)
}

func (o *opens) add(gathered []uint64) {
	for _, inode := range gathered {
		o.held[inode] = struct{}{}
	}
	o.gathered = len(gathered)
}

func (t *Table) openFiles(node cf.NodeID) (open []uint64, complete bool) {
	for q := (cf.OpenFilesQuery{Volume: t.leader.ID().Volume()}); ; {
		page, err := t.Holders.Holders(node).OpenFiles(t.Context, q)
		if err != nil || page.Doubt {
			return nil, false
		}
		if open, q.From = append(open, page.Inodes...), page.Next; q.From == 0 {
			return open, true
		}
	}
}

func bequeathOpens(byNode map[cf.NodeID]*opens) (all []cf.OpenTokens) {
	room := maxBequeathedOpens
	for _, node := range slices.Sorted(maps.Keys(byNode)) {
		if held := byNode[node].held; held != nil && len(held) <= room {
			all, room = append(all, cf.OpenTokens{Node: node, Inodes: slices.Sorted(maps.Keys(held))}), room-len(held)
		}
	}
	return all
}

// inheritOpens passes over an N-blade that has had to do with this leader meanwhile.
func (t *Table) inheritOpens(all []cf.OpenTokens) {
	for _, theirs := range all {
		if t.opens[theirs.Node] == nil {
			t.opens[theirs.Node] = &opens{held: inodes{}}
			t.opens[theirs.Node].add(theirs.Inodes)
		}
	}
}
