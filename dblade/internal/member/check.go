package member

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

// linkWindow is how many inodes have their names counted in one pass over the
// directories. It bounds the memory of a check.
const linkWindow = 1 << 23

// maxRooted bounds the directories that are remembered to lead up to the root.
const maxRooted = 1 << 17

// maxPathDepth bounds the path by which a fault is reported.
const maxPathDepth = 64

// noFile stands for the inode of a fault that is in none.
const noFile = 0

type checker struct {
	ctx    context.Context
	image  *wafl.Image
	r      *wafl.Reader
	id     cf.MemberID
	volume *vldb.Volume
	names  nameKey
	report cf.CheckReport
	nameOf func(cf.SnapshotID) string
	// work counts the inodes that were walked, and the like.
	work uint64
	// damaged is the blocks that were reported, and that are met again when the files are read.
	damaged map[uint64]bool
	rooted  map[uint64]bool
	partial bool // some names could not be read
}

// Check verifies a consistency point of this copy while it serves. It tells
// curable, which must not wait, of each bad block of the member and each image that is
// missing or left over. nameOf says what the user calls a snapshot.
func (m *Member) Check(ctx context.Context, v *vldb.Volume, nameOf func(cf.SnapshotID) string, curable func(error)) (cf.CheckReport, error) {
	c := &checker{ctx: ctx, id: m.ID(), volume: v, names: m.names, nameOf: nameOf, damaged: map[uint64]bool{}, rooted: map[uint64]bool{}}
	c.report.Problems = []string{}
	if err := m.Err(); err != nil {
		c.problem("the member has stopped: %v", err)
	}
	var err error
	if c.image, err = m.agg.Image(); err != nil {
		return c.report, err
	}
	defer c.image.Release()
	key := m.volume.Key()
	live, images, err := c.image.Readers(key.ID)
	if err != nil {
		return c.report, translate(err)
	}
	c.report.Blocks, err = c.image.Verify(ctx, key.ID, func(f wafl.Fault) {
		i, isImage := slices.BinarySearchFunc(images, f.Volume.Snapshot, compareSnapshot)
		if c.r, isImage = live, isImage && f.Volume.ID == key.ID; isImage {
			c.r = images[i]
		}
		ours := f.Volume == key || isImage
		if damage, ok := errors.AsType[*wafl.DamageError](f.Err); ok && ours {
			curable(damage)
		}
		switch {
		case ours && f.InXattrs:
			c.fault(f.Inode, fmt.Errorf("in its extended attributes: %w", f.Err))
		case ours && f.InFile:
			c.fault(f.Inode, fmt.Errorf("at offset %d: %w", f.Offset, f.Err))
		case ours || f.Volume == wafl.VolumeKey{}:
			c.fault(noFile, f.Err)
		default:
			c.fault(noFile, fmt.Errorf("member %#x, snapshot %d, in the same aggregate: %w", f.Volume.ID, f.Volume.Snapshot, f.Err))
		}
	})
	if c.r = live; err == nil && c.r.Applied().Index > 0 {
		c.checkFiles()
		c.checkImages(c.listedAmong(images, curable), imageBudget)
	}
	return c.report, c.interrupted()
}

func (c *checker) interrupted() error {
	if err := c.ctx.Err(); err != nil {
		return err
	}
	return c.image.Err()
}

func (c *checker) problem(format string, args ...any) {
	if c.report.Faults++; len(c.report.Problems) == cf.MaxProblems {
		return
	}
	text := fmt.Sprintf(format, args...)
	if c.inImage() {
		text = fmt.Sprintf("%s: %s", c.nameOf(cf.SnapshotID(c.r.Key().Snapshot)), text)
	}
	c.report.Problems = append(c.report.Problems, text)
}

// isOwn reports whether this member is the home of an inode number.
func (c *checker) isOwn(inode uint64) bool { return c.volume.Home(inode).ID == c.id }

func (c *checker) inImage() bool { return c.r != nil && c.r.Key().Snapshot != 0 }

