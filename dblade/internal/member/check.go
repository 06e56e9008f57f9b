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
	"github.com/sheafnas/sheaf/vldb/census"
)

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

// Check verifies a consistency point of this copy while it serves. What also depends on other
// members is left to package census. It tells curable, which must not wait, of each bad block of
// the member and each image that is missing or left over. nameOf says what the user calls a snapshot.
func (m *Member) Check(ctx context.Context, v *vldb.Volume, budget uint64, nameOf func(cf.SnapshotID) string, curable func(error)) (cf.CheckReport, error) {
	c := m.newChecker(ctx, v, nameOf)
	if err := m.Err(); err != nil {
		c.problem("the member has stopped: %v", err)
	}
	err := c.run(m.agg, m.volume.Key(), budget, curable)
	return c.report, err
}

func (m *Member) newChecker(ctx context.Context, v *vldb.Volume, nameOf func(cf.SnapshotID) string) *checker {
	return &checker{
		ctx: ctx, id: m.ID(), volume: v, names: m.names, nameOf: nameOf, report: cf.CheckReport{Problems: []string{}},
		damaged: map[uint64]bool{}, rooted: map[uint64]bool{},
	}
}

func (c *checker) run(agg *wafl.Aggregate, key wafl.VolumeKey, budget uint64, curable func(error)) (err error) {
	if c.image, err = agg.Image(); err != nil {
		return err
	}
	defer c.image.Release()
	live, images, err := c.image.Readers(key.ID)
	if err != nil {
		return translate(err)
	}
	c.report.Blocks, err = c.image.Verify(c.ctx, key.ID, func(f wafl.Fault) {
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
		c.report.Applied = c.r.Applied().Index
		if c.checkFiles(); c.report.Faults > 0 {
			c.report.Digest = 0
		}
		c.checkImages(c.listedAmong(images, curable), budget)
	}
	return c.interrupted()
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
	case inode >= wafl.Private || inode == ledgerInode:
		c.problem("the member's own records: %v", err)
	case inode >= wafl.Foreign && !c.isPart(inode):
		c.problem("the stripes of inode %d: %v", inode-wafl.Foreign, err)
	case inode >= wafl.Foreign:
		c.problem("its part of the directory with inode %d: %v", inode-wafl.Foreign, err)
	default:
		c.problem("%s (inode %d): %v", strconv.Quote(c.pathOf(inode)), inode, err)
	}
}

func (c *checker) isPart(inode uint64) bool {
	var in wafl.Inode
	return c.r.Inode(inode, &in) == nil && isDir(&in)
}

// pathOf returns a name of a file, with "?" for what this member cannot find.
func (c *checker) pathOf(inode uint64) (result string) {
	for depth := 0; inode != cf.Root.Inode; depth++ {
		var in, dir wafl.Inode
		name := ""
		if depth < maxPathDepth && c.r.Inode(inode, &in) == nil && c.r.Inode(c.partHere(in.Parent), &dir) == nil && isDir(&dir) {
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

// partHere returns the inode in which this member would have names of a directory.
func (c *checker) partHere(dir uint64) uint64 {
	if c.isOwn(dir) {
		return dir
	}
	return wafl.Foreign + dir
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
	recount := c.newRecount()
	c.eachInode(func(in *wafl.Inode) {
		recount.add(in)
		if c.work++; in.Number < wafl.Private {
			bytes += wafl.InodeBytes + (in.Blocks()+in.XattrBlocks())*wafl.BlockSize
			c.note(in.Number, in.Uniquifier, uint64(in.Type), uint64(in.Mode), uint64(in.UID), uint64(in.GID), uint64(in.Links), in.Parent, in.Size(), in.Protection.Hash, uint64(in.Tree))
		}
		if in.Number < wafl.Foreign {
			highest = in.Number
		}
		c.fault(in.Number, c.checkInode(in))
		c.fault(in.Number, c.checkHold(in))
		if err := c.r.VerifyXattrs(in); err != nil {
			c.fault(in.Number, err)
		} else {
			c.fault(in.Number, c.checkGuard(in))
		}
	})
	if _, counted := c.r.Usage(); counted != bytes && !c.partial {
		c.problem("the files take %d bytes, and the member counts %d", bytes, counted)
	}
	if !c.partial {
		c.checkLedger(recount)
	}
	var root wafl.Inode
	if err := c.load(cf.Root, &root); err != nil && hasRoot(c.id) {
		c.fault(noFile, fmt.Errorf("the root directory: %w", err))
	}
	for first := uint64(0); first <= highest && !c.partial; first += linkWindow {
		c.checkLinks(first, min(linkWindow, highest+1-first))
	}
}

// note adds to the digest by which copies are compared.
func (c *checker) note(words ...uint64) { c.report.Digest += census.Hash(words...) }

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
	case in.Number == undoInode:
		return cmp.Or(c.r.VerifyTable(in), c.checkUndos())
	case in.Number == spansInode:
		return cmp.Or(c.r.VerifyTable(in), c.checkSpanRecords(in))
	case in.Number == accountsInode:
		return cmp.Or(c.r.VerifyTable(in), c.checkOrphans())
	case in.Number > peersInode || in.Number == ledgerInode:
		return c.r.VerifyTable(in)
	case c.isOwn(idOf(in).Inode) == (in.Number >= wafl.Foreign):
		return fmt.Errorf("its home is member %d", uint32(c.volume.Home(idOf(in).Inode).ID))
	case in.Number >= wafl.Foreign && !isDir(in):
		return c.r.VerifyBytes(in)
	case typeOf(in) < cf.Regular || typeOf(in) > cf.FIFO:
		return fmt.Errorf("it has the unknown type %d", in.Type)
	case in.Change > c.r.Applied().Index || in.Uniquifier > in.Change && !isPart(in): // that is from its home's log
		return errors.New("it comes from the future of the member's log")
	case in.Flags&isCutting != 0 && c.inImage():
		return errors.New("it was still being truncated")
	case isDir(in):
		if !isPart(in) {
			c.report.Directories++
		}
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
