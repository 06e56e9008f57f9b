package member

import (
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// What a span holds may be undone, or may be behind what its lead has committed since. So a
// held inode is checked by itself, and is not compared with any other.

// linkWindow is how many inodes have their names counted in one pass over the
// directories. It bounds the memory of a check.
const linkWindow = 1 << 23

// maxRooted bounds the directories that are remembered to lead up to the root.
const maxRooted = 1 << 17

func (c *checker) checkDirectory(dir *wafl.Inode) error {
	if err := c.r.VerifyTable(dir); err != nil {
		return err
	}
	if err := c.checkSplit(dir); err != nil {
		return err
	}
	links := uint32(2)
	err := c.r.Scan(dir, 0, ^uint64(0), func(key uint64, value []byte) bool {
		e, name := decodeEntry(key, value)
		if c.note(dir.Number, key, e.file.Inode, e.file.Uniquifier); e.kind == cf.Directory {
			links++
		}
		if err := c.checkEntry(dir, e, name); err != nil {
			c.fault(dir.Number, fmt.Errorf("entry %q: %w", name, err))
		}
		return true
	})
	switch {
	case err != nil:
		return err
	case links != dir.Links:
		return fmt.Errorf("it has %d links, and should have %d", dir.Links, links)
	case isPart(dir):
		return nil
	default:
		return c.checkRooted(dir.Number)
	}
}

func (c *checker) checkSplit(dir *wafl.Inode) error {
	switch s := splitOf(dir); {
	case s == cf.Split{} && !isPart(dir):
		return nil
	case s.Parts < 2 || int(s.Parts) > len(c.volume.Members):
		return fmt.Errorf("it is split into %d parts", s.Parts)
	case s.Frontier < s.Start(1) || s.Frontier >= cf.KeyEnd || s.Frontier%cf.BucketSize != 0:
		return fmt.Errorf("it is split at the key %#x", s.Frontier)
	case isPart(dir) && c.volume.PartOf(idOf(dir).Inode, s, s.Frontier).ID != c.id:
		return errors.New("it has the keys of another member")
	default:
		return nil
	}
}

// checkRooted follows parents up to the root or to another member. It remembers
// what it has walked, or deep trees would take quadratic time.
func (c *checker) checkRooted(dir uint64) error {
	var walked []uint64
	var in wafl.Inode
	for steps, _ := c.r.Usage(); dir != cf.Root.Inode && c.isOwn(dir) && !c.rooted[dir]; dir, steps = in.Parent, steps-1 {
		if err := c.r.Inode(dir, &in); err != nil {
			return err
		}
		if !isDir(&in) || steps == 0 {
			return fmt.Errorf("directory %d does not lead up to the root", dir)
		}
		if in.Flags&isHeld != 0 {
			break
		}
		if len(walked) < maxRooted {
			walked = append(walked, dir)
		}
	}
	if len(c.rooted)+len(walked) > maxRooted {
		clear(c.rooted)
	}
	for _, ancestor := range walked {
		c.rooted[ancestor] = true
	}
	return nil
}

func (c *checker) checkEntry(dir *wafl.Inode, e entry, name []byte) error {
	switch found, err := c.names.find(c.r, dir, name); {
	case err != nil:
		return err
	case found != e:
		return errors.New("a lookup does not find it")
	case !splitOf(dir).Has(e.key, isPart(dir)):
		return errors.New("it belongs to another part")
	case !c.isOwn(e.file.Inode) || dir.Flags&isHeld != 0:
		return nil
	}
	var in wafl.Inode
	switch err := c.load(e.file, &in); {
	case errors.Is(err, cf.ErrStale):
		return fmt.Errorf("inode %d is not its file", e.file.Inode)
	case err != nil:
		return err
	case typeOf(&in) != e.kind:
		return errors.New("its file has another type")
	case isDir(&in) && parentOf(&in) != idOf(dir) && in.Flags&isHeld == 0:
		return errors.New("its directory has another parent")
	default:
		return nil
	}
}

// checkLinks compares the link counts of some inodes with the names that lead to them.
// If there are other members, it can only find that there are too many.
func (c *checker) checkLinks(first, n uint64) {
	names := make([]uint32, n)
	c.work += n / 1024
	c.eachInode(func(in *wafl.Inode) {
		if !isDir(in) || in.Flags&isHeld != 0 {
			return
		}
		c.fault(in.Number, c.r.Scan(in, 0, lastCookie, func(key uint64, value []byte) bool {
			if e, _ := decodeEntry(key, value); e.file.Inode-first < n {
				names[e.file.Inode-first]++
			}
			return true
		}))
	})
	c.eachInode(func(in *wafl.Inode) {
		i, want := in.Number-first, in.Links
		if i >= n || in.Flags&isHeld != 0 {
			return
		}
		if in.Number == cf.Root.Inode {
			want = 0
		} else if isDir(in) {
			want = 1
		}
		tooFew := names[i] < want && len(c.volume.Members) == 1
		if names[i] > want || tooFew || want == 0 && in.Number > cf.Root.Inode && !c.isOrphan(in) {
			c.fault(in.Number, fmt.Errorf("%d names lead to it, and it counts %d", names[i], want))
		}
	})
}