// fault reports an error, if there is one, in a file or in none.
func (c *checker) fault(inode uint64, err error) {
	if damage, ok := errors.AsType[*wafl.DamageError](err); ok {
		if c.damaged[uint64(damage.Block)] {
			return
		}
		if len(c.damaged) < cf.MaxProblems {
			c.damaged[uint64(damage.Block)] = true
		}
	}
	switch {
	case err == nil:
	case inode == noFile || len(c.report.Problems) == cf.MaxProblems:
		c.problem("%v", err)
	case inode >= wafl.Private:
		c.problem("the member's own records: %v", err)
	case inode >= wafl.Foreign:
		c.problem("the stripes of inode %d: %v", inode-wafl.Foreign, err)
	default:
		c.problem("%s (inode %d): %v", strconv.Quote(c.pathOf(inode)), inode, err)
	}
}

// pathOf returns a name of a file, with "?" for what cannot be found.
func (c *checker) pathOf(inode uint64) (result string) {
	for depth := 0; inode != cf.Root.Inode; depth++ {
		var in, dir wafl.Inode
		name := ""
		if depth < maxPathDepth && c.r.Inode(inode, &in) == nil && c.r.Inode(in.Parent, &dir) == nil && isDir(&dir) {
			_ = c.r.Scan(&dir, 0, lastCookie, func(key uint64, value []byte) bool { // a damaged directory gives "?"
				if e, found := decodeEntry(key, value); e.file.Inode == inode {
					name = string(found)
				}
				return name == ""
			})
		}
		if name == "" {
			return path.Join("?", result)
		}
		inode, result = in.Parent, path.Join(name, result)
	}
	return "/" + result
}

// load reads a file whatever is being done to it.
func (c *checker) load(id cf.FileID, in *wafl.Inode) error {
	if err := c.r.Inode(id.Inode, in); err != nil {
		return inFile(id.Inode, err)
	}
	if id.Inode >= wafl.Foreign || in.Type == 0 || in.Uniquifier != id.Uniquifier {
		return cf.ErrStale
	}
	return nil
}

func (c *checker) eachInode(visit func(*wafl.Inode)) {
	err := c.r.EachInode(func(in *wafl.Inode) error {
		visit(in)
		return c.interrupted()
	})
	c.partial = c.partial || err != nil
	c.fault(noFile, err)
}

func (c *checker) checkFiles() {
	var bytes, highest uint64
	c.eachInode(func(in *wafl.Inode) {
		if c.work++; in.Number < wafl.Private {
			bytes += wafl.InodeBytes + (in.Blocks()+in.XattrBlocks())*wafl.BlockSize
		}
		if in.Number < wafl.Foreign {
			highest = in.Number
		}
		c.fault(in.Number, c.checkInode(in))
		c.fault(in.Number, c.r.VerifyXattrs(in))
	})
	if _, counted := c.r.Usage(); counted != bytes && !c.partial {
		c.problem("the files take %d bytes, and the member counts %d", bytes, counted)
	}
	var root wafl.Inode
	if err := c.load(cf.Root, &root); err != nil && hasRoot(c.id) {
		c.fault(noFile, fmt.Errorf("the root directory: %w", err))
	}
	for first := uint64(0); first <= highest && !c.partial; first += linkWindow {
		c.checkLinks(first, min(linkWindow, highest+1-first))
	}
}

