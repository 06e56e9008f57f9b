package nfs4client

import (
	"bytes"
	"io"
	"maps"
	"slices"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
)

// Attrs are attributes by number, such as v4.FATTR4_SIZE. Those to send are values as XDR
// takes them. Those received are a uint32, uint64, bool, string (owners and handles),
// []uint32 (bitmaps), v4.Nfstime4, v4.Fsid4 or v4.Specdata4.
type Attrs map[int]any

// Bitmap returns a bitmap4 with the given bits set.
func Bitmap(bits ...int) []uint32 {
	var words []uint32
	for _, bit := range bits {
		for len(words) <= bit/32 {
			words = append(words, 0)
		}
		words[bit/32] |= 1 << (bit % 32)
	}
	return words
}

// Bits is the inverse of Bitmap.
func Bits(words []uint32) (bits []int) {
	for bit := range 32 * len(words) {
		if words[bit/32]>>(bit%32)&1 != 0 {
			bits = append(bits, bit)
		}
	}
	return bits
}

// Fattr encodes the attributes.
func (a Attrs) Fattr() v4.Fattr4 {
	numbers := slices.Sorted(maps.Keys(a))
	encoded := v4.Fattr4{Attrmask: Bitmap(numbers...)}
	for _, number := range numbers {
		encoded.AttrVals = append(encoded.AttrVals, XDR(a[number])...)
	}
	return encoded
}

// Attrs decodes the first attributes in a reply.
func (r *Reply) Attrs() Attrs {
	r.t.Helper()
	return DecodeAttrs(r.t, *Res[v4.Fattr4](r))
}

// DecodeAttrs fails the test unless the values are exactly those that the bitmap announces.
func DecodeAttrs(t testing.TB, encoded v4.Fattr4) Attrs {
	t.Helper()
	d, attrs := &decoder{Reader: bytes.NewReader(encoded.AttrVals)}, Attrs{}
	for _, number := range Bits(encoded.Attrmask) {
		if attrs[number] = d.attribute(number); attrs[number] == nil {
			t.Fatalf("this client does not know attribute %d", number)
		}
	}
	if d.err != nil || d.Len() > 0 {
		t.Fatalf("attributes %v leave %d bytes: %v", Bits(encoded.Attrmask), d.Len(), d.err)
	}
	return attrs
}

func structure[T any, P interface {
	*T
	io.ReaderFrom
}](d *decoder) (value T) {
	d.into(P(&value))
	return value
}

// attribute follows RFC 8881, 5.6 and 5.7, and RFC 7862, 12.1.
func (d *decoder) attribute(number int) any {
	switch number {
	case v4.FATTR4_TYPE, v4.FATTR4_FH_EXPIRE_TYPE, v4.FATTR4_LEASE_TIME, v4.FATTR4_RDATTR_ERROR, v4.FATTR4_ACLSUPPORT,
		v4.FATTR4_MAXLINK, v4.FATTR4_MAXNAME, v4.FATTR4_MODE, v4.FATTR4_NUMLINKS, v4.FATTR4_LAYOUT_BLKSIZE,
		v4.FATTR4_LAYOUT_ALIGNMENT, v4.FATTR4_CLONE_BLKSIZE, v4.FATTR4_CHANGE_ATTR_TYPE, v4.FATTR4_FS_CHARSET_CAP:
		return d.word()
	case v4.FATTR4_CHANGE, v4.FATTR4_SIZE, v4.FATTR4_FILEID, v4.FATTR4_FILES_AVAIL, v4.FATTR4_FILES_FREE, v4.FATTR4_FILES_TOTAL,
		v4.FATTR4_MAXFILESIZE, v4.FATTR4_MAXREAD, v4.FATTR4_MAXWRITE, v4.FATTR4_QUOTA_AVAIL_HARD, v4.FATTR4_QUOTA_AVAIL_SOFT,
		v4.FATTR4_QUOTA_USED, v4.FATTR4_SPACE_AVAIL, v4.FATTR4_SPACE_FREE, v4.FATTR4_SPACE_TOTAL, v4.FATTR4_SPACE_USED,
		v4.FATTR4_MOUNTED_ON_FILEID, v4.FATTR4_SPACE_FREED:
		return d.hyper()
	case v4.FATTR4_LINK_SUPPORT, v4.FATTR4_SYMLINK_SUPPORT, v4.FATTR4_NAMED_ATTR, v4.FATTR4_UNIQUE_HANDLES, v4.FATTR4_ARCHIVE,
		v4.FATTR4_CANSETTIME, v4.FATTR4_CASE_INSENSITIVE, v4.FATTR4_CASE_PRESERVING, v4.FATTR4_CHOWN_RESTRICTED, v4.FATTR4_HIDDEN,
		v4.FATTR4_HOMOGENEOUS, v4.FATTR4_NO_TRUNC, v4.FATTR4_SYSTEM, AttrXattrSupport:
		return d.flag()
	case v4.FATTR4_FILEHANDLE, v4.FATTR4_MIMETYPE, v4.FATTR4_OWNER, v4.FATTR4_OWNER_GROUP:
		return string(d.opaque())
	case v4.FATTR4_SUPPORTED_ATTRS, v4.FATTR4_SUPPATTR_EXCLCREAT, v4.FATTR4_FS_LAYOUT_TYPES, v4.FATTR4_LAYOUT_TYPES:
		return read(d, v4.ReadBitmap4)
	case v4.FATTR4_TIME_ACCESS, v4.FATTR4_TIME_BACKUP, v4.FATTR4_TIME_CREATE, v4.FATTR4_TIME_DELTA, v4.FATTR4_TIME_METADATA, v4.FATTR4_TIME_MODIFY:
		return structure[v4.Nfstime4](d)
	case v4.FATTR4_ACL:
		entries := []v4.Nfsace4{}
		for n := d.word(); n > 0 && d.err == nil; n-- {
			entries = append(entries, structure[v4.Nfsace4](d))
		}
		return entries
	case v4.FATTR4_FSID:
		return structure[v4.Fsid4](d)
	case v4.FATTR4_RAWDEV:
		return structure[v4.Specdata4](d)
	case 86: // open_arguments (RFC 9754)
		var sets [5][]uint32
		for i := range sets {
			sets[i] = read(d, v4.ReadBitmap4)
		}
		return sets
	default:
		return nil
	}
}
