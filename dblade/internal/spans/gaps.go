package spans

import (
	"cmp"
	"slices"
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
)

// A request that a directory's home has answered may be sent again after its name has moved to
// another part. So a part asks the home before it carries out a request. The home also says how far its reply
// cache is empty from there on. That holds for ever for the names that had moved by then, and
// a client numbers its requests in order. So a part asks about once for each connection.

// The bounds of what a member remembers. Past them it forgets, and asks again.
const (
	maxGapDirs = 1024
	maxGaps    = 1 << 16
)

// gap is the places in a reply cache from first up to end.
type gap struct{ first, end uint64 }

// partState is a part of a directory, for as long as it gets no more names.
type partState struct {
	dir   cf.FileID
	era   cf.Era
	split cf.Split
}

type gaps struct {
	mu    sync.Mutex
	known map[partState][]gap // in order, and apart
	count int
}

func search(all []gap, place uint64) (next int, covered bool) {
	next, _ = slices.BinarySearchFunc(all, place, func(g gap, place uint64) int { return cmp.Or(cmp.Compare(g.first, place), -1) })
	return next, next > 0 && place < all[next-1].end
}

func (g *gaps) cover(part partState, place uint64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	_, covered := search(g.known[part], place)
	return covered
}

func (g *gaps) add(part partState, found gap) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.known == nil || len(g.known) == maxGapDirs || g.count == maxGaps {
		g.known, g.count = map[partState][]gap{}, 0
	}
	all := g.known[part]
	next, covered := search(all, found.first)
	if next < len(all) {
		found.end = min(found.end, all[next].first)
	}
	if !covered && found.first < found.end {
		g.known[part] = slices.Insert(all, next, found)
		g.count++
	}
}

// answeredAtHome returns the first answer to a request, if the directory's home gave it.
func (op *operation) answeredAtHome(dir cf.FileID, name []byte) (answered bool, err error) {
	c := op.call
	if !c.Part || name == nil || c.Request == (cf.RequestID{}) {
		return false, nil
	}
	var seen cf.Observation
	if err := op.member.Observe(c, dir, nil, &seen); err != nil {
		if answered, _, _ := op.member.Answered(&c.Request); answered { // here, before the directory went
			return false, nil
		}
		return false, err
	}
	if !seen.Attr.Split.Has((*cf.NameKey)(&op.volume.NameKey).Bucket(name), true) {
		return false, cf.ErrMisrouted
	}
	part, place := partState{dir, seen.Era, seen.Attr.Split}, member.ReplyPlace(&c.Request)
	if op.gaps.cover(part, place) {
		return false, nil
	}
	var kept cf.FoundReply
	call := cf.Call{Member: op.volume.Home(dir.Inode).ID, Request: c.Request}
	if err := op.ask(op.volume, call.Member, func(b cf.Blade) error { return b.FindReply(&call, &kept) }); err != nil {
		return false, err
	}
	if !kept.Found {
		op.gaps.add(part, gap{place, kept.End})
	}
	*op.res = kept.Reply.Outcome
	return kept.Found, kept.Reply.Status.Err()
}
