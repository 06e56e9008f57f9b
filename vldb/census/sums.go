package census

import (
	"iter"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Sums is what some records add to each bucket.
type Sums [cf.CensusBuckets]uint64

// BucketOf returns the bucket of all records about an inode number.
func BucketOf(inode uint64) uint16 { return uint16(Hash(inode) >> 1 % cf.CensusBuckets) }

// Hash is odd, so that no small multiple of it is zero.
func Hash(words ...uint64) uint64 {
	var h uint64
	for _, word := range words {
		h += word + 0x9e3779b97f4a7c15
		h = (h ^ h>>30) * 0xbf58476d1ce4e5b9
		h = (h ^ h>>27) * 0x94d049bb133111eb
		h ^= h >> 31
	}
	return h | 1
}

// Add counts a record of a volume.
func (s *Sums) Add(v *vldb.Volume, r *cf.Record) {
	sum := &s[BucketOf(r.File.Inode)]
	switch r.Kind {
	case cf.FileRecord:
		*sum -= namesOf(r) * hashAs(cf.NameRecord, r)
		if isOrphan(r) {
			*sum -= hashAs(cf.OrphanRecord, r)
		}
		for part := range partsOf(v, r) {
			*sum -= hashAs(cf.PartRecord, &part)
		}
	case cf.AccountRecord:
		*sum -= hashAs(cf.StripesRecord, r)
	default:
		*sum += hashAs(r.Kind, r)
	}
}

// List returns the sums that are not zero.
func (s *Sums) List() (list []cf.BucketSum) {
	for bucket, sum := range s {
		if sum != 0 {
			list = append(list, cf.BucketSum{Bucket: uint16(bucket), Sum: sum})
		}
	}
	return list
}

// hashAs takes from a record all that the two sides of one kind must agree on.
func hashAs(kind cf.RecordKind, r *cf.Record) uint64 {
	h := Hash(uint64(kind), r.File.Inode, r.File.Uniquifier)
	switch {
	case kind == cf.NameRecord && r.Type == cf.Directory:
		return Hash(h, uint64(r.Type), r.Dir.Inode, r.Dir.Uniquifier)
	case kind == cf.NameRecord:
		return Hash(h, uint64(r.Type))
	case kind == cf.PartRecord:
		return Hash(h, uint64(r.Holder), uint64(r.Split.Parts), r.Split.Frontier, uint64(r.Mode), uint64(r.UID), uint64(r.GID), uint64(r.Guard))
	case kind == cf.StripesRecord:
		return Hash(h, uint64(r.Holder), r.Blocks)
	default:
		return h
	}
}

// namesOf returns how many names must lead to a file.
func namesOf(file *cf.Record) uint64 {
	switch {
	case file.File == cf.Root:
		return 0
	case file.Type == cf.Directory:
		return 1
	default:
		return uint64(file.Links)
	}
}

func isOrphan(file *cf.Record) bool { return file.Type != cf.Directory && file.Links == 0 }

// partsOf yields the parts that other members must have, so that with the home's they have each key once.
func partsOf(v *vldb.Volume, dir *cf.Record) iter.Seq[cf.Record] {
	return func(yield func(cf.Record) bool) {
		s := dir.Split
		for i := uint32(1); i < min(s.Parts, cf.MaxNodes); i++ {
			part := cf.Record{
				Kind: cf.PartRecord, File: dir.File, Holder: v.Part(dir.File.Inode, s, i).ID,
				Split: cf.Split{Parts: s.Parts, Frontier: max(s.Frontier, s.Start(i))}, Mode: dir.Mode, UID: dir.UID, GID: dir.GID, Guard: dir.Guard,
			}
			if s.Frontier < s.Start(i+1) && !yield(part) {
				return
			}
		}
	}
}
