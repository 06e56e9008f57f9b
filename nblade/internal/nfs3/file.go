package nfs3

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

const (
	// fileSync is the strongest stable_how, and the answer to every WRITE.
	fileSync = 2
	// writeVerifier never changes, because no restart loses a write.
	writeVerifier = 0x5368656166000001

	// beforeReadData is what lies between READ's status and its data:
	// attributes, count, eof and the data's length.
	beforeReadData = postOpAttrSize + 12
)

// getAttr implements GETATTR (RFC 1813, 3.3.1).
func (r *request) getAttr() error {
	file, err := r.statToMount(r.handle())
	if err == nil {
		r.putAttr(file, &r.attr)
	}
	return err
}

// setAttr implements SETATTR (RFC 1813, 3.3.2).
func (r *request) setAttr() error {
	handle, op := r.handle(), &r.op.setAttr
	*op = cf.SetAttr{Attr: r.newAttr(), Guarded: r.args.Bool()}
	if op.Guarded {
		op.Ctime = r.time()
	}
	file, err := r.resolve(handle)
	if err == nil {
		err = r.fs.SetAttr(&r.caller, file, op, &r.outcome)
	}
	r.putDelta(file, &r.outcome.File)
	return err
}

// access implements ACCESS (RFC 1813, 3.3.4).
func (r *request) access() error {
	handle, asked := r.handle(), cf.Rights(r.args.Uint32())
	file, err := r.resolve(handle)
	if err == nil {
		err = r.fs.Access(&r.caller, file, &r.granted)
	}
	r.putPostOp(file, &r.granted.Attr)
	if err == nil {
		r.out.Uint32(uint32(r.granted.Rights & asked & (cf.MayReadXattrs - 1)))
	}
	return err
}

// readLink implements READLINK (RFC 1813, 3.3.5).
func (r *request) readLink() error {
	file, err := r.resolve(r.handle())
	if err == nil {
		err = r.fs.ReadLink(&r.caller, file, &r.target)
	}
	r.putPostOp(file, &r.target.Attr)
	if err == nil {
		r.out.Opaque(r.target.Path)
	}
	return err
}

func decodeRead(args *xdr.Reader) (handle []byte, offset uint64, count int) {
	return args.Opaque(), args.Uint64(), int(min(args.Uint32(), cf.MaxIO))
}

func readSize(args xdr.Reader) int {
	_, _, count := decodeRead(&args)
	return 4 + beforeReadData + xdr.Padded(count)
}

// read implements READ (RFC 1813, 3.3.6). The member reads into the reply.
func (r *request) read() error {
	handle, offset, count := decodeRead(r.args)
	file, err := r.resolve(handle)
	if err == nil {
		err = r.fs.Read(&r.caller, file, offset, r.out.Spare()[beforeReadData:][:count], &r.data)
	}
	if err != nil {
		r.putPostOp(file, &r.data.Attr)
		return err
	}
	if !r.data.Attr.Valid() { // the file changed between two stripes
		spare := r.out.Spare()
		copy(spare[beforeReadData-postOpAttrSize+4:], spare[beforeReadData:][:r.data.Count])
	}
	r.putPostOp(file, &r.data.Attr)
	r.out.Uint32(uint32(r.data.Count))
	r.out.Bool(r.data.EOF)
	r.out.OpaqueInPlace(r.data.Count)
	r.call.Sample.Read = uint32(r.data.Count)
	return nil
}

// write implements WRITE (RFC 1813, 3.3.7).
func (r *request) write() error {
	handle, offset, count := r.handle(), r.args.Uint64(), r.args.Uint32()
	r.args.Enum(fileSync)
	op := &r.op.write
	*op = cf.Write{Offset: offset, Data: r.args.Opaque()}
	if count > uint32(len(op.Data)) {
		r.invalid = cf.ErrInvalid
	}
	file, err := r.resolve(handle)
	if err == nil {
		op.Data = op.Data[:count]
		err = r.fs.Write(&r.caller, file, op, &r.outcome)
	}
	r.putDelta(file, &r.outcome.File)
	if err == nil {
		r.call.Sample.Written = uint32(len(op.Data))
		r.out.Uint32(uint32(len(op.Data)))
		r.out.Uint32(fileSync)
		r.out.Uint64(writeVerifier)
	}
	return err
}

// commit implements COMMIT (RFC 1813, 3.3.21). There is never anything to flush.
func (r *request) commit() error {
	handle, _, _ := r.handle(), r.args.Uint64(), r.args.Uint32()
	file, err := r.stat(handle)
	r.out.Bool(false) // no attributes from before
	r.putPostOp(file, &r.attr)
	if err == nil {
		r.out.Uint64(writeVerifier)
	}
	return err
}
