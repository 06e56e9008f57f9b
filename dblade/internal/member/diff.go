package member

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// A comparison looks at what each image does not share with the other: blocks of inodes,
// and in the directories among them, nodes. A file notes the name that it was given last,
// which leads to its path. Only if a modified file has lost that name, and lives on
// under another hard link, does a last pass search all directories.
const (
	passOverFirst = iota
	passOverSecond
	passForNames
	passes
)

// The bounds of a page.
const (
	maxDiffBytes = 256 << 10
	maxDiffSteps = 1 << 14
	lineBytes    = 48 // beside its paths
)

var errPageFull = errors.New("the page is full")

type comparison struct {
	cf.DiffPage
	names        *nameKey
	here, there  *wafl.Volume // the image of this pass, and the other
	bytes, steps int
}

// named is an entry of a directory.
type named struct {
	entry
	dir  cf.FileID
	name []byte
}

// Diff implements cf.Snapshots.
func (m *Member) Diff(q cf.DiffQuery) (cf.DiffPage, error) {
	for _, id := range [...]cf.SnapshotID{q.From, q.To} {
		// A read tells an image that is deleted from one that this copy has lost.
		if err := m.view(&cf.Call{Snapshot: id}, func(*wafl.Reader) error { return nil }); err != nil {
			return cf.DiffPage{}, err
		}
	}
	first, second := m.agg.Volume(ImageKey(m.ID(), q.From)), m.agg.Volume(ImageKey(m.ID(), q.To))
	if first == nil || second == nil {
		return cf.DiffPage{}, cf.ErrStale
	}
	c := comparison{DiffPage: cf.DiffPage{Next: q.Cursor}, names: &m.names}
	for at := &c.Next; at.Pass < passes && (at.Pass != passForNames || at.LastNameless != 0); at.Pass, at.Inode = at.Pass+1, 0 {
		if c.here, c.there = second, first; at.Pass == passOverFirst {
			c.here, c.there = first, second
		}
		if err := c.pass(); errors.Is(err, errPageFull) {
			return c.DiffPage, nil
		} else if err != nil {
			return cf.DiffPage{}, translate(err)
		}
	}
	c.Done = true
	return c.DiffPage, nil
}

func (c *comparison) step() error {
	if c.steps++; c.steps > maxDiffSteps || c.bytes > maxDiffBytes {
		return errPageFull
	}
	return nil
}

// skipped returns the image whose blocks this pass need not read.
func (c *comparison) skipped() *wafl.Volume {
	if c.Next.Pass == passForNames {
		return nil
	}
	return c.there
}

