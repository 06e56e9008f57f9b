package nfs4client

import (
	"bytes"
	"io"
	"math"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
)

// LayoutGet asks for the files layout of a whole file.
func LayoutGet(mode v4.Layoutiomode4, id v4.Stateid4) Op {
	return Operation(v4.OP_LAYOUTGET, false, v4.LAYOUT4_NFSV4_1_FILES, mode, uint64(0), uint64(math.MaxUint64), uint64(0), id, 4096)
}

// LayoutReturn returns a file's layout from its start on.
func LayoutReturn(mode v4.Layoutiomode4, id v4.Stateid4, length uint64) Op {
	return Operation(v4.OP_LAYOUTRETURN, false, v4.LAYOUT4_NFSV4_1_FILES, mode, v4.LAYOUTRETURN4_FILE, uint64(0), length, id, "")
}

// LayoutCommit says that a file has been written up to a byte.
func LayoutCommit(id v4.Stateid4, last uint64) Op {
	return Operation(v4.OP_LAYOUTCOMMIT, uint64(0), last+1, false, id, true, last, false, v4.LAYOUT4_NFSV4_1_FILES, "")
}

// GetDeviceInfo asks for a device of the files layout, and for all notices of it.
func GetDeviceInfo(id [16]byte, maxCount uint32) Op {
	return Operation(v4.OP_GETDEVICEINFO, id, v4.LAYOUT4_NFSV4_1_FILES, maxCount, Bitmap(1, 2))
}

// Layout is a files layout with its device.
type Layout struct {
	Stateid v4.Stateid4
	v4.Nfsv41FileLayout4
	// Servers has the universal address of each stripe of the pattern.
	Servers []string
}

// GetLayout sends a LAYOUTGET and a GETDEVICEINFO that must succeed.
func (c *Client) GetLayout(file []byte, mode v4.Layoutiomode4, id v4.Stateid4) *Layout {
	c.T.Helper()
	got := Res[v4.Layoutget4resok](c.OK(PutFH(file), LayoutGet(mode, id)))
	l, device := &Layout{Stateid: got.LogrStateid}, new(v4.Nfsv41FileLayoutDsAddr4)
	c.decode(got.LogrLayout[0].LoContent.LocBody, &l.Nfsv41FileLayout4)
	c.decode(Res[v4.DeviceAddr4](c.OK(GetDeviceInfo(l.NflDeviceid, 4096))).DaAddrBody, device)
	for _, i := range device.NfldaStripeIndices {
		l.Servers = append(l.Servers, device.NfldaMultipathDsList[i][0].NaRAddr)
	}
	return l
}

func (c *Client) decode(body []byte, into io.ReaderFrom) {
	c.T.Helper()
	if n, err := into.ReadFrom(bytes.NewReader(body)); err != nil || int(n) != len(body) {
		c.T.Fatalf("%d of the %d bytes of a %T decode: %v", n, len(body), into, err)
	}
}