func (c *checker) checkInode(in *wafl.Inode) error {
	switch {
	case in.Number >= wafl.Private && c.inImage():
		return errors.New("no snapshot should have them")
	case in.Number == stateInode || in.Number == peersInode || isStage(in.Number):
		return c.r.VerifyBytes(in)
	case in.Number == pendingInode:
		return cmp.Or(c.r.VerifyTable(in), c.checkPending(in))
	case in.Number == claimsInode:
		return cmp.Or(c.r.VerifyTable(in), c.checkClaims())
	case in.Number == accountsInode:
		return cmp.Or(c.r.VerifyTable(in), c.checkOrphans())
	case in.Number > peersInode:
		return c.r.VerifyTable(in)
	case in.Number >= wafl.Foreign && isDir(in):
		return c.checkDirectory(in)
	case in.Number >= wafl.Foreign:
		return c.r.VerifyBytes(in)
	case typeOf(in) < cf.Regular || typeOf(in) > cf.FIFO:
		return fmt.Errorf("it has the unknown type %d", in.Type)
	case in.Change > c.r.Applied().Index || in.Uniquifier > in.Change:
		return errors.New("it comes from the future of the member's log")
	case in.Flags&isCutting != 0 && c.inImage():
		return errors.New("it was still being truncated")
	case isDir(in):
		c.report.Directories++
		err := c.checkDirectory(in)
		_, damaged := errors.AsType[*wafl.DamageError](err)
		c.partial = c.partial || damaged
		return err
	default:
		c.report.Files++
		return cmp.Or(c.r.VerifyBytes(in), c.checkAccounts(in))
	}
}

func (c *checker) checkAccounts(in *wafl.Inode) error {
	var table wafl.Inode
	var blocks uint64
	if in.Flags&isStriped != 0 {
		first := accountKey(in.Number, 0)
		err := cmp.Or(c.r.Inode(accountsInode, &table), c.r.Scan(&table, first, first+accountsPerFile-1, func(_ uint64, value []byte) bool {
			blocks += le.Uint64(value[8:])
			return true
		}))
		if err != nil {
			return err
		}
	}
	if blocks != in.Remote {
		return fmt.Errorf("other members have reported %d blocks of it, and it counts %d", blocks, in.Remote)
	}
	return nil
}

// checkPending looks for the stripes of each file in the pending table.
func (c *checker) checkPending(table *wafl.Inode) error {
	return c.r.Scan(table, 0, ^uint64(0), func(inode uint64, value []byte) bool {
		var in wafl.Inode
		found, err := loadStripes(c.r, cf.FileID{Inode: inode, Uniquifier: le.Uint64(value)}, &in)
		if err == nil && !found {
			err = errors.New("they are pending, and do not exist")
		}
		c.fault(wafl.Foreign+inode, err)
		return true
	})
}

func (c *checker) checkDirectory(dir *wafl.Inode) error {
	if err := c.r.VerifyTable(dir); err != nil {
		return err
	}
	links := uint32(2)
	err := c.r.Scan(dir, 0, lastCookie, func(key uint64, value []byte) bool {
		e, name := decodeEntry(key, value)
		if e.kind == cf.Directory {
			links++
		}
		if err := c.checkEntry(dir, e, name); err != nil {
			c.fault(dir.Number, fmt.Errorf("entry %q: %w", name, err))
		}
		return true
	})
	if err != nil {
		return err
	}
	if links != dir.Links {
		return fmt.Errorf("it has %d links, and should have %d", dir.Links, links)
	}
	return c.checkRooted(dir.Number % wafl.Foreign)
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
	if found, err := c.names.find(c.r, dir, name); err != nil {
		return err
	} else if found != e {
		return errors.New("a lookup does not find it")
	}
	if !c.isOwn(e.file.Inode) {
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
	case isDir(&in) && in.Parent != dir.Number%wafl.Foreign:
		return errors.New("its directory has another parent")
	default:
		return nil
	}
}

// checkLinks compares the link counts of some inodes with the names that lead to them.
func (c *checker) checkLinks(first, n uint64) {
	names := make([]uint32, n)
	c.work += n / 1024
	c.eachInode(func(in *wafl.Inode) {
		if !isDir(in) {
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
		want := in.Links
		if in.Number == cf.Root.Inode {
			want = 0
		} else if isDir(in) {
			want = 1
		}
		elsewhere := len(c.volume.Members) > 1 // the other names may be
		if i := in.Number - first; i < n && (names[i] > want || names[i] < want && !elsewhere || want == 0 && in.Number > cf.Root.Inode && !c.isOrphan(in)) {
			c.fault(in.Number, fmt.Errorf("%d names lead to it, and it counts %d", names[i], want))
		}
	})
}
