package nfs4client

import v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

// The numbers of RFC 8276.
const (
	OpGetXattr    v4.NfsOpnum4 = 72
	OpSetXattr    v4.NfsOpnum4 = 73
	OpListXattrs  v4.NfsOpnum4 = 74
	OpRemoveXattr v4.NfsOpnum4 = 75

	ErrNoXattr     v4.Nfsstat4 = 10095
	ErrXattrTooBig v4.Nfsstat4 = 10096

	AttrXattrSupport = 82

	XattrEither, XattrCreate, XattrReplace = 0, 1, 2
)

var (
	xattrOperations = map[v4.NfsOpnum4]string{
		OpGetXattr: "OP_GETXATTR", OpSetXattr: "OP_SETXATTR", OpListXattrs: "OP_LISTXATTRS", OpRemoveXattr: "OP_REMOVEXATTR",
	}
	xattrStatuses = map[v4.Nfsstat4]string{ErrNoXattr: "NFS4ERR_NOXATTR", ErrXattrTooBig: "NFS4ERR_XATTR2BIG"}
)

// GetXattr returns a GETXATTR.
func GetXattr(name string) Op { return Operation(OpGetXattr, name) }

// SetXattr returns a SETXATTR.
func SetXattr(option uint32, name string, value []byte) Op {
	return Operation(OpSetXattr, option, name, value)
}

// ListXattrs returns a LISTXATTRS.
func ListXattrs(cookie uint64, maxCount uint32) Op { return Operation(OpListXattrs, cookie, maxCount) }

// RemoveXattr returns a REMOVEXATTR.
func RemoveXattr(name string) Op { return Operation(OpRemoveXattr, name) }

// XattrValue is the result of GETXATTR.
type XattrValue struct{ Value []byte }

// XattrNames is the result of LISTXATTRS.
type XattrNames struct {
	Cookie uint64
	Names  []string
	EOF    bool
}

func (d *decoder) xattrResult(op v4.NfsOpnum4) any {
	switch op {
	case OpGetXattr:
		return XattrValue{d.opaque()}
	case OpListXattrs:
		list := XattrNames{Cookie: d.hyper()}
		for n := d.word(); n > 0 && d.err == nil; n-- {
			list.Names = append(list.Names, string(d.opaque()))
		}
		list.EOF = d.flag()
		return list
	default:
		var change v4.ChangeInfo4
		d.into(&change)
		return change
	}
}
