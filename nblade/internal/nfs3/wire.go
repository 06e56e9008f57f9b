package nfs3

import (
	"math"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// The shared types of RFC 1813, sections 2.5 and 2.6.

const (
	attrSize       = 84
	postOpAttrSize = 4 + attrSize

	second = 1_000_000_000
	// lastTime is the end of nfstime3, in 2106.
	lastTime = cf.Time(math.MaxUint32*second + second - 1)

	// maxText is one byte more than any name or link may have.
	maxText = cf.MaxSymlink + 1
)

// The values of time_how.
const (
	dontChange = iota
	setToServerTime
	setToClientTime
)

// handle reads an nfs_fh3 of any length, so that a long one is BADHANDLE.
func (r *request) handle() []byte { return r.args.Opaque() }

// text reads a name or a link's target. One that is far too long is cut, to
// spare the fabric, and is still too long for the member.
func (r *request) text() []byte {
	text := r.args.Opaque()
	return text[:min(len(text), maxText)]
}

func (r *request) time() cf.Time {
	seconds, nanoseconds := r.args.Uint32(), r.args.Uint32()
	if nanoseconds >= second {
		r.invalid = cf.ErrInvalid
	}
	return cf.Time(seconds)*second + cf.Time(nanoseconds)
}

// newAttr reads a sattr3.
func (r *request) newAttr() cf.NewAttr {
	var attr cf.NewAttr
	if r.args.Bool() {
		attr.Fields |= cf.SetMode
		attr.Mode = cf.Mode(r.args.Uint32() & uint32(cf.ModeMask)) // some clients add the type's bits
	}
	if r.args.Bool() {
		attr.Fields |= cf.SetUID
		attr.UID = r.args.Uint32()
	}
	if r.args.Bool() {
		attr.Fields |= cf.SetGID
		attr.GID = r.args.Uint32()
	}
	if r.args.Bool() {
		attr.Fields |= cf.SetSize
		attr.Size = r.args.Uint64()
	}
	attr.Fields |= r.newTime(&attr.Atime, cf.SetAtime, cf.SetAtimeNow)
	attr.Fields |= r.newTime(&attr.Mtime, cf.SetMtime, cf.SetMtimeNow)
	return attr
}

func (r *request) newTime(value *cf.Time, given, now cf.Fields) cf.Fields {
	switch r.args.Enum(setToClientTime) {
	case dontChange:
		return 0
	case setToServerTime:
		return now
	default:
		*value = r.time()
		return given
	}
}

func (r *request) putHandle(file routing.File) {
	if handle := r.out.OpaqueInPlace(file.HandleSize()); handle != nil {
		file.PutHandle(handle)
	}
}

func (r *request) putTime(t cf.Time) {
	t = min(max(t, 0), lastTime)
	r.out.Uint64(uint64(t/second)<<32 | uint64(t%second))
}

// putAttr writes the fattr3 of a file in the same tree as near.
func (r *request) putAttr(near routing.File, attr *cf.Attr) {
	w := r.out
	w.Uint32(uint32(attr.Type))
	w.Uint32(uint32(attr.Mode))
	w.Uint32(attr.Links)
	w.Uint32(attr.UID)
	w.Uint32(attr.GID)
	w.Uint64(attr.Size)
	w.Uint64(attr.Used)
	w.Uint32(attr.Device.Major)
	w.Uint32(attr.Device.Minor)
	w.Uint64(uint64(near.Volume())) // fsid
	w.Uint64(near.Number(attr.ID))
	r.putTime(attr.Atime)
	r.putTime(attr.Mtime)
	r.putTime(attr.Ctime)
}

// putPostOp writes a post_op_attr.
func (r *request) putPostOp(near routing.File, attr *cf.Attr) {
	r.out.Bool(attr.Valid())
	if attr.Valid() {
		r.putAttr(near, attr)
	}
}

// putDelta writes a wcc_data.
func (r *request) putDelta(near routing.File, delta *cf.Delta) {
	known := delta.After.Valid() && delta.Before != cf.Stamp{}
	r.out.Bool(known)
	if known {
		r.out.Uint64(delta.Before.Size)
		r.putTime(delta.Before.Mtime)
		r.putTime(delta.Before.Ctime)
	}
	r.putPostOp(near, &delta.After)
}
