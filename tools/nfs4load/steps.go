package nfs4load

import (
	"bytes"
	"encoding/binary"
	"strconv"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

// step is one COMPOUND. Its operations, the attributes that it asks for, and whether its
// reply is to be cached are as in Linux (fs/nfs/nfs4xdr.c and nfs4proc.c).
type step struct{ call, check func(*load, *slot) }

var (
	getAllAttrs = nc.XDR(nc.GetAttr(
		v4.FATTR4_TYPE, v4.FATTR4_CHANGE, v4.FATTR4_SIZE, v4.FATTR4_FSID, v4.FATTR4_FILEID, v4.FATTR4_MODE, v4.FATTR4_NUMLINKS,
		v4.FATTR4_OWNER, v4.FATTR4_OWNER_GROUP, v4.FATTR4_RAWDEV, v4.FATTR4_SPACE_USED, v4.FATTR4_TIME_ACCESS,
		v4.FATTR4_TIME_METADATA, v4.FATTR4_TIME_MODIFY, v4.FATTR4_MOUNTED_ON_FILEID))
	getCacheAttrs = nc.XDR(nc.GetAttr(v4.FATTR4_CHANGE, v4.FATTR4_SIZE, v4.FATTR4_TIME_METADATA, v4.FATTR4_TIME_MODIFY))

	existing = nc.XDR(v4.OPEN4_NOCREATE)
	creating = nc.XDR(v4.OPEN4_CREATE, v4.UNCHECKED4, nc.Attrs{v4.FATTR4_MODE: 0o644}.Fattr())
	// Linux has one open owner for each user.
	owner = []byte("open id:0123456789abcdef")
)

var open = step{
	func(l *load, s *slot) { l.callOpen(s, v4.OPEN4_SHARE_ACCESS_READ, existing) },
	func(l *load, s *slot) { l.checkID(s, l.checkOpen(s, FileSize)) },
}

var create = step{
	func(l *load, s *slot) { l.callOpen(s, v4.OPEN4_SHARE_ACCESS_WRITE, creating) },
	func(l *load, s *slot) { l.checkOpen(s, 0) },
}

var createKept = step{create.call, func(l *load, s *slot) {
	id := l.checkOpen(s, 0)
	l.files[s.file] = file{bytes.Clone(s.handle), id}
}}

// callOpen opens by name, as for a file that the client has not cached.
func (l *load) callOpen(s *slot, access uint32, how []byte) {
	var name [24]byte
	w := l.start(s, true, l.dir, 4)
	w.words(uint32(v4.OP_OPEN), 0, access|v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, v4.OPEN4_SHARE_DENY_NONE, uint32(l.client>>32), uint32(l.client))
	w.opaque(owner)
	w.raw(how)
	w.words(uint32(v4.CLAIM_NULL))
	w.opaque(strconv.AppendInt(append(name[:0], 'f'), int64(s.file), 10))
	w.words(uint32(v4.OP_GETFH), uint32(v4.OP_ACCESS), v4.ACCESS4_READ|v4.ACCESS4_MODIFY|v4.ACCESS4_EXTEND|v4.ACCESS4_EXECUTE)
	w.raw(getAllAttrs)
	w.finish()
}

func (l *load) checkOpen(s *slot, size uint64) (id uint64) {
	r := &l.reply
	r.result(v4.OP_OPEN)
	copy(s.stateid[:], r.take(len(s.stateid)))
	r.take(24) // change_info4 and rflags
	r.bitmap()
	switch v4.OpenDelegationType4(r.word()) {
	case v4.OPEN_DELEGATE_NONE:
	case v4.OPEN_DELEGATE_NONE_EXT:
		if why := v4.WhyNoDelegation4(r.word()); why == v4.WND4_CONTENTION || why == v4.WND4_RESOURCE {
			r.word()
		}
	default:
		r.fail("OPEN gave a delegation that was declined")
	}
	r.result(v4.OP_GETFH)
	s.handle = append(s.handle[:0], r.opaque()...)
	r.result(v4.OP_ACCESS)
	if r.word(); r.word()&v4.ACCESS4_READ == 0 {
		r.fail("ACCESS does not let the owner read")
	}
	return l.checkAttrs(size)
}

// checkAttrs reads the answer to getAllAttrs, and returns the file id.
func (l *load) checkAttrs(size uint64) uint64 {
	const sizeAt, idAt = 12, 36 // after the type and change attribute, and the fsid
	r := &l.reply
	r.result(v4.OP_GETATTR)
	mask, values := r.bitmap(), r.opaque()
	if !bytes.HasPrefix(mask, getAllAttrs[8:]) || len(values) < idAt+8 {
		r.fail("GETATTR left attributes out")
		return 0
	}
	if binary.BigEndian.Uint64(values[sizeAt:]) != size {
		r.fail("GETATTR gave a wrong size")
	}
	return binary.BigEndian.Uint64(values[idAt:])
}

func (l *load) checkID(s *slot, id uint64) {
	if id != l.files[s.file].id {
		l.reply.fail("GETATTR gave a wrong file id")
	}
}

var getAttr = step{func(l *load, s *slot) {
	w := l.start(s, false, l.files[s.file].handle, 1)
	w.raw(getAllAttrs)
	w.finish()
}, func(l *load, s *slot) { l.checkID(s, l.checkAttrs(FileSize)) }}

var read = step{func(l *load, s *slot) {
	w := l.start(s, false, s.handle, 1)
	w.words(uint32(v4.OP_READ), 0) // a seqid of 0 stands for the newest
	w.raw(s.stateid[4:])
	w.words(0, 0, FileSize)
	w.finish()
}, func(l *load, s *slot) {
	r := &l.reply
	r.result(v4.OP_READ)
	if r.word(); !bytes.Equal(r.opaque(), l.content(s.file)) {
		r.fail("READ gave wrong bytes")
	}
}}

var write = step{func(l *load, s *slot) {
	w := l.start(s, true, s.handle, 1)
	w.words(uint32(v4.OP_WRITE))
	w.raw(s.stateid[:])
	w.words(0, 0, uint32(v4.FILE_SYNC4))
	w.opaque(l.content(s.file))
	w.finish()
}, func(l *load, _ *slot) {
	r := &l.reply
	r.result(v4.OP_WRITE)
	if r.word() != FileSize || r.word() != uint32(v4.FILE_SYNC4) {
		r.fail("WRITE was short, or not FILE_SYNC")
	}
	r.take(v4.NFS4_VERIFIER_SIZE)
}}

var closeFile = step{func(l *load, s *slot) {
	w := l.start(s, true, s.handle, 2)
	w.raw(getCacheAttrs)
	w.words(uint32(v4.OP_CLOSE), 0)
	w.raw(s.stateid[:])
	w.finish()
}, func(l *load, s *slot) {
	r := &l.reply
	r.result(v4.OP_GETATTR)
	r.bitmap()
	r.opaque()
	r.result(v4.OP_CLOSE)
	r.take(len(s.stateid))
}}
