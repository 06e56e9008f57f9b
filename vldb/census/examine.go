package census

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// dossier is what all members say about one file. Its size does not grow with the names.
type dossier struct {
	file   *cf.Record // nil if its home has no such file
	listed bool       // as an orphan
	names  uint64
	// records is two of the names and one of each other type, and all parts, stripes and accounts.
	records []cf.Record
}

func (d *dossier) add(r cf.Record) {
	switch r.Kind {
	case cf.FileRecord:
		d.file = &r
	case cf.OrphanRecord:
		d.listed = true
	case cf.NameRecord:
		isLike := func(other cf.Record) bool { return other.Kind == cf.NameRecord && other.Type == r.Type }
		if d.names++; d.names <= 2 || !slices.ContainsFunc(d.records, isLike) {
			d.records = append(d.records, r)
		}
	default:
		d.records = append(d.records, r)
	}
}

func (d *dossier) find(kind cf.RecordKind, holder cf.MemberID) (cf.Record, bool) {
	if i := slices.IndexFunc(d.records, func(r cf.Record) bool { return r.Kind == kind && r.Holder == holder }); i >= 0 {
		return d.records[i], true
	}
	return cf.Record{}, false
}

// examine fetches the records of some buckets, and names what is wrong in them.
func (c *Census) examine(suspects []cf.BucketSum, res *Result) error {
	query, dossiers := cf.CensusQuery{Question: cf.AskRecords}, map[cf.FileID]*dossier{}
	for _, s := range suspects {
		query.Buckets = append(query.Buckets, s.Bucket)
	}
	err := c.eachPage(query, func(_ cf.MemberID, page *cf.CensusPage) {
		for _, r := range page.Records {
			if dossiers[r.File] == nil {
				dossiers[r.File] = new(dossier)
			}
			dossiers[r.File].add(r)
		}
	})
	if err != nil {
		return err
	}
	inOrder := func(a, b cf.FileID) int {
		return cmp.Or(cmp.Compare(a.Inode, b.Inode), cmp.Compare(a.Uniquifier, b.Uniquifier))
	}
	for _, id := range slices.SortedFunc(maps.Keys(dossiers), inOrder) {
		t := trial{Census: c, dossier: dossiers[id], id: id, res: res}
		slices.SortStableFunc(t.records, func(a, b cf.Record) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Holder, b.Holder)) })
		if t.file == nil {
			t.judgeStrays()
			continue
		}
		t.judgeNames()
		t.judgeParts()
		t.judgeStripes()
	}
	return nil
}

// trial judges one file.
type trial struct {
	*Census
	*dossier
	id  cf.FileID
	res *Result
}

// fault reports the file by one of its names, or by the given one.
func (t *trial) fault(name *cf.Record, format string, args ...any) {
	t.res.fault(func() string {
		if name == nil && t.names > 0 {
			name = &t.records[0]
		}
		where := "?"
		if name != nil {
			where = path.Join(t.pathOf(name.Dir), string(name.Name))
		} else if t.id == cf.Root {
			where = "/"
		}
		return fmt.Sprintf("%q (inode %d): %s", where, t.id.Inode, fmt.Sprintf(format, args...))
	})
}

func (c *Census) pathOf(dir cf.FileID) string {
	if dir == cf.Root {
		return "/"
	}
	if found := c.PathOf(dir); len(found) > 0 {
		return path.Join("/", string(found))
	}
	return "?"
}

func (t *trial) judgeStrays() {
	if t.listed {
		t.fault(nil, "it is listed as an orphan, and does not exist")
	}
	for _, r := range t.records {
		switch holder := uint32(r.Holder); r.Kind {
		case cf.NameRecord:
			t.fault(&r, "the name is on member %d, and member %d has no such file", holder, uint32(t.Volume.Home(t.id.Inode).ID))
		case cf.PartRecord:
			t.fault(nil, "member %d has a part of it, and there is no such directory", holder)
		case cf.StripesRecord:
			if r.Blocks > 0 { // see judgeStripes
				t.fault(nil, "member %d has stripes of it, and there is no such file", holder)
			}
		default:
			t.fault(nil, "its home counts stripes on member %d, and there is no such file", holder)
		}
	}
}

func (t *trial) judgeNames() {
	switch want := namesOf(t.file); {
	case t.names == 0 && (want > 0 || isOrphan(t.file) && !t.listed):
		t.fault(nil, "member %d has it, and no name leads to it", uint32(t.file.Holder))
	case t.names != want:
		t.fault(nil, "%d names lead to it, and it counts %d", t.names, want)
	case t.listed != isOrphan(t.file):
		t.fault(nil, "it is listed as an orphan, and is none")
	}
	for _, r := range t.records {
		switch {
		case r.Kind != cf.NameRecord:
		case r.Type != t.file.Type:
			t.fault(&r, "the name has type %d, and the file has type %d", r.Type, t.file.Type)
		case r.Type == cf.Directory && r.Dir != t.file.Dir:
			t.fault(&r, "the name is in inode %d, and its parent is inode %d", r.Dir.Inode, t.file.Dir.Inode)
		}
	}
}

func (t *trial) judgeParts() {
	var wanted []cf.MemberID
	for want := range partsOf(t.Volume, t.file) {
		wanted = append(wanted, want.Holder)
		switch got, found := t.find(cf.PartRecord, want.Holder); {
		case !found:
			t.fault(nil, "member %d lacks its part of the directory", uint32(want.Holder))
		case got.Split != want.Split:
			t.fault(nil, "its part on member %d has %s, and should have %s", uint32(want.Holder), keysOf(&got), keysOf(&want))
		case got.Mode != want.Mode || got.UID != want.UID || got.GID != want.GID:
			t.fault(nil, "it has %s, and its part on member %d has %s", ownerOf(&want), uint32(want.Holder), ownerOf(&got))
		case got.Guard != want.Guard:
			t.fault(nil, "its part on member %d has another ACL or label", uint32(want.Holder))
		}
	}
	for _, r := range t.records {
		if r.Kind == cf.PartRecord && !slices.Contains(wanted, r.Holder) {
			t.fault(nil, "member %d has a part of it that its home does not know of", uint32(r.Holder))
		}
	}
}

func keysOf(part *cf.Record) string {
	first, end := part.Split.Keys(true)
	return fmt.Sprintf("the keys from %#x to %#x", first, end-1)
}

func ownerOf(r *cf.Record) string {
	return fmt.Sprintf("mode %04o and owner %d:%d", r.Mode, r.UID, r.GID)
}

// judgeStripes lets either side be missing if there are no blocks: no marker keeps a read from making and reporting empty stripes.
func (t *trial) judgeStripes() {
	for i := range t.Volume.Members {
		holder := t.Volume.Members[i].ID
		stripes, _ := t.find(cf.StripesRecord, holder)
		if account, _ := t.find(cf.AccountRecord, holder); stripes.Blocks != account.Blocks {
			t.fault(nil, "member %d has %d blocks of it, and its home counts %d there", uint32(holder), stripes.Blocks, account.Blocks)
		}
	}
}
