package nfs4

import (
	"encoding/binary"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// A layout has a handle of its own: directMark, the node of the metadata server in three bytes, and the file's
// handle. It gives no right, so it needs no tag beside the file's. No other handle starts with that byte.
const (
	directMark      = 0xd5
	directPrefix    = 4
	maxDirectHandle = 56
)

func directHandleSize(file routing.File) int { return directPrefix + file.HandleSize() }

func (c *compound) putDirectHandle(file routing.File) {
	if handle := c.out.OpaqueInPlace(directHandleSize(file)); handle != nil {
		binary.BigEndian.PutUint32(handle, directMark<<24|uint32(c.state.table.Node()))
		file.PutHandle(handle[directPrefix:])
	}
}

// splitHandle returns the file's own handle, and the metadata server if it is a layout's.
func splitHandle(handle []byte) (own []byte, grantor cf.NodeID) {
	if len(handle) > directPrefix && handle[0] == directMark {
		if grantor = cf.NodeID(binary.BigEndian.Uint32(handle) &^ (directMark << 24)); grantor != 0 {
			return handle[directPrefix:], grantor
		}
	}
	return handle, 0
}

// isDirect reports whether the handle came from a layout.
func (o *object) isDirect() bool { return o.grantor != 0 }

// takesDirectHandle reports whether an operation may run while the current handle is a layout's (RFC 8881, 13.6).
func takesDirectHandle(code opcode) bool {
	switch code {
	case opRead, opWrite, opCommit, opPutFH, opPutRootFH, opPutPubFH, opRestoreFH, opSecInfoNoName,
		opBackchannelCtl, opCreateSession, opDestroySession, opDestroyClientID, opExchangeID, opSetSSV:
		return true
	default:
		return false
	}
}

// fileForData is fileForIO for READ and WRITE. It returns a way if they come under another N-blade's layout.
func (c *compound) fileForData(id stateid, use cf.Use) (file routing.File, way *routing.Direct, err error) {
	if !c.current.isDirect() {
		file, err = c.fileForIO(id, use)
		return file, nil, err
	}
	if file, err = c.file(); err != nil {
		return file, nil, err
	}
	cl, err := c.clientOf(0, nil)
	switch {
	case err != nil:
		return file, nil, err
	case id.isSpecial():
		return file, nil, errBadStateid // RFC 8881, 13.9.1
	case id.client() == cl.id: // this is the session that has the layout, and it may be forwarded like any other
		return file, nil, c.checkIO(id, file, use)
	}
	v, err := c.voucherFor(cl, id, file, use)
	if err != nil {
		return file, nil, err
	}
	c.direct = routing.Direct{Node: c.state.table.Node(), Layout: v.Layout, Holder: v.Holder, Opened: v.Opened}
	return file, &c.direct, nil
}

// explainData is explain for READ and WRITE. What a data server cannot do at once, it leaves to
// the metadata server: after DELAY from a data server, Linux sleeps for 15 s.
func (c *compound) explainData(err error) error {
	if refusal := statusOf(err); c.current.isDirect() && (refusal == errDelay || refusal == errPNFSNoLayout || errors.Is(err, routing.ErrElsewhere)) {
		c.state.layoutMetrics.fenced.Inc()
		return errPNFSNoLayout
	}
	return c.explain(&c.current, err)
}
