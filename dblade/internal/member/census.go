package member

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/census"
)

// countedAtOnce bounds the records that are read under the volume's lock.
const countedAtOnce = 512

// Pin holds this copy's files still, if an image could be taken of them now.
func (m *Member) Pin(era cf.Era) (*wafl.Volume, error) {
	if err := m.agg.Accept(0, wafl.Releases); errors.Is(err, wafl.ErrNoSpace) {
		return nil, cf.ErrNoSpace
	} else if err != nil {
		return nil, translate(err)
	}
	pin, err := m.volume.Pin()
	if err != nil {
		return nil, translate(err)
	}
	if err := pin.View(true, func(r *wafl.Reader) error { return checkAtRest(r, era) }); err != nil {
		return nil, translate(errors.Join(err, m.agg.DestroyVolume(pin)))
	}
	return pin, nil
}

// checkAtRest refuses a member that is in the middle of something with others.
func checkAtRest(r *wafl.Reader, era cf.Era) error {
	var intents, undos wafl.Inode
	if err := cmp.Or(r.Inode(intentsInode, &intents), r.Inode(undoInode, &undos)); err != nil {
		return err
	}
	if era != eraOf(r) || intents.Blocks() > 0 || undos.Blocks() > 0 {
		return cf.ErrInterrupted
	}
	return nil
}

// counter turns an image or a pin into records. Neither changes, so it keeps its place when a view starts afresh.
type counter struct {
	id      cf.MemberID
	volume  *vldb.Volume
	query   *cf.CensusQuery
	page    cf.CensusPage
	sums    census.Sums
	counted int
	pauseAt int
}

// Count implements cf.Census, for a pin or, if that is nil, an image.
func (m *Member) Count(ctx context.Context, v *vldb.Volume, pin *wafl.Volume, q *cf.CensusQuery) (cf.CensusPage, error) {
	view := func(read func(*wafl.Reader) error) error {
		switch {
		case ctx.Err() != nil:
			return cf.ErrUnavailable // nobody is listening, and it is no fault of the copy
		case pin != nil:
			return translate(pin.View(true, read))
		default:
			return m.view(&cf.Call{Snapshot: q.Instant.Snapshot}, read)
		}
	}
	switch q.Question {
	case cf.AskSums, cf.AskRecords, cf.AskDirectories:
		return (&counter{id: m.ID(), volume: v, query: q, page: cf.CensusPage{Next: q.From}}).run(view)
	case cf.AskParents:
		return parentsOf(q.Inodes, view)
	case cf.AskSame:
		image, like := m.agg.Volume(ImageKey(m.ID(), q.Instant.Snapshot)), m.agg.Volume(ImageKey(m.ID(), q.Like))
		same := pin == nil && q.Like != 0 && image != nil && like != nil && image.SameFiles(like)
		return cf.CensusPage{Same: same, End: true}, view(func(*wafl.Reader) error { return nil })
	default:
		return cf.CensusPage{}, cf.ErrInvalid
	}
}

func parentsOf(inodes []uint64, view func(func(*wafl.Reader) error) error) (cf.CensusPage, error) {
	page := cf.CensusPage{End: true}
	var in wafl.Inode
	for _, number := range inodes {
		if err := view(func(r *wafl.Reader) error { return inFile(number, r.Inode(number, &in)) }); err != nil {
			return page, err
		}
		if isDir(&in) && number < wafl.Foreign {
			page.Parents = append(page.Parents, cf.Parent{Of: number, Is: in.Parent})
		}
	}
	return page, nil
}

func (c *counter) run(view func(func(*wafl.Reader) error) error) (cf.CensusPage, error) {
	for !c.page.End && c.counted < cf.MaxCounted && !c.isFull() {
		from := c.page.Next
		c.pauseAt = min(c.counted+countedAtOnce, cf.MaxCounted)
		err := view(func(r *wafl.Reader) (err error) {
			// A view that misses too often reads with the lock held, so it ends once it has got anywhere.
			if c.page.Next == from {
				c.page.End, err = r.InodesFrom(from.Inode, func(in *wafl.Inode) (bool, error) { return c.countInode(r, in) })
			}
			return err
		})
		if err != nil {
			return cf.CensusPage{}, err
		}
	}
	c.page.Sums = c.sums.List()
	return c.page, nil
}

