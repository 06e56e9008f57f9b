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
//
// A restore can take a name back to the home. For a while that then asks the member that would have had it.

// The bounds of what a member remembers. Past them it forgets, and asks again.
const (
	maxGapDirs = 1024
	maxGaps    = 1 << 16
)

// gap is the places in a reply cache from first up to end.
type gap struct{ first, end uint64 }

// partState is a part of a directory, for as long as it gets no more names. Without one it is all
// the member's own directories.
type partState struct {
	asked cf.MemberID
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

// answeredElsewhere returns the first answer to a request, if it was given when its name was on another member.
func (op *operation) answeredElsewhere(dir cf.FileID, name []byte) (answered bool, err error) {
	c := op.call
	if name == nil || c.Request == (cf.RequestID{}) {
		return false, nil
	}
	key := (*cf.NameKey)(&op.volume.NameKey).Bucket(name)
	var part partState
	if c.Part {
		part, err = op.ownPart(dir, key)
	} else {
		part, err = op.formerPart(dir, key)
	}
	place := member.ReplyPlace(&c.Request)
	if err == nil && (part.asked == 0 || op.gaps.cover(part, place)) {
		return false, nil
	}
	if here, _, _ := op.member.Answered(&c.Request); here {
		return false, nil
	}
	var kept cf.FoundReply
	if err == nil {
		err = op.ask(op.volume, part.asked, func(b cf.Blade) error { return b.FindReply(&cf.Call{Member: part.asked, Request: c.Request}, &kept) })
	}
	if err != nil {
		return false, err
	}
	if !kept.Found {
		op.gaps.add(part, gap{place, kept.End})
	}
	*op.res = kept.Reply.Outcome
	return kept.Found, kept.Reply.Status.Err()
}

func (op *operation) ownPart(dir cf.FileID, key uint64) (partState, error) {
	var seen cf.Observation
	err := op.member.Observe(op.call, dir, nil, &seen)
	if err == nil && !seen.Attr.Split.Has(key, true) {
		err = cf.ErrMisrouted
	}
	return partState{op.volume.Home(dir.Inode).ID, dir, seen.Era, seen.Attr.Split}, err
}

// formerPart has nobody to ask, but after a restore.
func (op *operation) formerPart(dir cf.FileID, key uint64) (partState, error) {
	split := cf.Split{Parts: uint32(len(op.volume.Members))}
	if may, err := op.member.MayHaveNamesBack(); !may || err != nil || split.RangeOf(key) == 0 {
		return partState{}, err
	}
	return partState{asked: op.volume.Part(dir.Inode, split, split.RangeOf(key)).ID, era: op.member.NewestEra()}, nil
}
