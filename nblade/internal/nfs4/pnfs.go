package nfs4

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/vldb"
)

// pNFS, with the sparse files layout (RFC 8881, 12 and 13). Every N-blade is the metadata server
// of the clients that have mounted it, and a data server to all.
//
// A layout grants nothing: it is advice on which address is beside the leader of each stripe. So no
// member knows of layouts, nothing waits for a recall, and none is reclaimed. A data server takes
// an I/O only if the metadata server vouches for its stateid and its own node leads the stripe,
// and the member then judges it as it would have through the metadata server. Whatever a data server
// refuses, the client sends to the metadata server. Every write is stable and has moved the
// file's size and times by its answer, so COMMIT and LAYOUTCOMMIT have nothing to do.

// PNFS describes a front end's part in pNFS. The zero value has none.
type PNFS struct {
	Control *cf.Control          // reaches the other N-blades
	Up      func(cf.NodeID) bool // nil means that all nodes are
	// OwnAddresses names data servers by the nodes' own addresses where the client's network has no floating ones.
	OwnAddresses bool
}

const (
	// filesLayout is LAYOUT4_NFSV4_1_FILES.
	filesLayout = 1
	// maxSmall bounds what counts as a small file where stripes are wide.
	maxSmall = 1 << 20

	// sizeThresholds is the bits of TH4_READ_SIZE and TH4_WRITE_SIZE.
	sizeThresholds = 0b11
	// thresholdSize is that of our mdsthreshold4.
	thresholdSize = 36
)

var ofLayouts = bitmapOf(attrFSLayoutType, attrLayoutType, attrLayoutBlockSize, attrMDSThreshold)

// offersLayouts reports whether a layout could spare a client of this cluster a hop.
func (s *state) offersLayouts() bool {
	m := s.table.Map()
	if s.pnfs.Control == nil || !s.pnfs.OwnAddresses && len(m.Addresses) == 0 {
		return false
	}
	fronts, whole := 0, false
	for _, n := range m.Nodes {
		if n.Role.HasNBlade() {
			fronts, whole = fronts+1, whole || n.Role == vldb.BothBlades
		}
		if fronts > 1 && whole {
			return true
		}
	}
	return false
}

// roles returns the flags of EXCHANGE_ID that say what the server is to a client (RFC 8881, 13.1).
func (c *compound) roles() uint32 {
	if c.offersLayouts() {
		return useMetadataServer | useDataServer
	}
	return useNonPNFS
}

// supported returns the attributes of the call's version. Those of layouts are left
// out where there are none, because Linux fails an OPEN whose mdsthreshold is empty.
func (c *compound) supported() bitmap {
	all := supported[c.minor]
	if c.minor > 0 && c.offersLayouts() {
		all = all.or(ofLayouts)
	}
	if c.carriesLabels() {
		all = all.or(ofLabels)
	}
	return all
}

// smallBelow returns the size below which a file is not worth a layout.
func smallBelow(file routing.File, attr *cf.Attr) uint64 {
	return min(file.Width(attr.Layout), maxSmall)
}

// putValueOfLayouts writes one of ofLayouts.
func (c *compound) putValueOfLayouts(o *object, a attribute) {
	switch w := c.out; a {
	case attrLayoutBlockSize:
		w.Uint32(cf.BlockSize)
	case attrMDSThreshold:
		small := uint64(maxSmall)
		if o.kind == volumeFile {
			small = smallBelow(o.file, &o.attr)
		}
		w.Uint32(1)
		w.Uint32(filesLayout)
		c.putBitmap(bitmap{sizeThresholds})
		w.Uint32(16)
		w.Uint64(small)
		w.Uint64(small)
	default:
		w.Uint32(1)
		w.Uint32(filesLayout)
	}
}