func (c *counter) isFull() bool { return len(c.page.Records)+len(c.page.Parents) == cf.MaxRecords }
func (c *counter) goesOn() bool { return c.counted < c.pauseAt && !c.isFull() }

func (c *counter) countInode(r *wafl.Reader, in *wafl.Inode) (more bool, err error) {
	at := &c.page.Next
	if at.Inode != in.Number || at.Key == 0 {
		*at = cf.CensusCursor{Inode: in.Number, Key: 1}
		if c.page.Inodes++; in.Number != accountsInode && in.Number != ledgerInode {
			c.add(recordOf(in))
		}
	}
	if c.query.Question == cf.AskDirectories && in.Number >= wafl.Foreign {
		at.Inode = wafl.Private
		return false, nil
	}
	if c.query.Question != cf.AskDirectories && (isDir(in) || in.Number == accountsInode) && c.goesOn() {
		err = c.countTable(r, in)
	}
	if more = err == nil && c.goesOn(); more {
		*at = cf.CensusCursor{Inode: in.Number + 1}
	}
	return more, err
}

func recordOf(in *wafl.Inode) cf.Record {
	r := cf.Record{Kind: cf.FileRecord, File: idOf(in)}
	if isDir(in) {
		r.Split, r.Mode, r.UID, r.GID, r.Guard = splitOf(in), modeOf(in), in.UID, in.GID, guardIDOf(in)
	}
	switch {
	case in.Number >= wafl.Foreign && isDir(in):
		r.Kind = cf.PartRecord
	case in.Number >= wafl.Foreign:
		r.Kind, r.Blocks = cf.StripesRecord, in.Blocks()
	case isDir(in):
		r.Type, r.Dir = cf.Directory, parentOf(in)
	default:
		r.Type, r.Links = typeOf(in), in.Links
	}
	return r
}

func (c *counter) countTable(r *wafl.Reader, table *wafl.Inode) (failure error) {
	var file wafl.Inode
	err := r.Scan(table, c.page.Next.Key, ^uint64(0), func(key uint64, value []byte) bool {
		switch {
		case table.Number != accountsInode:
			e, name := decodeEntry(key, value)
			c.add(cf.Record{Kind: cf.NameRecord, File: e.file, Type: e.kind, Dir: idOf(table), Name: name})
		case key >= firstOrphan:
			c.add(cf.Record{Kind: cf.OrphanRecord, File: cf.FileID{Inode: key - firstOrphan, Uniquifier: le.Uint64(value)}})
		default:
			if failure = r.Inode(key/accountsPerFile, &file); failure != nil {
				return false
			}
			holder := cf.MemberOf(c.id.Volume(), uint32(key%accountsPerFile))
			c.add(cf.Record{Kind: cf.AccountRecord, File: idOf(&file), Holder: holder, Blocks: le.Uint64(value[8:])})
		}
		c.page.Next.Key = key + 1
		return c.goesOn()
	})
	return inFile(idOf(table).Inode, cmp.Or(err, failure))
}

func (c *counter) add(r cf.Record) {
	if c.counted++; r.Kind != cf.AccountRecord {
		r.Holder = c.id
	}
	switch c.query.Question {
	case cf.AskSums:
		c.sums.Add(c.volume, &r)
	case cf.AskRecords:
		if _, wanted := slices.BinarySearch(c.query.Buckets, census.BucketOf(r.File.Inode)); wanted {
			r.Name = bytes.Clone(r.Name)
			c.page.Records = append(c.page.Records, r)
		}
	default:
		if r.Kind == cf.FileRecord && r.Type == cf.Directory {
			c.page.Parents = append(c.page.Parents, cf.Parent{Of: r.File.Inode, Is: r.Dir.Inode})
		}
	}
}
