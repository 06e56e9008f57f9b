package paths

import (
	"cmp"
	"context"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
)

// Each member says which names one of its images has and the other lacks, and which of its files
// are modified. That reads only what the two do not share. A name that the other snapshot has
// on another member was moved by a split, and is no difference. The file's notes pair the others
// into renames. Only if a modified file has lost the name that it notes, and lives on under
// another hard link, does a last pass search all directories.

type comparison struct {
	first, second *Tree
	visit         func(cf.Difference) error
	nameless      cf.InodeFilter
	lines         []line // of the page at hand
}

// line is a difference whose paths are yet to be found.
type line struct {
	kind              cf.DifferenceKind
	inFirst, inSecond cf.Name
}

// Diff visits what differs from one snapshot to another, in no useful order, until visit fails.
func Diff(ctx context.Context, members Members, from, to cf.SnapshotID, visit func(cf.Difference) error) error {
	c := &comparison{first: NewTree(ctx, members, from), second: NewTree(ctx, members, to), visit: visit}
	err := c.pass(cf.DiffQuery{Image: from, Other: to}, func(member cf.MemberID, page *cf.DiffPage) {
		c.compareNames(c.first, c.second, member, page.Names)
	})
	if err != nil {
		return err
	}
	err = c.pass(cf.DiffQuery{Image: to, Other: from, Modified: true}, func(member cf.MemberID, page *cf.DiffPage) {
		c.compareNames(c.second, c.first, member, page.Names)
		c.nameModified(page.Modified)
	})
	if err != nil || c.nameless == nil {
		return err
	}
	return c.pass(cf.DiffQuery{Image: to, Other: from, Sought: c.nameless}, func(_ cf.MemberID, page *cf.DiffPage) { c.findNameless(page.Names) })
}

// pass goes through the pages of every member.
func (c *comparison) pass(q cf.DiffQuery, read func(cf.MemberID, *cf.DiffPage)) error {
	t := c.first
	for _, member := range t.Volume.Members {
		q.Member = member.ID
		for page := (cf.DiffPage{}); !page.Done; {
			q.Cursor = page.Next
			if err := t.Ask(member.ID, func(b cf.Blade) (err error) {
				page, err = b.Diff(t.ctx, q)
				return err
			}); err != nil {
				return err
			}
			read(member.ID, &page)
			if err := c.report(); err != nil {
				return err
			}
		}
	}
	return nil
}

func inodesOf(names []cf.Name) []uint64 {
	return each(names, func(n cf.Name) uint64 { return n.File.Inode })
}

// compareNames judges names that a member has here and not there. One is half of a rename
// if both snapshots note their name of the file, or if one does and the file has no other.
func (c *comparison) compareNames(here, there *Tree, member cf.MemberID, candidates []cf.Name) {
	var names []cf.Name
	for i, elsewhere := range there.has(candidates, member) {
		if !elsewhere {
			names = append(names, candidates[i])
		}
	}
	// Most files are in one snapshot only, and need no more questions.
	inodes := inodesOf(names)
	theirs := there.notes(inodes)
	for i := range theirs {
		if theirs[i].ID != names[i].File {
			theirs[i], inodes[i] = cf.Note{}, 0
		}
	}
	ours, others := here.notes(inodes), there.notedNames(theirs)
	stays := here.has(others, 0)
	for i, name := range names {
		moved, noted := others[i].Exists() && !stays[i], ours[i].Parent == name.Dir.Inode && ours[i].Key == name.Key
		single := ours[i].Links == 1 && theirs[i].Links == 1
		switch inFirst := here == c.first; {
		case moved && inFirst && (noted || single):
			c.lines = append(c.lines, line{cf.Renamed, name, others[i]})
		case moved && !noted && single:
			c.lines = append(c.lines, line{cf.Renamed, others[i], name})
		case noted && (moved || single): // the other pass reports it
		case inFirst:
			c.lines = append(c.lines, line{kind: cf.Removed, inFirst: name})
		default:
			c.lines = append(c.lines, line{kind: cf.Added, inSecond: name})
		}
	}
}

func (c *comparison) nameModified(files []cf.Note) {
	for i, name := range c.second.notedNames(files) {
		if name.Exists() {
			c.lines = append(c.lines, line{kind: cf.Modified, inSecond: name})
		} else if files[i].Links > 0 {
			c.nameless.Add(files[i].ID.Inode)
		}
	}
}

func (c *comparison) findNameless(names []cf.Name) {
	now, before := c.second.notes(inodesOf(names)), c.first.notes(inodesOf(names))
	for i := range now {
		if !now[i].IsModified(&before[i]) {
			now[i] = cf.Note{}
		}
	}
	for i, noted := range c.second.notedNames(now) {
		if now[i].Type != 0 && !noted.Exists() {
			c.lines = append(c.lines, line{kind: cf.Modified, inSecond: names[i]})
		}
	}
}

// report visits the lines, unless a member has failed to answer some question that they rest on.
func (c *comparison) report() error {
	lines := c.lines
	c.lines = nil
	before := c.first.pathsTo(each(lines, func(l line) cf.Name { return l.inFirst }))
	after := c.second.pathsTo(each(lines, func(l line) cf.Name { return l.inSecond }))
	err := cmp.Or(c.first.Err(), c.second.Err())
	for i := 0; i < len(lines) && err == nil; i++ {
		l := &lines[i]
		switch {
		case l.inFirst.Exists() && before[i] == nil:
			err = astray(l.inFirst)
		case l.inSecond.Exists() && after[i] == nil:
			err = astray(l.inSecond)
		case l.inFirst.Exists():
			err = c.visit(cf.Difference{Kind: l.kind, Type: l.inFirst.Type, Path: before[i], To: after[i]})
		default:
			err = c.visit(cf.Difference{Kind: l.kind, Type: l.inSecond.Type, Path: after[i]})
		}
	}
	return err
}

func astray(name cf.Name) error {
	return fmt.Errorf("directory %d, which holds %q, does not lead up to the root: run `sheaf volume check`", name.Dir.Inode, name.Name)
}
