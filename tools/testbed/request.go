package testbed

import (
	"bytes"
	"fmt"
	"io"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
)

// request is what a Relay knows of a call.
type request struct {
	procedure Procedure
	// identity is the same in each repetition of the call. That is more than a retransmission:
	// after its session or client id has gone, a client of NFSv4 asks again with a new xid.
	identity string
}

// requestOf reports false for anything but a call of NFSv3, or a COMPOUND with a counterpart there.
func requestOf(record []byte) (request, bool) {
	args := bytes.NewReader(record)
	var header rpcv2.RpcMsg
	if _, err := header.ReadFrom(args); err != nil {
		return request{}, false
	}
	call, ok := header.Body.(*rpcv2.RpcMsgBody_CALL)
	if !ok || call.Cbody.Prog != nfsProgram {
		return request{}, false
	}
	if call.Cbody.Vers == 3 {
		return request{Procedure(call.Cbody.Proc), fmt.Sprint(header.Xid)}, true
	}
	return requestOfCompound(args)
}

func requestOfCompound(args io.Reader) (request, bool) {
	var compound v4.Compound4args
	if _, err := compound.ReadFrom(args); err != nil {
		return request{}, false
	}
	var handle []byte
	for _, op := range compound.Argarray {
		if put, ok := op.(*v4.NfsArgop4_OP_PUTFH); ok {
			handle = put.Opputfh.Object
		} else if procedure, subject := counterpart(op); procedure != 0 {
			return request{procedure, fmt.Sprintf("%d %x %v", procedure, handle, subject)}, true
		}
	}
	return request{}, false
}

// counterpart returns the procedure of NFSv3 that does what an operation does, or 0. REMOVE is also Rmdir.
func counterpart(op v4.NfsArgop4) (_ Procedure, subject any) {
	switch op := op.(type) {
	case *v4.NfsArgop4_OP_SETATTR:
		return SetAttr, op.Opsetattr.ObjAttributes
	case *v4.NfsArgop4_OP_OPEN:
		if claim, ok := op.Opopen.Claim.(*v4.OpenClaim4_CLAIM_NULL); ok && op.Opopen.Openhow.GetOpentype() == v4.OPEN4_CREATE {
			return Create, claim.File
		}
	case *v4.NfsArgop4_OP_CREATE:
		switch op.Opcreate.Objtype.GetType() {
		case v4.NF4DIR:
			return Mkdir, op.Opcreate.Objname
		case v4.NF4LNK:
			return Symlink, op.Opcreate.Objname
		default:
			return Mknod, op.Opcreate.Objname
		}
	case *v4.NfsArgop4_OP_REMOVE:
		return Remove, op.Opremove.Target
	case *v4.NfsArgop4_OP_RENAME:
		return Rename, op.Oprename
	case *v4.NfsArgop4_OP_LINK:
		return Link, op.Oplink.Newname
	case *v4.NfsArgop4_OP_READDIR:
		return ReadDirPlus, op.Opreaddir.Cookie
	}
	return 0, nil
}
