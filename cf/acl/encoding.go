package acl

import (
	"encoding/binary"
	"math"
)

// An ACL is a header of two bytes, and its records. A record starts with a tag:
//
//	bits 0-2  Who
//	bit  3    it is an entry of NFSv4, and its flags and two bytes of mask follow
//	bit  4    of NFSv4: it denies. Of POSIX: it belongs to the default ACL
//	bits 5-7  of POSIX: its Perm
//
// It ends with the id as a varint, if it has one. A POSIX access ACL has no records for
// the owner, the mask and the others, since those are the mode.
const (
	headerSize = 2

	tagWho       = 7
	tagNFS4      = 1 << 3
	tagDeny      = 1 << 4
	tagDefault   = 1 << 4
	tagPermShift = 5

	// upperRights moves the upper rights of a Mask next to the lower ones.
	upperRights = 5
	lowerRights = WriteRetentionHold<<1 - 1
)

// header is the mode that the entries amount to, and these bits.
type header uint16

const (
	// isList says that entries of NFSv4 decide access. Otherwise those of POSIX do, or the mode alone.
	isList header = 1 << (9 + iota)
	// awaitsMode marks what was inherited by a file whose creator has yet to give its mode.
	awaitsMode

	headerBits = awaitsMode<<1 - 1
)

func (h header) mode() Mode { return Mode(h) & ModeBits }

func (a ACL) header() header {
	if len(a) < headerSize {
		return 0
	}
	return header(a[0]) | header(a[1])<<8
}

// record is a stored entry. One of POSIX has perm in place of Mask.
type record struct {
	Entry
	posix bool
	perm  Perm
}

const ofDefault = toAll | InheritOnly

// each visits the records, and reports whether that was all of the ACL.
func (a ACL) each(visit func(record)) (whole bool) {
	if len(a) < headerSize {
		return a == ""
	}
	for rest := a[headerSize:]; rest != ""; {
		r, size := rest.firstRecord()
		if size == 0 {
			return false
		}
		visit(r)
		rest = rest[size:]
	}
	return true
}

// firstRecord returns a size of zero if the record is cut short.
func (a ACL) firstRecord() (r record, size int) {
	tag := a[0]
	r.Who, size = Who(tag&tagWho), 1
	switch {
	case tag&tagNFS4 == 0:
		if r.posix, r.perm = true, Perm(tag>>tagPermShift); tag&tagDefault != 0 {
			r.Flags = ofDefault
		}
	case len(a) < 4:
		return r, 0
	default:
		packed := Mask(a[2]) | Mask(a[3])<<8
		r.Deny, r.Flags, r.Mask, size = tag&tagDeny != 0, Flags(a[1]), packed&lowerRights|packed&^lowerRights<<upperRights, 4
	}
	if !r.Who.IsNamed() {
		return r, size
	}
	for shift := 0; size < len(a) && shift < 32; shift += 7 {
		r.ID |= uint32(a[size]&math.MaxInt8) << shift
		if size++; a[size-1] <= math.MaxInt8 {
			return r, size
		}
	}
	return r, 0
}

// records returns those that keep accepts.
func (a ACL) records(keep func(Entry) bool) (kept []record) {
	a.each(func(r record) {
		if keep(r.Entry) {
			kept = append(kept, r)
		}
	})
	return kept
}

func anyEntry(Entry) bool { return true }

func encode(h header, records []record) ACL {
	if h == 0 && len(records) == 0 {
		return ""
	}
	b := binary.LittleEndian.AppendUint16(make([]byte, 0, headerSize+6*len(records)), uint16(h))
	for _, r := range records {
		tag := byte(r.Who)
		switch {
		case r.posix && r.isInheritable():
			b = append(b, tag|tagDefault|byte(r.perm)<<tagPermShift)
		case r.posix:
			b = append(b, tag|byte(r.perm)<<tagPermShift)
		default:
			if r.Deny {
				tag |= tagDeny
			}
			b = binary.LittleEndian.AppendUint16(append(b, tag|tagNFS4, byte(r.Flags)), uint16(r.Mask&lowerRights|r.Mask&^lowerRights>>upperRights))
		}
		if r.Who.IsNamed() {
			b = binary.AppendUvarint(b, uint64(r.ID))
		}
	}
	return ACL(b)
}

// Check returns an error unless this package could have made the ACL.
func (a ACL) Check() error {
	h, all := a.header(), a.records(anyEntry)
	if areTooMany(all) {
		return ErrTooLong
	}
	var access, defaults []record
	inheritsList := false
	for _, r := range all {
		switch {
		case r.posix && r.isInheritable():
			defaults = append(defaults, r)
		case r.posix:
			access = append(access, r)
		case !r.isValid() || r.isEffective() && h&isList == 0:
			return ErrInvalid
		default:
			inheritsList = inheritsList || r.isInheritable()
		}
	}
	switch {
	case h&^headerBits != 0, encode(h, all) != a,
		h&isList != 0 && (access != nil || h.mode() != a.impliedMode()),
		access != nil && !areCanonical(access, POSIX.accessRecords),
		defaults != nil && (inheritsList || !areCanonical(defaults, POSIX.defaultRecords)):
		return ErrInvalid
	default:
		return nil
	}
}

func areTooMany(records []record) bool {
	var listed, access, defaults int
	for _, r := range records {
		switch {
		case !r.posix:
			listed++
		case !r.Who.IsNamed():
		case r.isInheritable():
			defaults++
		default:
			access++
		}
	}
	return max(listed, access, defaults) > MaxEntries
}

func (e Entry) isValid() bool {
	return e.Who <= Group && (e.Who.IsNamed() || e.ID == 0) && e.Mask&^All == 0 && e.Flags&^AllFlags == 0 && (e.isEffective() || e.isInheritable())
}
