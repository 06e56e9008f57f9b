package member

import (
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// A comparison looks at what one image does not share with another: blocks of inodes, and in
// the directories and parts of directories among them, nodes. Package vldb/paths makes sense of what it finds.

// maxDiffSteps bounds the inodes and names that one page looks at.
const maxDiffSteps = 1 << 14

var errPageFull = errors.New("the page is full")

type comparison struct {
	cf.DiffPage
	query       cf.DiffQuery
	names       *nameKey
	here, there *wafl.Volume
	steps       int
}

// Diff implements cf.Snapshots.
func (m *Member) Diff(q cf.DiffQuery) (cf.DiffPage, error) {
	for _, id := range [...]cf.SnapshotID{q.Image, q.Other} {
		// A read tells an image that is deleted from one that this copy has lost.
		if err := m.view(&cf.Call{Snapshot: id}, func(*wafl.Reader) error { return nil }); err != nil {
			return cf.DiffPage{}, err
		}
	}
	c := comparison{
		DiffPage: cf.DiffPage{Next: q.Cursor}, query: q, names: &m.names,
		here: m.agg.Volume(ImageKey(m.ID(), q.Image)), there: m.agg.Volume(ImageKey(m.ID(), q.Other)),
	}
	if c.here == nil || c.there == nil {
		return cf.DiffPage{}, cf.ErrStale
	}
	err := c.fill()
	if c.Done = err == nil; c.Done || errors.Is(err, errPageFull) {
		return c.DiffPage, nil
	}
	return cf.DiffPage{}, translate(err)
}

func (c *comparison) step() error {
	if c.steps++; c.steps > maxDiffSteps || len(c.Names)+len(c.Modified) >= cf.MaxTraced {
		return errPageFull
	}
	return nil
}

func (c *comparison) searches() bool { return len(c.query.Sought) > 0 }

// skipped returns the image whose blocks need not be read.
func (c *comparison) skipped() *wafl.Volume {
	if c.searches() {
		return nil
	}
	return c.there
}

func (c *comparison) fill() error {
	for at := &c.Next; ; {
		first, end, err := c.here.NextUnsharedInodes(c.skipped(), at.Inode)
		if err != nil || first == wafl.Nowhere {
			return err
		}
		if first != at.Inode { // only if the last page was another copy's
			at.Node, at.Key = 0, 0
		}
		for at.Inode = first; at.Inode < end; at.Inode, at.Node, at.Key = at.Inode+1, 0, 0 {
			if err := c.compareInode(at.Inode); err != nil {
				return err
			}
		}
	}
}

func (c *comparison) compareInode(number uint64) error {
	var in, other wafl.Inode
	err := cmp.Or(c.step(),
		c.here.View(true, func(r *wafl.Reader) error { return inFile(number, r.Inode(number, &in)) }),
		c.there.View(true, func(r *wafl.Reader) error { return inFile(number, r.Inode(number, &other)) }))
	ours, theirs := noteOf(&in), noteOf(&other)
	if err == nil && isDir(&in) {
		err = c.compareTable(&in, ours.IsSameFile(&theirs))
	}
	if err != nil || !c.query.Modified || number >= wafl.Foreign || !ours.IsModified(&theirs) {
		return err
	}
	if err := c.step(); err != nil {
		return err
	}
	c.Modified = append(c.Modified, ours)
	return nil
}

// compareTable goes through a directory, or a part of one.
func (c *comparison) compareTable(table *wafl.Inode, inBoth bool) error {
	dir, other := cf.FileID{Inode: table.Number % wafl.Foreign, Uniquifier: table.Uniquifier}, c.skipped()
	if !inBoth {
		other = nil
	}
	for at := &c.Next; ; at.Node, at.Key = at.Node+1, 0 {
		var names []cf.Name
		node, err := c.here.NextUnsharedNode(other, table.Number, at.Node, func(key uint64, value []byte) {
			e, name := decodeEntry(key, value)
			names = append(names, nameOf(dir, e, name))
		})
		if err != nil || node == wafl.Nowhere {
			return inFile(dir.Inode, err)
		}
		if node != at.Node {
			at.Node, at.Key = node, 0
		}
		for _, name := range names {
			if name.Key < at.Key {
				continue
			}
			if at.Key = name.Key; c.step() != nil {
				return errPageFull
			}
			if wanted, err := c.wants(name); err != nil {
				return err
			} else if wanted {
				c.Names = append(c.Names, name)
			}
		}
	}
}

func (c *comparison) wants(name cf.Name) (bool, error) {
	if c.searches() {
		return c.query.Sought.Passes(name.File.Inode), nil
	}
	var theirs cf.Name
	err := c.there.View(true, func(r *wafl.Reader) (err error) {
		theirs, err = c.names.nameAt(r, name.Place)
		return err
	})
	return theirs.File != name.File, err
}