func (c *comparison) pass() error {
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

// inodes returns one number's inode in each image.
func (c *comparison) inodes(number uint64) (ours, theirs wafl.Inode, err error) {
	err = c.here.View(true, func(r *wafl.Reader) error { return r.Inode(number, &ours) })
	err = cmp.Or(err, c.there.View(true, func(r *wafl.Reader) error { return r.Inode(number, &theirs) }))
	return ours, theirs, inFile(number, err)
}

func isSameFile(a, b *wafl.Inode) bool {
	return a.Type != 0 && b.Type != 0 && a.Uniquifier == b.Uniquifier
}

func isModified(a, b *wafl.Inode) bool {
	return isSameFile(a, b) && (a.Mode != b.Mode || a.UID != b.UID || a.GID != b.GID || a.XattrsModified != b.XattrsModified ||
		!isDir(a) && (a.Modified != b.Modified || a.Mtime != b.Mtime || a.Size() != b.Size()))
}

func (c *comparison) compareInode(number uint64) error {
	if err := c.step(); err != nil {
		return err
	}
	ours, theirs, err := c.inodes(number)
	if err == nil && isDir(&ours) {
		err = c.compareDirectory(idOf(&ours), isSameFile(&ours, &theirs))
	}
	if err != nil || c.Next.Pass != passOverSecond || !isModified(&ours, &theirs) {
		return err
	}
	name, err := notedName(c.here, &ours)
	if err != nil {
		return err
	}
	if !name.exists() {
		c.Next.FirstNameless, c.Next.LastNameless = cmp.Or(c.Next.FirstNameless, number), number
		return nil
	}
	return c.add(cf.Modified, c.here, name)
}

func (c *comparison) compareDirectory(dir cf.FileID, inBoth bool) error {
	other, compare := c.skipped(), c.compareName
	if c.Next.Pass == passForNames {
		compare = c.findNameless
	} else if !inBoth {
		other = nil
	}
	for at := &c.Next; ; at.Node, at.Key = at.Node+1, 0 {
		var entries []named
		node, err := c.here.NextUnsharedNode(other, dir.Inode, at.Node, func(key uint64, value []byte) {
			e, name := decodeEntry(key, value)
			entries = append(entries, named{e, dir, bytes.Clone(name)})
		})
		if err != nil || node == wafl.Nowhere {
			return inFile(dir.Inode, err)
		}
		if node != at.Node {
			at.Node, at.Key = node, 0
		}
		for _, e := range entries {
			if e.key < at.Key {
				continue
			}
			if at.Key = e.key; c.step() != nil {
				return errPageFull
			}
			if err := compare(e); err != nil {
				return err
			}
		}
	}
}

// compareName reports a name that the other image lacks. It is half of a rename if both
// images note their name of the file, or if one does and the file has no other.
func (c *comparison) compareName(e named) error {
	if has, err := c.has(c.there, e); has || err != nil {
		return err
	}
	ours, theirs, err := c.inodes(e.file.Inode)
	var other named
	if err == nil && isSameFile(&ours, &theirs) {
		other, err = notedName(c.there, &theirs)
	}
	stays := false
	if err == nil && other.exists() {
		stays, err = c.has(c.here, other)
	}
	moved, noted := other.exists() && !stays, ours.Parent == e.dir.Inode && ours.Entry == e.key
	single := isSameFile(&ours, &theirs) && ours.Links == 1 && theirs.Links == 1
	switch inFirst := c.Next.Pass == passOverFirst; {
	case err != nil:
		return err
	case moved && inFirst && (noted || single):
		return c.addRename(c.here, e, c.there, other)
	case moved && !noted && single:
		return c.addRename(c.there, other, c.here, e)
	case noted && (moved || single):
		return nil // the other pass reports it
	case inFirst:
		return c.add(cf.Removed, c.here, e)
	default:
		return c.add(cf.Added, c.here, e)
	}
}

func (c *comparison) findNameless(e named) error {
	if e.file.Inode < c.Next.FirstNameless || e.file.Inode > c.Next.LastNameless {
		return nil
	}
	ours, theirs, err := c.inodes(e.file.Inode)
	if err != nil || !isModified(&ours, &theirs) {
		return err
	}
	if name, err := notedName(c.here, &ours); name.exists() || err != nil {
		return err
	}
	return c.add(cf.Modified, c.here, e)
}

// has reports whether an image has the same name for the same file in the same directory.
func (c *comparison) has(image *wafl.Volume, e named) (bool, error) {
	var found entry
	err := image.View(true, func(r *wafl.Reader) (err error) {
		var dir wafl.Inode
		if err = load(r, e.dir, &dir); err == nil {
			found, err = c.names.find(r, &dir, e.name)
		}
		return err
	})
	if errors.Is(err, cf.ErrStale) {
		return false, nil
	}
	return found.file == e.file, err
}

// notedName returns the name that a file was given last, unless that has been removed.
func notedName(image *wafl.Volume, in *wafl.Inode) (found named, err error) {
	if in.Number == cf.Root.Inode {
		return named{entry: entry{file: cf.Root, kind: cf.Directory}, dir: cf.Root}, nil
	}
	err = image.View(true, func(r *wafl.Reader) error {
		var dir wafl.Inode
		if err := r.Inode(in.Parent, &dir); err != nil || !isDir(&dir) {
			return err
		}
		return r.Scan(&dir, in.Entry, in.Entry, func(key uint64, value []byte) bool {
			if e, name := decodeEntry(key, value); e.file == idOf(in) {
				found = named{e, idOf(&dir), bytes.Clone(name)}
			}
			return false
		})
	})
	return found, inFile(in.Parent, err)
}

func pathIn(image *wafl.Volume, e named) ([]byte, error) {
	names, length, start := [][]byte{e.name}, 1+len(e.name), ""
	for e.dir != cf.Root {
		var dir wafl.Inode
		err := image.View(true, func(r *wafl.Reader) error { return r.Inode(e.dir.Inode, &dir) })
		if err == nil {
			e, err = notedName(image, &dir)
		}
		if err != nil || !e.exists() {
			return nil, cmp.Or(err, fmt.Errorf("directory %d is not where it notes", dir.Number))
		}
		if length += 1 + len(e.name); length > cf.MaxPath {
			start = "..."
			break
		}
		names = append(names, e.name)
	}
	names = append(names, []byte(start))
	slices.Reverse(names)
	return bytes.Join(names, []byte("/")), nil
}

func (c *comparison) add(kind cf.DifferenceKind, image *wafl.Volume, e named) error {
	path, err := pathIn(image, e)
	c.Differences, c.bytes = append(c.Differences, cf.Difference{Kind: kind, Type: e.kind, Path: path}), c.bytes+lineBytes+len(path)
	return err
}

func (c *comparison) addRename(first *wafl.Volume, from named, second *wafl.Volume, to named) error {
	path, err := pathIn(second, to)
	err = cmp.Or(err, c.add(cf.Renamed, first, from))
	c.Differences[len(c.Differences)-1].To, c.bytes = path, c.bytes+len(path)
	return err
}
