package census

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Directories are searched in windows, in order of their numbers, and a cycle is found in the
// window of its lowest one. So a way up that reaches an earlier window needs no following,
// and one that leaves for a later window is followed only to see whether it comes back.

// nowhere is the parent of a directory whose way up has been found to be no cycle of its window.
const nowhere = 0

func (c *Census) findCycles(res *Result) error {
	all := listing{Census: c, pages: make([]cf.CensusPage, len(c.Volume.Members))}
	var window []cf.Parent
	for more := true; more && res.Faults < cf.MaxProblems; {
		var err error
		if window, more, err = all.next(window[:0]); err == nil && more {
			err = c.shortenDetours(window)
		}
		if err != nil {
			return err
		}
		for _, cycle := range cyclesIn(window) {
			res.fault(func() string { return fmt.Sprintf(`"?" (inode %d): the directory is among its own ancestors`, cycle) })
		}
	}
	return nil
}

// listing merges the members' directories.
type listing struct {
	*Census
	pages []cf.CensusPage // what is left of each member's last
}

func isSpent(page cf.CensusPage) bool { return len(page.Parents) == 0 && !page.End }

func (l *listing) next(window []cf.Parent) (_ []cf.Parent, more bool, err error) {
	for {
		if slices.ContainsFunc(l.pages, isSpent) {
			if err := l.refill(); err != nil {
				return nil, false, err
			}
		}
		var lowest *cf.CensusPage
		for i := range l.pages {
			if page := &l.pages[i]; len(page.Parents) > 0 && (lowest == nil || page.Parents[0].Of < lowest.Parents[0].Of) {
				lowest = page
			}
		}
		if lowest == nil || len(window) == l.Limits.Directories {
			return window, lowest != nil, nil
		}
		if dir := lowest.Parents[0]; dir.Of != cf.Root.Inode {
			window = append(window, dir)
		}
		lowest.Parents = lowest.Parents[1:]
	}
}

func (l *listing) refill() error {
	return l.eachMember(func(i int, m *vldb.Member) (err error) {
		for err == nil && isSpent(l.pages[i]) {
			l.pages[i], err = l.Ask(m, cf.CensusQuery{Question: cf.AskDirectories, From: l.pages[i].Next})
		}
		return err
	})
}

// detour is a way up through later windows. It notices a cycle among those by Brent's method.
type detour struct {
	at          *uint64
	mark, steps uint64
}

// shortenDetours replaces each parent that is in a later window with the first ancestor that is not.
func (c *Census) shortenDetours(window []cf.Parent) error {
	last := window[len(window)-1].Of
	var detours []detour
	for next := 0; ; {
		for ; next < len(window) && len(detours) < cf.MaxRecords; next++ {
			if at := &window[next].Is; *at > last {
				detours = append(detours, detour{at: at})
			}
		}
		if len(detours) == 0 {
			return nil
		}
		parents, err := c.parentsOf(detours)
		if err != nil {
			return err
		}
		for i := range detours {
			d := &detours[i]
			if d.steps++; d.steps&(d.steps-1) == 0 {
				d.mark = *d.at
			}
			if *d.at = parents[*d.at]; *d.at == d.mark {
				*d.at = nowhere
			}
		}
		detours = slices.DeleteFunc(detours, func(d detour) bool { return *d.at <= last })
	}
}

// parentsOf leaves out what is no directory.
func (c *Census) parentsOf(detours []detour) (map[uint64]uint64, error) {
	sought := map[cf.MemberID][]uint64{}
	for _, d := range detours {
		home := c.Volume.Home(*d.at).ID
		sought[home] = append(sought[home], *d.at)
	}
	pages := make([]cf.CensusPage, len(c.Volume.Members))
	err := c.eachMember(func(i int, m *vldb.Member) (err error) {
		if inodes := sought[m.ID]; len(inodes) > 0 {
			slices.Sort(inodes)
			pages[i], err = c.Ask(m, cf.CensusQuery{Question: cf.AskParents, Inodes: slices.Compact(inodes)})
		}
		return err
	})
	parents := map[uint64]uint64{}
	for _, page := range pages {
		for _, p := range page.Parents {
			parents[p.Of] = p.Is
		}
	}
	return parents, err
}

// cyclesIn returns one directory of each of the first cycles.
func cyclesIn(window []cf.Parent) (cycles []uint64) {
	walkOf := make([]int32, len(window)) // that came by first, from 1
	for start := 0; start < len(window) && len(cycles) < cf.MaxProblems; start++ {
		walk, i, inside := int32(start+1), start, true
		for inside && walkOf[i] == 0 {
			walkOf[i] = walk
			i, inside = slices.BinarySearchFunc(window, window[i].Is, func(p cf.Parent, dir uint64) int { return cmp.Compare(p.Of, dir) })
		}
		if inside && walkOf[i] == walk {
			cycles = append(cycles, window[i].Of)
		}
	}
	return cycles
}
